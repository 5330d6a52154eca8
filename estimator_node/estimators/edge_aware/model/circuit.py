"""The arm's circuit through one interval, from toggle to toggle.

    c_j = S_j·i + b_j − (1 − S_j)·b_{j−1}         C_j·dV_j/dt = c_j − g_j·V_j/V_rated
    L·db_j/dt = (1 − S_{j+1})·W_{j+1} − W_j − V_clamp − R·b_j − d_{j+1},   b_j ≥ 0

W is a capacitor's terminal voltage, and d the drop across a module's conducting switch.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    ANGLE_ERROR,
    CLAMP_DROP,
    ELASTANCE,
    INDEX_ERROR,
    JUNCTION,
    LEAKAGE,
    LEVEL_ERROR,
    RIPPLE,
    STIFFENING,
)
from estimator_node.kernels import Record, Records, kernel

Rates = tuple[float, float, float, float]


@kernel
def clamp_rates(tuning: Record, count: int, x: Floats, span_s: float, arm_a: float) -> Rates:
    """What a step keeps of a clamp's current, what a volt adds, and the two forward drops."""
    damping_h = tuning.clamp_loop_ohm * span_s / 2
    per_henry = 1 / (tuning.clamp_h + damping_h)
    drop_v = x[3 * count + CLAMP_DROP] + tuning.switch_ohm * arm_a
    junction_v = max(x[3 * count + JUNCTION], 0.0)
    return (tuning.clamp_h - damping_h) * per_henry, span_s * per_henry, drop_v, junction_v


@kernel
def step_clamp(
    tuning: Record,
    rates: Rates,
    top: Record,
    bypassed: bool,
    across_v: float,
    span_s: float,
    arm_a: float,
) -> float:
    """Step the clamp below `top`, and return its mean current.

    `across_v` is (1 − S_{j+1})·W_{j+1} − W_j in mid-step, and `bypassed` is of module j + 1.
    """
    keep, a_per_v, drop_v, junction_v = rates
    start_a, given_a, friction_a = top.clamp_a, 0.0, a_per_v * junction_v
    # The clamp's own drop across each ESR is in `keep`, where it is solved implicitly.
    drive_v = across_v + 2 * tuning.esr_ohm * start_a - drop_v
    end_a = keep * start_a + a_per_v * drive_v
    # The junction pushes i + b toward zero, as dry friction would.
    end_a -= min(max(arm_a + end_a, -friction_a), friction_a)
    if top.held and end_a > -arm_a:  # that diode carries −(i + b)
        end_a, bypassed = -arm_a, False
    if end_a > 0:
        given_a, top.clamp_a = (start_a + end_a) / 2, end_a
    elif start_a > 0:
        given_a, top.clamp_a = start_a / 2 * start_a / (start_a - end_a), 0.0
    if bypassed:  # what `soften_clamps` needs: ∂b/∂u as if it conducted
        forward_v = drive_v - (junction_v if arm_a > 0 else -junction_v)
        if start_a > 0:
            forward_v = max(forward_v, start_a * tuning.clamp_surge_ohm)
        top.forward_v = max(top.forward_v, forward_v)
        per_v = keep * top.clamp_a_per_v + a_per_v
        top.clamp_coulomb_per_v += span_s * (top.clamp_a_per_v + per_v) / 2
        top.clamp_a_per_v = per_v
    return float(given_a)


