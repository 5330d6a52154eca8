"""Which readings to believe, how noisy they are, and when the modules themselves have changed."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import ELASTANCE, LEAKAGE
from estimator_node.estimators.records import Record, Records

GATE = 5.0
"""In standard deviations of the innovation."""
_REJECTIONS_OF_A_STEP = 8
_LONGEST_SPIKE = 2
_SPIKE_DEVIATIONS = 20
_NOISE_MEMORY = 500
_FIRST_WEIGHT = 10
"""The first guess of a noise counts as this many samples."""


@subkernel
def take_current(tuning: Record, arm: Record, i_arm: float) -> None:
    """Set the current at both ends of the interval, from the reading if it can be true."""
    arm.current_repeats = arm.current_repeats + 1 if i_arm == arm.measured_a != 0 else 0
    if math.isfinite(i_arm):
        arm.measured_a = i_arm
    arm.start_a = arm.end_a
    rise_a, missed = i_arm - arm.start_a, arm.current_missing
    bend_a = rise_a - arm.rise_a
    believed = abs(i_arm) < tuning.most_a and arm.current_repeats < tuning.error_memory
    if arm.current_count > _FIRST_WEIGHT:
        believed &= abs(rise_a) < tuning.most_rise_a * (missed + 1)
        if missed < _LONGEST_SPIKE:
            believed &= bend_a**2 < _SPIKE_DEVIATIONS**2 * arm.current_variance
    if not believed:
        arm.current_missing += 1
        arm.end_a *= 1 - tuning.cycles_per_sample
        return
    arm.end_a, arm.current_missing = i_arm, 0
    if missed or arm.current_count == 0:
        arm.start_a = i_arm
    else:
        # The second difference of white noise has six times its variance. Ripple counts as noise.
        weight = 1 / min(arm.current_count + 1, _NOISE_MEMORY)
        arm.current_variance += weight * (bend_a**2 / 6 - arm.current_variance)
        arm.current_variance = max(arm.current_variance, tuning.least_current_variance)
        arm.rise_a = rise_a
    arm.current_count += 1
    weight = max(1 / arm.current_count, tuning.cycles_per_sample / 2)
    arm.current_squares += weight * (i_arm**2 - arm.current_squares)


@subkernel
def voltage_is_live(tuning: Record, arm: Record, modules: Records, v_arm: float) -> bool:
    """Not if it is impossible, or has stayed the same to the last bit while modules switched."""
    inserted = 0.0
    for j in range(len(modules)):
        inserted += modules[j].gate
    if v_arm != arm.last_v:
        arm.last_v, arm.last_inserted = v_arm, inserted
    elif inserted != arm.last_inserted:
        if not arm.frozen:
            arm.frozen = 1
        return False
    else:
        return not arm.frozen
    arm.frozen = 0
    return bool(abs(v_arm) < tuning.most_v)


@subkernel
def learn_noise(tuning: Record, arm: Record, innovation_v: float, HPH: float, noise: float) -> None:
    """One step of expectation maximisation: the mean square of what the update leaves over."""
    left = noise / (HPH + noise)
    weight = 1 / min(arm.accepted + _FIRST_WEIGHT, _NOISE_MEMORY)
    arm.voltage_variance += weight * (
        (left * innovation_v) ** 2 + left * HPH - arm.voltage_variance
    )
    arm.voltage_variance = max(arm.voltage_variance, tuning.least_voltage_variance)


@subkernel
def note_rejection(
    tuning: Record, arm: Record, modules: Records, P: Floats, innovation_v: float
) -> None:
    """If every recent sample that held some module was rejected, that module has really moved."""
    stepped = False
    for j in range(len(modules)):
        modules[j].rejections += modules[j].inserted
        stepped |= modules[j].rejections >= _REJECTIONS_OF_A_STEP
    if stepped:
        arm.reopenings += 1
        for j in range(len(modules)):
            modules[j].rejections = 0
            P[j, j] += min(innovation_v**2, tuning.most_variance)


@subkernel
def note_acceptance(
    tuning: Record, arm: Record, modules: Records, P: Floats, innovation_v: float, variance: float
) -> None:
    """Watch for innovations that lean one way while some module is inserted.

    They are white while the model holds. If they are not, and the lean is large enough to matter,
    a capacitance or a leakage has changed, and the filter forgets how sure it was of them.
    """
    count, mean, weight, changed = len(modules), 0.0, 1 / variance, False
    for j in range(count):
        mean += modules[j].inserted / count
    fast, slow = tuning.fast_keep, tuning.slow_keep
    for j in range(count):
        module = modules[j]
        module.rejections *= 1 - module.inserted
        part = module.inserted - tuning.common * mean
        score, information = part * weight * innovation_v, part * part * weight
        module.fast_score = fast * module.fast_score + score
        module.fast_weight = fast * fast * module.fast_weight + information
        module.slow_score = slow * module.slow_score + score
        module.slow_weight = slow * slow * module.slow_weight + information
        changed |= _leans(tuning, module.fast_score, module.fast_weight, tuning.fast_lean_v)
        changed |= _leans(tuning, module.slow_score, module.slow_weight, tuning.slow_lean_v)
    if changed:
        arm.reopenings += 1
        for j in range(count):
            modules[j].fast_score = modules[j].slow_score = 0.0
            P[j, j] += tuning.reopened_variance
            elastance, leakage = ELASTANCE * count + j, LEAKAGE * count + j
            P[elastance, elastance] = max(P[elastance, elastance], tuning.reopened_elastance)
            P[leakage, leakage] = max(P[leakage, leakage], tuning.reopened_leakage)


@subkernel
def _leans(tuning: Record, score: float, weight: float, least_v: float) -> bool:
    """The score's variance is `weight`, and the lean itself is about score / (2·weight)."""
    return bool(score**2 > tuning.lean_deviations**2 * weight and abs(score) > 2 * weight * least_v)
