"""Tell a blocked arm, whose switches are all off, from one whose modules are all bypassed.

The gates of both are all 0. But a blocked arm has a voltage: the sum of its capacitors' while a
positive current charges them, none under a negative one, and anything between while none flows.
Full bridges are charged by a negative current too, and then show minus that sum.
"""

import math

from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, kernel, record_type

BLOCKING = record_type(
    "idle_for",  # samples with every gate off
    "open_for",  # of those, how many in a row showed a voltage
    "blocked",
    "direction",  # of the current that charges the modules
    "freewheels",  # whether the current surely passes the half bridges' lower diodes
    "uncounted_coulomb",  # what would have, since the arm last showed that it was not blocked
)


@kernel
def notice(tuning: Record, blocking: Record, idle: bool, shown_v: float, sum_v: float) -> None:
    """`shown_v` is the least that the arm's voltage can be, and `sum_v` is the sum of its modules'.

    Dead time may show a module or two for a few samples, and a slow sensor shows the last ones.
    Neither shows the whole arm.
    """
    if not idle:
        blocking.idle_for = blocking.open_for = blocking.blocked = blocking.uncounted_coulomb = 0
        return
    blocking.idle_for += 1
    module_v = sum_v / tuning.modules
    is_open = shown_v > const.BLOCKED_MODULE_SHARE * module_v
    settled = blocking.idle_for > tuning.toggle_memory
    blocking.open_for = (blocking.open_for + 1) * (is_open and settled)
    several = shown_v > const.MORE_THAN_DEAD_TIME_MODULES * module_v
    whole = shown_v > const.WHOLE_ARM_SHARE * sum_v
    if whole or blocking.open_for > (1 if several else tuning.quarter_cycle):
        blocking.blocked = 1
    if settled and not whole:
        blocking.uncounted_coulomb = 0.0


@kernel
def keep_charging_current(
    tuning: Record, blocking: Record, current: Record, may_conduct: bool
) -> None:
    """Only a current in the arm's `direction` passes the capacitors, at their whole voltage.

    One that freewheels is kept too, since the diodes' drops then drive the clamps.
    """
    least_a = const.GATE_DEVIATIONS * math.sqrt(current.variance + current.offset_variance)
    direction, is_reverse = blocking.direction, max(current.start_a, current.end_a) < -least_a
    blocking.freewheels = (
        tuning.clamps > 0 and is_reverse and not (may_conduct or current.missing > 0)
    )
    if blocking.freewheels:
        return
    if not (may_conduct and direction * current.start_a > least_a):
        current.start_a = 0.0
    if not (may_conduct and direction * current.end_a > least_a):
        current.end_a = 0.0
    current.flows = current.start_a != 0 or current.end_a != 0
    if current.start_a == 0 or current.end_a == 0:  # it began or ended anywhere in the interval
        current.missed_a = (current.start_a + current.end_a) / 2
