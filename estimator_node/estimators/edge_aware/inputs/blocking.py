"""Tell a blocked arm, whose switches are all off, from one whose modules are all bypassed.

The gates of both are all 0. But a blocked arm has a voltage: the sum of its capacitors' while a
positive current charges them, none under a negative one, and anything between while none flows.
"""

import math

from estimator_node.estimators.edge_aware.inputs.current import sign_variance
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, kernel, record_type

BLOCKING = record_type(
    "idle_for",  # samples with every gate off
    "open_for",  # of those, how many in a row showed a voltage
    "blocked",
)


@kernel
def notice(tuning: Record, blocking: Record, idle: bool, shown_v: float, sum_v: float) -> None:
    """`shown_v` is the least that the arm's voltage can be, and `sum_v` is the sum of its modules'.

    Dead time may show a module or two for a few samples, and a slow sensor shows the last ones.
    """
    if not idle:
        blocking.idle_for = blocking.open_for = blocking.blocked = 0
        return
    blocking.idle_for += 1
    module_v = sum_v / tuning.modules
    is_open = shown_v > const.BLOCKED_MODULE_SHARE * module_v
    blocking.open_for = (blocking.open_for + 1) * (
        is_open and blocking.idle_for > tuning.toggle_memory
    )
    several = shown_v > min(const.MORE_THAN_DEAD_TIME_MODULES, 0.75 * tuning.modules) * module_v
    if blocking.open_for > (1 if several else tuning.quarter_cycle):
        blocking.blocked = 1


@kernel
def keep_charging_current(current: Record, may_conduct: bool) -> None:
    """Only a positive current passes through the capacitors, and only at their whole voltage."""
    least_a = const.FLOWING_DEVIATIONS * math.sqrt(sign_variance(current) - current.guess_variance)
    if not (may_conduct and current.start_a > least_a):
        current.start_a = 0.0
    if not (may_conduct and current.end_a > least_a):
        current.end_a = 0.0
    current.flows = current.start_a > 0 or current.end_a > 0
