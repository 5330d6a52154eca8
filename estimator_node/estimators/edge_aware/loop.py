"""The filter's cycle, once for each sample."""

import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import kernel, subkernel
from estimator_node.estimators.edge_aware import carrier, changes, screening
from estimator_node.estimators.edge_aware.circuit import expected_voltage, integrate
from estimator_node.estimators.edge_aware.clamps import soften_clamps
from estimator_node.estimators.edge_aware.covariance import correct, project, propagate, restart
from estimator_node.estimators.edge_aware.current import take_current
from estimator_node.estimators.edge_aware.edges import find_toggles, hold_shifts
from estimator_node.estimators.edge_aware.layout import (
    CURRENT_OFFSET,
    ELASTANCE,
    INDEX_ERROR,
    LEAKAGE,
)
from estimator_node.estimators.edge_aware.screening import GATE
from estimator_node.estimators.records import Record, Records

OUTPUTS = (
    "voltage_v",
    "std_v",
    "capacitance_f",
    "capacitance_std_f",
    "leakage_a",
    "leakage_std_a",
)
_LEAST_ELASTANCE, _MOST_ELASTANCE = 0.1, 20.0
_MOST_MODULE_VOLTAGES = 5
_COASTING_CYCLES = 5


@kernel
def run_filter(
    tunings: Records,
    prior: Floats,
    arms: Records,
    modules: Records,
    x: Floats,
    P: Floats,
    leans: Floats,
    former: Floats,
    y: Floats,
    Y: Floats,
    harmonics: Floats,
    coincidence: Floats,
    scratch: Floats,
    toggles: Records,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    duty: Floats,
    signed_offset: Floats,
    level_adjustment: Floats,
    out: Floats,
) -> None:
    """Fill `out`, indexed [output, sample, module]. An absent signal is an empty array."""
    tuning, arm, count = tunings[0], arms[0], len(modules)
    if arm.samples == 0:
        restart(tuning, count, len(x), prior[1], P)
    for k in range(len(v_arm)):
        row, known = gates[k], True
        for j in range(count):
            known &= row[j] >= 0
        level = level_adjustment[k] if len(level_adjustment) else math.nan
        hold_shifts(tuning, arm, modules, signed_offset[k], level)
        take_current(tuning, arm, harmonics, i_arm[k])
        carrier.advance(tuning, arm, y, Y)
        if known:
            carrier.observe(tuning, arm, modules, y, Y, scratch, row)
        if arm.surprised:
            arm.surprised = 0
            for r in range(3 * count + INDEX_ERROR, len(x)):
                P[r, r] = max(P[r, r], prior[1, r])
        offset_a = x[3 * count + CURRENT_OFFSET]
        total = find_toggles(tuning, arm, modules, y, row, duty[k], offset_a, scratch, toggles)
        live = known and screening.voltage_is_live(tuning, arm, modules, v_arm[k])

        blind = not live and arm.current_missing * tuning.cycles_per_sample > _COASTING_CYCLES
        forgotten = count if blind else 0
        if blind:  # the voltages are held, and could by now be anywhere in their ripple
            for j in range(count):
                modules[j].inserted, modules[j].due = modules[j].gate, math.inf
        else:
            integrate(tuning, arm, modules, x, toggles, total)
            soften_clamps(modules, x, P)
            propagate(tuning, arm, modules, P, prior[2])

        if live:
            innovation_v = v_arm[k] - expected_voltage(tuning, arm, modules, x)
            HPH = project(arm, modules, P, scratch)
            variance = screening.weigh_voltage(tuning, arm, modules, x, innovation_v, HPH)
            if variance == 0:
                changes.note_rejection(tuning, arm, modules, P, innovation_v)
            else:
                correct(x, P, scratch, innovation_v, max(variance, (innovation_v / GATE) ** 2))
                if changes.innovations_lean(tuning, arm, modules, x, leans, innovation_v, variance):
                    changes.reopen(tuning, arm, x, P, former)
                if arm.accepted >= arm.next_closing:
                    closed = changes.least_suspect(tuning, arm, x, P, former, scratch)
                    if closed >= 0:
                        variance, former[1, closed] = P[closed, closed] + former[1, closed], 0.0
                        correct(x, P, scratch, former[0, closed] - x[closed], variance)
            for j in range(count):
                if row[j]:
                    for c in range(count):
                        coincidence[j, c] += row[c]

        if not _is_sound(tuning, modules, x, P, prior[0]):
            arm.restarts += 1
            forgotten = len(x)
        if forgotten:
            restart(tuning, count, forgotten, prior[1], P)
        arm.samples += 1
        _report(tuning, arm, x, P, out, k)


@subkernel
def _is_sound(tuning: Record, modules: Records, x: Floats, P: Floats, first: Floats) -> bool:
    """Keep the state physical. If nonsense has broken it, put the first one in its place."""
    count, sound, most_v = len(modules), True, _MOST_MODULE_VOLTAGES * tuning.rated_v
    for j in range(count):
        sound &= abs(x[j]) < most_v and P[j, j] < most_v**2
        x[count + j] = min(max(x[count + j], _LEAST_ELASTANCE), _MOST_ELASTANCE)
    for r in range(len(x)):
        sound &= P[r, r] > 0
    if not sound:
        for r in range(len(x)):
            x[r] = first[r]
        for j in range(count):
            modules[j].clamp_a = 0.0
    return sound


@subkernel
def _report(tuning: Record, arm: Record, x: Floats, P: Floats, out: Floats, k: int) -> None:
    count = out.shape[2]
    for j in range(count):
        elastance, leakage = ELASTANCE * count + j, LEAKAGE * count + j
        inverse, per_unit = 1 / x[elastance], abs(x[j]) / tuning.rated_v
        out[0, k, j] = x[j]
        # No state holds a module's own ESR, which is taken to stray as far as its capacitance.
        esr_variance = (tuning.esr_ohm * (x[elastance] - 1)) ** 2 * arm.current_squares
        out[1, k, j] = math.sqrt(P[j, j] + esr_variance)
        out[2, k, j] = tuning.capacitance_f * inverse
        out[3, k, j] = tuning.capacitance_f * inverse**2 * math.sqrt(P[elastance, elastance])
        out[4, k, j] = per_unit * x[leakage]
        out[5, k, j] = per_unit * math.sqrt(P[leakage, leakage])
