"""Which arm voltages to believe, and how noisy they are."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import JUNCTION
from estimator_node.estimators.records import Record, Records

GATE = 5.0
"""In standard deviations of the innovation."""
_NOISE_MEMORY = 500


@subkernel
def voltage_is_live(tuning: Record, arm: Record, modules: Records, v_arm: float) -> bool:
    """Not if it is impossible, or has stayed the same to the last bit while modules switched."""
    inserted = 0.0
    for j in range(len(modules)):
        inserted += modules[j].gate
    if v_arm != arm.last_v:
        arm.last_v, arm.last_inserted, arm.frozen = v_arm, inserted, 0
    elif inserted != arm.last_inserted:
        arm.frozen = 1
    return not arm.frozen and abs(v_arm) < tuning.most_v


@subkernel
def weigh_voltage(
    tuning: Record, arm: Record, modules: Records, x: Floats, innovation_v: float, HPH: float
) -> float:
    """The innovation's variance S, or 0 for an outlier. It also learns the sensor's noise."""
    count, doubt = len(modules), 0.0
    if arm.current_missing or arm.end_a**2 < 9 * arm.current_variance:
        doubt = (count * x[3 * count + JUNCTION]) ** 2
    if GATE**2 * (HPH + arm.voltage_variance) > tuning.rated_v**2 / 4:
        # The gate is too wide to catch a module that dead time has left in the other state.
        for j in range(count):
            doubt += modules[j].doubt * tuning.rated_v**2
    variance: float = HPH + arm.voltage_variance + doubt
    arm.offered += 1
    if innovation_v**2 > max(GATE**2 * variance, tuning.least_gate_v**2):
        return 0.0
    surprise = min(innovation_v**2 / variance, GATE**2)
    arm.accepted += 1
    arm.innovation_squares += innovation_v**2
    arm.normalised_squares += surprise
    if doubt < arm.voltage_variance:
        # Steer log R until ν²/S averages 1. Quickly at first, since the first guess may be far off.
        rate = max(8 / (arm.accepted + 100), 1 / _NOISE_MEMORY)
        arm.voltage_variance *= 1 + rate * math.sqrt(arm.voltage_variance / variance) * (
            surprise - 1
        )
        arm.voltage_variance = max(arm.voltage_variance, tuning.least_voltage_variance)
    return variance
