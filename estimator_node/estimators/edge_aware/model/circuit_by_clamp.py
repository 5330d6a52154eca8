"""The circuit of `circuit.py` in O(N), for long arms.

There every toggle steps every module. Here a clamp is stepped only at the toggles of its own two
modules, while the clamps beside it keep the currents that they began with. The current's ripple
between samples is left out, since one module is a small part of a long arm's voltage.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.model.circuit import (
    begin_interval,
    clamp_rates,
    step_clamp,
)
from estimator_node.kernels import Record, Records, kernel


@kernel
def integrate_by_clamp(
    tuning: Record, current: Record, modules: Records, x: Floats, toggles: Records
) -> None:
    """As `integrate`, but with the toggles listed module by module."""
    begin_interval(tuning, current, modules, x)
    for each in range(len(toggles) - 1, -1, -1):
        modules[int(toggles[each].module)].next_toggle = each
    windows = math.ceil(1 / tuning.longest_step)
    for window in range(windows):
        _sweep(tuning, current, modules, x, toggles, window / windows, (window + 1) / windows)


@kernel
def _time_of(toggles: Records, each: int, j: int) -> float:
    """Infinite once module j has no more toggles."""
    return toggles[each].at if each < len(toggles) and toggles[each].module == j else math.inf


@kernel
def _sweep(
    tuning: Record,
    current: Record,
    modules: Records,
    x: Floats,
    toggles: Records,
    start: float,
    end: float,
) -> None:
    """Go down the arm once. Each module is the bottom of one clamp, then the top of the next."""
    count, rise_a = len(modules), current.end_a - current.start_a
    above_a = taken_coulomb = 0.0
    for j in range(count):
        top, bottom = modules[j], modules[min(j + 1, count - 1)]
        top_v, bottom_v, below_a = x[j], x[min(j + 1, count - 1)], bottom.clamp_a
        top_next, bottom_next = int(top.next_toggle), int(bottom.next_toggle)
        bottom_in, first_a = bottom.inserted, top.clamp_a
        coulomb, taken_coulomb, at = -taken_coulomb, 0.0, start
        while True:
            top_at = _time_of(toggles, top_next, j)
            bottom_at = _time_of(toggles, bottom_next, j + 1)
            until = max(min(top_at, bottom_at, end), at)
            span_s = (until - at) * tuning.period_s
            arm_a, given_a = current.start_a + rise_a * (at + until) / 2, 0.0
            top_a = arm_a if top.inserted else -above_a
            if j < tuning.clamps and (top.clamp_a > 0 or not bottom_in):
                top_ohm = tuning.esr_ohm + span_s / 2 * top.per_farad
                bottom_ohm = tuning.esr_ohm + span_s / 2 * bottom.per_farad
                across_v = -top_v - (top.clamp_a + top_a) * top_ohm
                if not bottom_in:
                    across_v += bottom_v + (below_a - top.clamp_a) * bottom_ohm
                rates = clamp_rates(tuning, count, x, span_s, arm_a)
                given_a = step_clamp(tuning, rates, top, not bottom_in, across_v, span_s, arm_a)
            top_v += span_s * (given_a + top_a) * top.per_farad
            bottom_v += span_s * (below_a + (arm_a if bottom_in else -given_a)) * bottom.per_farad
            coulomb += span_s * (given_a + top.inserted * arm_a)
            taken_coulomb += span_s * given_a * (1 - bottom_in)
            top.clamp_coulomb += span_s * given_a
            top.inserted_s += span_s * top.inserted
            at = until
            if top_at <= at:
                top.inserted += toggles[top_next].change
                top_next, above_a = top_next + 1, 0.0
            elif bottom_at <= at:
                bottom_in += toggles[bottom_next].change
                bottom_next, below_a = bottom_next + 1, 0.0
                top.clamp_a_per_v = 0.0
            else:
                break
        x[j] += coulomb * top.per_farad
        top.coulomb += coulomb
        top.next_toggle, above_a = top_next, first_a
