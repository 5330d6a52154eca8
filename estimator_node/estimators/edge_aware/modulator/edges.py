"""When each module's gate changed within one interval. Times τ are shares of the interval.

Row j of `edges` takes module j's times in order, and its field `edges` their number.
"""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.modulator.carrier import is_bypassed, is_locked
from estimator_node.estimators.edge_aware.modulator.polarity import inserted_share
from estimator_node.estimators.edge_aware.modulator.reference import (
    PHASE,
    QUADRATURE,
    RATE,
    carrier_at,
    latched_at,
    margin_after,
    offset_of,
    reference_at,
)
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import Gates
from estimator_node.kernels import Record, Records, kernel

_TOUCHING = 1e-9


@kernel
def modulated_blur(tuning: Record, modulator: Record) -> float:
    """The standard deviation of an edge that the modulator's model has placed."""
    variance = modulator.margin_variance + modulator.misfit**2 + const.MARGIN_JITTER**2
    return float(math.sqrt(variance) / (2 * tuning.turns_per_sample))


@kernel
def find_crossings(tuning: Record, modulator: Record, comparator: Record, edges: Floats) -> int:
    """Where the reference crosses the carrier. The sampled gates have the last word."""
    y, levels, on = modulator.y, tuning.levels, comparator.gate > 0
    last = margin_after(tuning, modulator, comparator, 0.0)
    if comparator.wanted >= 0 and (last > 0) != (comparator.wanted > 0):
        last = _TOUCHING if comparator.wanted else -_TOUCHING
    rise = modulator.end - modulator.start
    moved = abs(rise) + abs(comparator.latched - comparator.formerly_latched)
    turns = y[PHASE] - y[RATE] + comparator.carrier_shift
    if (last > 0) == on:
        # Between its corners a carrier crosses the reference once at most, unless that jumps.
        straight = np.floor(2 * turns) == np.floor(2 * (turns + y[RATE]))
        smooth = not (tuning.digital or tuning.latches or comparator.jump)
        if (straight and smooth) or abs(last) > 2 * y[RATE] + levels * moved:
            return 0

    offset = comparator.polarity * offset_of(modulator, comparator) - comparator.rank
    levels *= comparator.polarity
    steps = bool(tuning.digital and not tuning.latches)
    jump = comparator.polarity * comparator.jump
    jump += levels * rise if steps and tuning.change_at == 0 else 0.0
    bulge = 0.0  # of the sine above its chord
    if not (tuning.digital or tuning.latches):
        bulge = (
            levels * tuning.step_rad**2 * (modulator.start + modulator.end - 2 * tuning.middle) / 4
        )
    held = comparator.formerly_latched + modulator.corrected
    count, left, corner = 0, 0.0, np.floor(2 * turns) + 1
    while left < 1 and count + 2 <= len(edges):  # one straight piece of the margin at a time
        corner_at = (corner / 2 - turns) / y[RATE]
        right = min(corner_at, 1.0)
        if steps and left < tuning.change_at < right:
            right = tuning.change_at
        from_left = to_right = held if tuning.latches else reference_at(tuning, modulator, left)
        if not (tuning.digital or tuning.latches):
            to_right = reference_at(tuning, modulator, right)
        before = levels * from_left + offset - carrier_at(turns + left * y[RATE])
        after = levels * to_right + offset - carrier_at(turns + right * y[RATE])
        before, after = before + bulge * left * (1 - left), after + bulge * right * (1 - right)
        if left == 0 and (before > jump) != on:
            before = jump + (_TOUCHING if on else -_TOUCHING)
        if right == 1:
            after = last
        if (before > 0) != on:
            edges[count], count, on = left, count + 1, not on
        if (after > 0) != on:
            per_margin = (right - left) / (before - after)
            at = left + before * per_margin
            at += bulge * (at - left) * (right - at) * per_margin
            edges[count], count, on = min(max(at, left), right), count + 1, not on
        if right == corner_at:
            if tuning.latches * (corner / 2 - tuning.latch_turns) % 1 == 0:
                held = latched_at(tuning, modulator, corner_at)
            corner += 1
        left = right
    return count


@kernel
def fit_duty(tuning: Record, module: Record, gate: int, duty: float, edges: Floats) -> None:
    """The fewest edges that give this duty, unless the edges that are there agree with it."""
    first_share = duty if module.gate else 1 - duty  # the share spent in the starting state
    count = int(module.edges)
    module.duty_variance = 0.0
    module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0
    module.blur = tuning.duty_blur
    if count > 2 or (count == 2 and gate == module.gate):
        away = 0.0
        for edge in range(count):
            away += (1 - edges[edge]) * (-1 if edge % 2 else 1)
        nudge = (away - (1 - first_share)) / count
        if abs(nudge) < const.MOST_NUDGE_SAMPLES and first_share < 1:
            for edge in range(count):
                edges[edge] = min(max(edges[edge] + (-nudge if edge % 2 else nudge), 0.0), 1.0)
            return
    if gate != module.gate:
        edges[0], module.edges = first_share, 1
    elif first_share > 1 - const.DUTY_ROUNDING:
        module.edges = 0
    else:
        edges[0], edges[1], module.edges = first_share / 2, 1 - first_share / 2, 2
        module.blur = first_share * const.UNPLACED_EDGE_STD


@kernel
def place_midway(tuning: Record, module: Record, gate: int, edges: Floats) -> None:
    """With no model of the modulator, an edge is put in the middle of its interval."""
    module.edges, edges[0] = 1.0 if gate >= 0 and gate != module.gate else 0.0, 0.5
    module.duty_variance += min(tuning.turns_per_sample, 1.0) ** 2 / 4 + module.edges / 12
    module.blur = const.UNPLACED_EDGE_STD


@kernel
def find_phase_shifted(
    tuning: Record,
    modulator: Record,
    comparators: Records,
    modules: Records,
    gates: Gates,
    duty: Floats,
    edges: Floats,
) -> None:
    """Each module has a comparator of its own."""
    locked, blur = is_locked(modulator), modulated_blur(tuning, modulator)
    margin_variance = modulator.margin_variance + modulator.misfit**2
    # An error in the reference lasts, so it adds up as a white error many times its size would.
    lasting_error = (
        min(margin_variance, const.UNLOCKED_MISFIT**2)
        * tuning.quarter_cycle
        * const.REFERENCE_ERROR_LIFE
    )
    # What `INDEX_ERROR` is too small for, while the tracker is still searching.
    searching = max(margin_variance - const.SETTLED_MARGIN**2, 0.0) * tuning.quarter_cycle
    modulating = -tuning.full_bridges < modulator.start < 1
    modulator.guessed = modulator.shared_duty_variance = 0.0
    for j in range(len(modules)):
        module, comparator = modules[j], comparators[j]
        module.duty_variance, module.blur, comparator.gate = lasting_error, blur, module.gate
        module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0
        if is_bypassed(comparator) and not module.gate:
            module.edges = module.duty_variance = 0.0
            continue
        share = inserted_share(module, gates[j], duty, j)
        measured = share >= 0
        if locked or measured:
            module.edges = find_crossings(tuning, modulator, comparator, edges[j])
        if measured:
            fit_duty(tuning, module, gates[j], share, edges[j])
            continue
        modulator.guessed = 1
        if not locked:
            place_midway(tuning, module, gates[j], edges[j])
        elif modulating:
            modulator.shared_duty_variance = searching
            module.duty_per_angle = modulator.y[QUADRATURE]
            if not modulator.has_column:
                module.duty_per_index = modulator.start - tuning.middle
                module.duty_per_level = -comparator.level_share * modulator.level_sign