@kernel
def _step(
    tuning: Record, modules: Records, x: Floats, span_s: float, arm_a: float, ripple_a: float
) -> None:
    """A leapfrog step: capacitors to its middle, clamps to its end, then capacitors to its end."""
    count, above_a, taken_a = len(modules), 0.0, 0.0
    rates = clamp_rates(tuning, count, x, span_s, arm_a)
    for j in range(count):
        module = modules[j]
        own_a = module.clamp_a + (module.inserted * arm_a if module.inserted else -above_a)
        module.terminal_v = x[j] + own_a * (tuning.esr_ohm + span_s / 2 * module.per_farad)
        above_a = module.clamp_a
    for j in range(count):
        top, given_a = modules[j], 0.0
        if j < tuning.clamps and (top.clamp_a > 0 or not modules[j + 1].inserted):
            bypassed = not modules[j + 1].inserted
            across_v = (modules[j + 1].terminal_v if bypassed else 0.0) - top.terminal_v
            given_a = step_clamp(tuning, rates, top, bypassed, across_v, span_s, arm_a)
        coulomb = span_s * (given_a + (top.inserted * arm_a if top.inserted else -taken_a))
        x[j] += coulomb * top.per_farad
        top.coulomb += coulomb
        top.clamp_coulomb += span_s * given_a
        top.inserted_s += top.inserted * span_s
        top.ripple_coulomb += top.inserted * span_s * ripple_a
        taken_a = given_a


@kernel
def begin_interval(tuning: Record, current: Record, modules: Records, x: Floats) -> None:
    """Take each capacitance from the state, and count the charge that no toggle shows."""
    count, per_rated_v = len(modules), 1 / tuning.rated_v
    for j in range(count):
        module = modules[j]
        module.surplus = min(
            max(x[j] * per_rated_v - 1, -const.STIFFENING_RANGE), const.STIFFENING_RANGE
        )
        stiffer = min(max(1 + x[3 * count + STIFFENING] * module.surplus, 0.5), 2.0)
        module.per_farad = x[ELASTANCE * count + j] * stiffer * tuning.per_farad
        module.leaking_s = tuning.period_s * x[j] * per_rated_v
        duty_error = module.duty_per_index * x[3 * count + INDEX_ERROR]
        duty_error += module.duty_per_level * x[3 * count + LEVEL_ERROR]
        duty_error += module.duty_per_angle * x[3 * count + ANGLE_ERROR]
        module.duty_error = duty_error
        module.coulomb = module.extra_coulomb + duty_error * current.end_a * tuning.period_s
        module.coulomb -= x[LEAKAGE * count + j] * module.leaking_s
        module.extra_coulomb = 0.0
        x[j] += module.coulomb * module.per_farad
        module.inserted_s = module.ripple_coulomb = 0.0
        module.clamp_coulomb = module.clamp_coulomb_per_v = 0.0
        module.forward_v = -math.inf


@kernel
def integrate(
    tuning: Record, current: Record, modules: Records, x: Floats, toggles: Records
) -> None:
    """Move the voltages in `x` to the interval's end, and note what they depend on."""
    count, total, mean_v = len(modules), len(toggles), 0.0
    begin_interval(tuning, current, modules, x)
    for j in range(count):
        mean_v += x[j] / count
    # Between samples the current bends with the arm's own voltage: L·di/dt = −κ·(v − mean v).
    excess = 0.0  # how many modules are inserted, less the mean over the interval
    for each in range(total):
        excess -= toggles[each].change * (1 - toggles[each].at)
    start_a, rise_a = current.start_a, current.end_a - current.start_a
    at, ripple_a = 0.0, 0.0
    for each in range(total + 1):
        until = toggles[each].at if each < total else 1.0
        while at < until:
            end = min(until, at + tuning.longest_step)
            change_a = -excess * mean_v * tuning.ripple_a_per_v * (end - at)
            middle_a = ripple_a + change_a / 2
            arm_a = start_a + rise_a * (at + end) / 2 + x[3 * count + RIPPLE] * middle_a
            _step(tuning, modules, x, (end - at) * tuning.period_s, arm_a, middle_a)
            at, ripple_a = end, ripple_a + change_a
        if each < total:
            j = int(toggles[each].module)
            modules[j].inserted += toggles[each].change
            excess += toggles[each].change
            if j > 0:
                modules[j - 1].clamp_a_per_v = 0.0
