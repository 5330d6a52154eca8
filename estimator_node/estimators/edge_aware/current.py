"""The arm current at both ends of an interval: as read, or from its harmonics if it cannot be."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.records import Record

HARMONICS = 5
"""From the mean upward. A row holds one harmonic's value and its quadrature."""
_REPEATS_OF_A_FROZEN_SENSOR = 4
_LONGEST_SPIKE = 2
_SPIKE_DEVIATIONS = 20
_SAMPLES_TO_JUDGE = 10
_NOISE_MEMORY = 500


@subkernel
def take_current(tuning: Record, arm: Record, harmonics: Floats, i_arm: float) -> None:
    """Set `arm.start_a` and `arm.end_a`, and learn the current's noise and shape."""
    periodic_a, cos, sin = 0.0, 1.0, 0.0
    for n in range(HARMONICS):
        value, quadrature = harmonics[n, 0], harmonics[n, 1]
        harmonics[n, 0] = cos * value + sin * quadrature
        harmonics[n, 1] = cos * quadrature - sin * value
        periodic_a += harmonics[n, 0]
        cos, sin = (
            cos * tuning.step_cos - sin * tuning.step_sin,
            sin * tuning.step_cos + cos * tuning.step_sin,
        )
    arm.current_repeats = arm.current_repeats + 1 if i_arm == arm.measured_a else 0
    if math.isfinite(i_arm):
        arm.measured_a = i_arm
    arm.start_a, missed = arm.end_a, arm.current_missing
    rise_a = i_arm - arm.start_a
    bend_a = rise_a - arm.rise_a
    believed = abs(i_arm) < tuning.most_a and arm.current_repeats < _REPEATS_OF_A_FROZEN_SENSOR
    if arm.current_count > _SAMPLES_TO_JUDGE:
        spike_a = _SPIKE_DEVIATIONS * math.sqrt(arm.current_variance)
        believed &= abs(rise_a) < tuning.most_rise_a * (missed + 1) + spike_a
        believed &= abs(bend_a) < spike_a or missed >= _LONGEST_SPIKE
    rate = min(tuning.cycles_per_sample, 0.5 / HARMONICS)
    if not believed:
        arm.aperiodic_a *= 1 - 2 * rate
        arm.end_a, arm.current_missing = periodic_a + arm.aperiodic_a, missed + 1
        arm.rise_a = arm.end_a - arm.start_a
        return

    arm.end_a, arm.current_missing = i_arm, 0
    if arm.current_count == 0:
        arm.start_a = i_arm
    elif not missed:
        # The second difference of white noise has six times its variance. Ripple counts as noise.
        weight = 1 / min(arm.current_count + 1, _NOISE_MEMORY)
        arm.current_variance += weight * (bend_a**2 / 6 - arm.current_variance)
        arm.current_variance = max(arm.current_variance, tuning.least_current_variance)
        arm.rise_a = rise_a
    arm.current_count += 1
    if not arm.current_repeats:
        arm.aperiodic_a = i_arm - periodic_a
        for n in range(HARMONICS):  # least mean squares, with a memory of one cycle
            harmonics[n, 0] += (2 if n else 1) * rate * arm.aperiodic_a
    weight = max(1 / arm.current_count, rate)
    arm.current_squares += weight * (i_arm**2 - arm.current_squares)
    arm.aperiodic_squares += weight * (arm.aperiodic_a**2 - arm.aperiodic_squares)
