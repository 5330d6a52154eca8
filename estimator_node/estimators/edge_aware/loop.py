"""The filter's cycle, once for each sample."""

import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import kernel, subkernel
from estimator_node.estimators.edge_aware import carrier
from estimator_node.estimators.edge_aware.circuit import expected_voltage, integrate
from estimator_node.estimators.edge_aware.covariance import correct, project, propagate
from estimator_node.estimators.edge_aware.edges import find_toggles
from estimator_node.estimators.edge_aware.layout import CURRENT_OFFSET, ELASTANCE, JUNCTION, LEAKAGE
from estimator_node.estimators.edge_aware.screening import (
    GATE,
    learn_noise,
    note_acceptance,
    note_rejection,
    take_current,
    voltage_is_live,
)
from estimator_node.estimators.records import Record, Records

OUTPUTS = (
    "voltage_v",
    "std_v",
    "capacitance_f",
    "capacitance_std_f",
    "leakage_a",
    "leakage_std_a",
)
_ELASTANCE_RANGE = (0.1, 10.0)


@subkernel
def _hold_shifts(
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
        module.start_margin, module.shift = module.margin + (shift - module.shift), shift


@subkernel
def _measure(
    tuning: Record,
    arm: Record,
    modules: Records,
    x: Floats,
    P: Floats,
    slopes: Floats,
    PH: Floats,
    v_arm: float,
) -> None:
    count = len(modules)
    innovation_v = v_arm - expected_voltage(tuning, arm, modules, x, slopes)
    HPH, noise = project(modules, P, slopes, PH), arm.voltage_variance
    if arm.current_missing or arm.end_a**2 < 9 * arm.current_variance:
        noise += (count * x[3 * count + JUNCTION]) ** 2
    if GATE**2 * (HPH + noise) > tuning.rated_v**2 / 4:
        # The gate is too wide to catch a module that dead time has put in the other state.
        for j in range(count):
            noise += modules[j].doubt * tuning.rated_v**2
    variance = HPH + noise
    arm.offered += 1
    if innovation_v**2 > max(GATE**2 * variance, tuning.least_gate_v**2):
        note_rejection(tuning, arm, modules, P, innovation_v)
        return
    if noise == arm.voltage_variance:
        learn_noise(tuning, arm, innovation_v, HPH, noise)
    arm.accepted += 1
    arm.innovation_squares += innovation_v**2
    arm.normalised_squares += innovation_v**2 / variance
    variance = max(variance, (innovation_v / GATE) ** 2)
    correct(x, P, PH, innovation_v, variance)
    for j in range(ELASTANCE * count, (ELASTANCE + 1) * count):
        x[j] = min(max(x[j], _ELASTANCE_RANGE[0]), _ELASTANCE_RANGE[1])
    note_acceptance(tuning, arm, modules, P, innovation_v, variance)


@kernel
def run_filter(
    tunings: Records,
    wander: Floats,
    arms: Records,
    modules: Records,
    x: Floats,
    P: Floats,
    y: Floats,
    Y: Floats,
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
    """Fill `out`, indexed [output, sample, module]. An absent signal has no columns."""
    tuning, arm, count = tunings[0], arms[0], len(modules)
    edges, slopes, gain = scratch[0], scratch[1], scratch[2]
    for k in range(len(v_arm)):
        row, known = gates[k], True
        for j in range(count):
            known &= row[j] >= 0
        level = level_adjustment[k] if len(level_adjustment) else math.nan
        _hold_shifts(tuning, arm, modules, signed_offset[k], level)
        take_current(tuning, arm, i_arm[k])
        carrier.advance(tuning, arm, y, Y)
        if known:
            carrier.observe(tuning, arm, modules, y, Y, gain, row)
        offset_a = x[3 * count + CURRENT_OFFSET]
        total = find_toggles(tuning, arm, modules, y, row, duty[k], offset_a, edges, toggles)
        integrate(tuning, arm, modules, x, toggles, total)
        propagate(tuning, arm, modules, P, wander)
        if known and voltage_is_live(tuning, arm, modules, v_arm[k]):
            _measure(tuning, arm, modules, x, P, slopes, gain, v_arm[k])
            for j in range(count):
                if row[j]:
                    for c in range(count):
                        coincidence[j, c] += row[c]
        arm.samples += 1
        for j in range(count):
            elastance, leakage = ELASTANCE * count + j, LEAKAGE * count + j
            inverse = 1 / x[elastance]
            capacitance_f = tuning.capacitance_f * inverse
            out[0, k, j], out[1, k, j] = x[j], math.sqrt(P[j, j])
            out[2, k, j] = capacitance_f
            out[3, k, j] = capacitance_f * inverse * math.sqrt(P[elastance, elastance])
            out[4, k, j], out[5, k, j] = x[leakage], math.sqrt(P[leakage, leakage])
