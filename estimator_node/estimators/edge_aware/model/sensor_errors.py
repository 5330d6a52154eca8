"""What a sensor adds to its signal besides a gain and a step response: a tail, or an inductor.

A probe across the whole arm reads L·di/dt + R·i too. Only the interval's mean di/dt is known. The
rest comes from the steps since, of which the inductor takes up a share κ that the load decides:

    v_probe = v + κ·Σ (mean S_j − S_j)·V_j + L·Δi/T + R·i + the other arm's steps

This arm's signals do not show the last term, so it is left to the noise and to a wider σ.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation
from estimator_node.estimators.edge_aware.setup.states import PROBE_STEP
from estimator_node.kernels import Record, Records, kernel


@kernel
def tail_at(tuning: Record, age: float) -> float:
    """The share by which a step reads too high, `age` samples after its toggle."""
    if tuning.tail_share == 0:
        return 0.0
    return float(tuning.tail_share * math.exp((tuning.voltage_mean_lag - age) * tuning.tail_rate))


@kernel
def inductor_voltage(
    tuning: Record, current: Record, modules: Records, x: Floats, H: Observation
) -> float:
    """What a probe across the arm reads beyond the modules' voltage. It adds its part to H."""
    arm, steps_v = 3 * len(modules), 0.0
    for j in range(len(modules)):
        recent = modules[j].inserted_s / tuning.period_s - modules[j].inserted
        H.by_voltage[j] += x[arm + PROBE_STEP] * recent
        steps_v += recent * x[j]
    rise_v = (current.end_a - current.start_a) / tuning.ripple_a_per_v
    H.by_arm[PROBE_STEP] = steps_v
    return float(x[arm + PROBE_STEP] * steps_v + rise_v + tuning.arm_ohm * current.end_a)
