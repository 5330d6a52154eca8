"""The arm's circuit through one interval, from toggle to toggle.

    c_j = S_j·i + b_j − (1 − S_j)·b_{j−1}         C_j·dV_j/dt = c_j − g_j·V_j/V_rated
    L·db_j/dt = (1 − S_{j+1})·W_{j+1} − W_j − V_clamp − R·b_j − d_{j+1},   b_j ≥ 0

W is a capacitor's terminal voltage, and d the drop across a module's conducting switch.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import (
    CLAMP_DROP,
    CURRENT_OFFSET,
    ELASTANCE,
    INDEX_ERROR,
    JUNCTION,
    LEAKAGE,
    LEVEL_ERROR,
    RESISTANCE,
    RIPPLE,
    VOLTAGE_OFFSET,
)
from estimator_node.estimators.records import Record, Records


@subkernel
def _step(
    tuning: Record, modules: Records, x: Floats, span_s: float, arm_a: float, ripple_a: float
) -> None:
    """A leapfrog step: capacitors to its middle, clamps to its end, then capacitors to its end."""
    count = len(modules)
    junction_v = max(x[3 * count + JUNCTION], 0.0)
    drop_v = x[3 * count + CLAMP_DROP] + tuning.switch_ohm * arm_a
    damping_h = tuning.clamp_loop_ohm * span_s / 2
    per_henry = 1 / (tuning.clamp_h + damping_h)
    keep, a_per_v = (tuning.clamp_h - damping_h) * per_henry, span_s * per_henry
    friction_a = a_per_v * junction_v
    above_a = 0.0
    for j in range(count):
        module = modules[j]
        own_a = module.clamp_a + (arm_a if module.inserted else -above_a)
        module.terminal_v = x[j] + own_a * (tuning.esr_ohm + span_s / 2 * module.per_farad)
        above_a = module.clamp_a
    taken_a = 0.0
    for j in range(count):
        top, given_a = modules[j], 0.0
        if j + 1 < count and (top.clamp_a > 0 or not modules[j + 1].inserted):
            bottom, start_a = modules[j + 1], top.clamp_a
            # The clamp's own drop across each ESR is in `keep`, where it is solved implicitly.
            drive_v = 2 * tuning.esr_ohm * start_a - top.terminal_v - drop_v
            drive_v += 0.0 if bottom.inserted else bottom.terminal_v
            end_a = keep * start_a + a_per_v * drive_v
            # The junction pushes i + b toward zero, as dry friction would.
            end_a -= min(max(arm_a + end_a, -friction_a), friction_a)
            if end_a > 0:
                given_a, top.clamp_a = (start_a + end_a) / 2, end_a
            elif start_a > 0:
                given_a, top.clamp_a = start_a / 2 * start_a / (start_a - end_a), 0.0
            if not bottom.inserted:  # what `soften_clamps` needs: ∂b/∂u as if it conducted
                forward_v = drive_v - (junction_v if arm_a > 0 else -junction_v)
                if start_a > 0:
                    forward_v = max(forward_v, start_a * tuning.clamp_surge_ohm)
                top.forward_v = max(top.forward_v, forward_v)
                per_v = keep * top.clamp_a_per_v + a_per_v
                top.clamp_coulomb_per_v += span_s * (top.clamp_a_per_v + per_v) / 2
                top.clamp_a_per_v = per_v
        coulomb = span_s * (given_a + (arm_a if top.inserted else -taken_a))
        x[j] += coulomb * top.per_farad
        top.coulomb += coulomb
        top.clamp_coulomb += span_s * given_a
        top.inserted_s += top.inserted * span_s
        top.ripple_coulomb += top.inserted * span_s * ripple_a
        taken_a = given_a


@subkernel
def integrate(
    tuning: Record, arm: Record, modules: Records, x: Floats, toggles: Records, total: int
) -> None:
    """Move the voltages in `x` to the interval's end, and note what they depend on."""
    count, mean_v = len(modules), 0.0
    for j in range(count):
        module = modules[j]
        module.per_farad = x[ELASTANCE * count + j] * tuning.per_farad
        module.leaking_s = tuning.period_s * x[j] / tuning.rated_v
        module.coulomb = -x[LEAKAGE * count + j] * module.leaking_s
        module.coulomb += (
            arm.end_a
            * tuning.period_s
            * (
                module.duty_per_index * x[3 * count + INDEX_ERROR]
                + module.duty_per_level * x[3 * count + LEVEL_ERROR]
            )
        )
        x[j] += module.coulomb * module.per_farad
        module.inserted_s = module.ripple_coulomb = 0.0
        module.clamp_coulomb = module.clamp_coulomb_per_v = 0.0
        module.will_be_inserted, module.forward_v = module.inserted, -math.inf
        mean_v += x[j] / count
    # Between samples the current bends with the arm's own voltage: L·di/dt = −κ·(v − mean v).
    excess = 0.0  # how many modules are inserted, less the mean over the interval
    for each in range(total):
        module = modules[int(toggles[each].module)]
        excess -= (1 - 2 * module.will_be_inserted) * (1 - toggles[each].at)
        module.will_be_inserted = 1 - module.will_be_inserted
    start_a, rise_a = arm.start_a - x[3 * count + CURRENT_OFFSET], arm.end_a - arm.start_a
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
            modules[j].inserted = 1 - modules[j].inserted
            excess += 2 * modules[j].inserted - 1
            if j > 0:
                modules[j - 1].clamp_a_per_v = 0.0


@subkernel
def expected_voltage(tuning: Record, arm: Record, modules: Records, x: Floats) -> float:
    """v_arm = Σ (S_j·W_j + d_j). It leaves the junction drop's multiplier in `arm`."""
    first = 3 * len(modules)
    arm_a = through_a = arm.end_a - x[first + CURRENT_OFFSET]
    # Within its noise of zero, the current could have either sign.
    per_ampere, signs = 1 / (2 * math.sqrt(arm.current_variance)), 0.0
    total_v = x[first + VOLTAGE_OFFSET] + x[first + RESISTANCE] * arm.end_a
    for j in range(len(modules)):
        module = modules[j]
        total_v += module.inserted * (x[j] + tuning.esr_ohm * (arm_a + module.clamp_a))
        total_v += tuning.switch_ohm * through_a
        signs += min(max(through_a * per_ampere, -1.0), 1.0)
        through_a = arm_a + module.clamp_a
    arm.junction_signs = signs
    return float(total_v + signs * x[first + JUNCTION])
