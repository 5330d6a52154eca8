"""Keep the parameters from being learnt while the whole arm charges or discharges.

A linearised model holds over the ripple, and not from empty to full. What the filter concluded on
the way would be wrong by many of its σ, so it begins again once a cycle until the level is steady.
"""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.setup.states import FIRST, VARIANCE
from estimator_node.kernels import Count, Record, kernel, record_type

_FAR, _STEADY = 0.25, 0.01
"""Of the rated voltage: from where the parameters were learnt, and from the cycle before."""
_VOLTAGE_DOUBT = 0.005
"""Of the rated voltage: what the parameters' errors may have left in each module."""

CHARGING = record_type(
    Count("cycle_end"),  # in samples
    "total_v",  # of the modules' voltages in this cycle
    "counted",
    "last_level_v",
    "steady_level_v",
    "moving",
)


@kernel
def has_moved(tuning: Record, charging: Record, x: Floats, now: float) -> bool:
    """True once a cycle while the level is on its way, and once more when it has arrived."""
    for j in range(int(tuning.modules)):
        charging.total_v += x[j]
    charging.counted += tuning.modules
    if now < charging.cycle_end:
        return False
    level_v, was_moving = charging.total_v / charging.counted, charging.moving
    charging.cycle_end = now + 1 / tuning.cycles_per_sample
    charging.total_v = charging.counted = 0.0
    if was_moving:
        charging.moving = abs(level_v - charging.last_level_v) > _STEADY * tuning.rated_v
        charging.steady_level_v = level_v
    else:
        charging.moving = abs(level_v - charging.steady_level_v) > _FAR * tuning.rated_v
    charging.last_level_v = level_v
    return bool(was_moving or charging.moving)


@kernel
def forget_parameters(tuning: Record, x: Floats, P: Floats, prior: Floats) -> None:
    """Only the voltages are kept."""
    count = int(tuning.modules)
    covariance.restart(tuning, count, len(x), prior[VARIANCE], P)
    for r in range(count, len(x)):
        x[r] = prior[FIRST, r]
    for j in range(count):
        P[j, j] += (_VOLTAGE_DOUBT * tuning.rated_v) ** 2
