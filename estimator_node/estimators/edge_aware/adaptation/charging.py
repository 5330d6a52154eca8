"""Keep the parameters from being learnt while the whole arm charges or discharges.

A linearised model holds over the ripple, and not from empty to full. What the filter concluded on
the way would be wrong by many of its σ, so it begins again once a cycle until the level is steady.
"""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Count, Record, kernel, record_type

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
        charging.moving = abs(level_v - charging.last_level_v) > const.STEADY_SHARE * tuning.rated_v
        charging.steady_level_v = level_v
    else:
        charging.moving = (
            abs(level_v - charging.steady_level_v) > const.CHARGING_SHARE * tuning.rated_v
        )
    charging.last_level_v = level_v
    return bool(was_moving or charging.moving)
