"""When each module switched within one interval. Times τ are shares of the interval."""

import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.carrier import (
    JITTER,
    LEVEL,
    PHASE,
    RATE,
    SWING,
    UNLOCKED_MISFIT,
    carrier_at,
)
from estimator_node.estimators.records import Record, Records, record_type

TOGGLE = record_type("at", "module")
_TOUCHING = 1e-9
_DUTY_ROUNDING = 1e-4
_UNFIT_MISFIT = 0.015
_SETTLED_MARGIN = 0.006


def most_edges(turns_per_sample: float) -> int:
    """Of one module in one interval, with room for the tracked rate to be off."""
    return math.ceil(2.2 * turns_per_sample) + 4


@subkernel
def hold_shifts(
    tuning: Record, arm: Record, modules: Records, signed_offset: Floats, level_adjustment: float
) -> None:
    """What the modulator adds to each reference. A lost command is taken to be unchanged."""
    direction = -1.0 if arm.measured_a < 0 else 1.0
    arm.level_sign = direction if tuning.level_follows_current else 1.0
    if abs(level_adjustment) <= 1:
        arm.level_adjustment = level_adjustment
    for j in range(len(modules)):
        module = modules[j]
        if len(signed_offset) and abs(signed_offset[j]) <= 1:
            module.signed_offset = signed_offset[j]
        level = arm.level_sign * arm.level_adjustment * module.level_share
        shift = direction * module.signed_offset - level
        module.margin, module.shift = module.margin + (shift - module.shift), shift


@subkernel
def _modulated(
    tuning: Record, arm: Record, module: Record, y: Floats, gate: int, edges: Floats
) -> int:
    """Where the reference crosses the carrier. `gate` has the last word, unless it was lost."""
    shift = module.shift - module.level_share * arm.level_sign * y[LEVEL]
    start, rise = arm.start_reference + shift, 0.5 + y[SWING] - arm.start_reference
    turns = y[PHASE] - y[RATE] + module.carrier_shift
    before, end = module.margin, start + rise - carrier_at(turns + y[RATE])
    if gate >= 0 and (end > 0) != gate:
        end = _TOUCHING if gate else -_TOUCHING
    module.margin = end
    count = 0
    if (before > 0) != module.gate:  # the shift has just changed
        edges[0], count = 0.0, 1
    if before * end > 0 and abs(before + end) > 2 * y[RATE] + abs(rise):
        return count
    bulge = tuning.step_rad**2 * (arm.start_reference - 0.5 + y[SWING]) / 4
    corner, left = np.floor(2 * turns), 0.0
    while left < 1:
        corner += 1
        right, after = (corner / 2 - turns) / y[RATE], end
        if right < 1:
            after = start + right * (rise + bulge * (1 - right)) - carrier_at(corner / 2)
        else:
            right = 1.0
        if (after > 0) != (before > 0):
            per_margin = (right - left) / (before - after)
            at = left + before * per_margin
            edges[count] = min(
                max(at + bulge * (at - left) * (right - at) * per_margin, left), right
            )
            count += 1
        left, before = right, after
    return count


@subkernel
def _from_duty(module: Record, gate: int, duty: float, edges: Floats, count: int) -> int:
    """The fewest edges that give this duty, unless the modulator's edges agree with it."""
    first_share = duty if module.gate else 1 - duty  # the share spent in the starting state
    if count > 2 or (count == 2 and gate == module.gate):
        away = 0.0
        for edge in range(count):
            away += (1 - edges[edge]) * (-1 if edge % 2 else 1)
        nudge = (away - (1 - first_share)) / count
        if abs(nudge) < 0.1 and first_share < 1:
            for edge in range(count):
                edges[edge] = min(max(edges[edge] + (-nudge if edge % 2 else nudge), 0.0), 1.0)
            return count
    if gate != module.gate:
        edges[0] = first_share
        return 1
    if first_share > 1 - _DUTY_ROUNDING:
        return 0
    edges[0], edges[1] = first_share / 2, 1 - first_share / 2
    return 2


@subkernel
def _file(toggles: Records, count: int, at: float, j: int) -> int:
    """Add a toggle, keeping them in order of time."""
    place = count
    while place > 0 and toggles[place - 1].at > at:
        toggles[place].at, toggles[place].module = toggles[place - 1].at, toggles[place - 1].module
        place -= 1
    toggles[place].at, toggles[place].module = at, j
    return count + 1


@subkernel
def find_toggles(
    tuning: Record,
    arm: Record,
    modules: Records,
    y: Floats,
    gates: NDArray[np.int8],
    duty: Floats,
    offset_a: float,
    edges: Floats,
    toggles: Records,
) -> int:
    """Fill `toggles` with the instants at which modules really go in or out, and count them."""
    locked = arm.acquired and arm.misfit < UNLOCKED_MISFIT
    margin_variance = arm.margin_variance + arm.misfit**2
    blur = math.sqrt(margin_variance + JITTER**2) / (2 * tuning.turns_per_sample)
    # An error in the reference lasts, so it adds up as a white error many times its size would.
    lasting_error = min(margin_variance, UNLOCKED_MISFIT**2) * tuning.quarter_cycle / 4
    # What `INDEX_ERROR` is too small for, while the tracker is still searching.
    searching = max(margin_variance - _SETTLED_MARGIN**2, 0.0) * tuning.quarter_cycle
    total, guessed, arm.shared_duty_variance = 0, False, 0.0
    for j in range(len(modules)):
        module, gate = modules[j], gates[j]
        if not module.due < math.inf:  # out of dead time, so that no slip outlasts a sample
            module.inserted, module.due = module.gate, math.inf
        count = _modulated(tuning, arm, module, y, gate, edges)
        module.duty_variance, module.doubt, own_blur = lasting_error, 0.0, blur
        modelled = False
        if len(duty) and gate >= 0 and 0 <= duty[j] <= 1:
            count = _from_duty(module, gate, duty[j], edges, count)
            module.duty_variance, own_blur = 0.0, JITTER / (2 * tuning.turns_per_sample)
        elif not locked:
            count = 1 if gate >= 0 and gate != module.gate else 0
            edges[0] = 0.5
            module.duty_variance += min(tuning.turns_per_sample, 1.0) ** 2 / 4 + count / 12
            module.doubt = count * tuning.dead_share
            module.margin = _TOUCHING if module.gate != count else -_TOUCHING
        else:
            arm.shared_duty_variance = searching
            modelled = 0 < arm.start_reference < 1
        module.duty_per_index = modelled * (arm.start_reference - 0.5)
        module.duty_per_level = modelled * -module.level_share * arm.level_sign
        guessed |= module.duty_variance > 0
        for edge in range(count):
            at = edges[edge]
            module.gate = 1 - module.gate
            if module.due > at and module.due < math.inf:  # a pulse shorter than the dead time
                module.due = math.inf
                continue
            if module.due <= at:
                total, module.due = _file(toggles, total, module.due, j), math.inf
            # In dead time the diodes decide: a module is inserted while the current is positive.
            current_a = arm.start_a + at * (arm.end_a - arm.start_a) - offset_a
            if (current_a > 0) != module.gate:
                module.due = at + tuning.dead_share
            else:
                total = _file(toggles, total, at, j)
            if at + tuning.dead_share + 3 * own_blur > 1 and tuning.dead_share > 0:
                module.doubt = min(0.5, tuning.dead_share / own_blur)
        if module.due <= 1:
            total, module.due = _file(toggles, total, module.due, j), math.inf
        module.due -= 1
    arm.unfit_samples += guessed and arm.misfit > _UNFIT_MISFIT
    return total
