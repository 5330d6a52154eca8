"""From the gates' edges to the instants at which modules really go in or out."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import SwitchFault
from estimator_node.estimators.edge_aware.inputs.current import sign_is_sure
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel


@kernel
def conducts(fault: float, gate: float, charging: bool) -> float:
    """Whether a module with this fault is inserted, out of dead time."""
    if fault == SwitchFault.SHORTED.value:
        return 0.0
    if fault == SwitchFault.UPPER_OPEN.value:
        return gate * charging
    if fault == SwitchFault.LOWER_OPEN.value:
        return 1.0 if charging else gate
    return gate


@kernel
def _file(toggles: Records, count: int, j: int, at: float, sooner: float, later: float) -> int:
    toggle = toggles[count]
    toggle.at, toggle.module, toggle.sooner, toggle.later = at, j, sooner, later
    return count + 1


@kernel
def sort_toggles(toggles: Records) -> None:
    """Put them in order of time. There are few, so each is moved back to its place."""
    for each in range(1, len(toggles)):
        toggle, place = toggles[each], each
        at, j, sooner, later = toggle.at, int(toggle.module), toggle.sooner, toggle.later
        while place > 0 and toggles[place - 1].at > at:
            moved = toggles[place - 1]
            _file(toggles, place, int(moved.module), moved.at, moved.sooner, moved.later)
            place -= 1
        _file(toggles, place, j, at, sooner, later)


@kernel
def find_toggles(
    tuning: Record, current: Record, modules: Records, edges: Floats, toggles: Records
) -> int:
    """Fill `toggles` module by module, and count them. Each `gate` is left as the interval ends."""
    total, dead = 0, tuning.dead_share
    for j in range(len(modules)):
        module, wrong_chance = modules[j], 0.0
        reach = own = const.EDGE_REACH_DEVIATIONS * module.blur
        if module.fault:
            total = _toggle_failed(current, module, j, edges[j], toggles, total)
            continue
        if not module.due < math.inf:  # out of dead time, a module is what its gate says
            module.inserted, module.due = module.gate, math.inf
        for edge in range(int(module.edges)):
            at = edges[j, edge]
            module.gate = 1 - module.gate
            if module.due > at and module.due < math.inf:  # a pulse shorter than the dead time
                module.due = math.inf
                continue
            if module.due <= at:
                total, module.due = _file(toggles, total, j, module.due, own, own), math.inf
            # In dead time the diodes decide: a module is inserted while the current is positive.
            current_a = current.start_a + at * (current.end_a - current.start_a)
            least_a = max(abs(current_a) - tuning.ripple_a, 0.0)  # edges fall on the ripple's peaks
            unsure = 0.0 if sign_is_sure(current, least_a) else dead
            if (current_a > 0) != module.gate:
                module.due, own = at + dead, reach + const.EDGE_REACH_DEVIATIONS * unsure
            else:  # the sampled gates show that it was within the interval
                later = min(reach, 1 - at) + const.EDGE_REACH_DEVIATIONS * unsure
                total = _file(toggles, total, j, at, reach, later)
            if unsure and at + dead + reach > 1:
                wrong_chance = min(0.5, dead / module.blur)
            elif module.due < math.inf and abs(module.due - 1) < reach:
                # The parabola is close to a Gaussian's tail, out to `const.EDGE_REACH_DEVIATIONS`.
                wrong_chance = min(0.5 * (1 - abs(module.due - 1) / reach) ** 2, dead / module.blur)
        if module.due <= 1:
            later = min(own, 1 + dead - module.due)
            total, module.due = _file(toggles, total, j, module.due, own, later), math.inf
        module.due, module.wrong_chance = module.due - 1, wrong_chance
    return total


@kernel
def _toggle_failed(
    current: Record, module: Record, j: int, edges: Floats, toggles: Records, total: int
) -> int:
    charging, state = current.start_a + current.end_a > 0, module.inserted
    module.due, module.wrong_chance = math.inf, 0.0
    module.duty_variance += const.FAILED_DUTY_VARIANCE
    for edge in range(-1, int(module.edges)):
        if edge >= 0:
            module.gate = 1 - module.gate
        if conducts(module.fault, module.gate, charging) != state:
            at = edges[edge] if edge >= 0 else 0.0
            total, state = _file(toggles, total, j, at, 0.0, 0.0), 1 - state
    return total


@kernel
def block_all(modules: Records) -> None:
    """With every switch off, a positive current flows through each capacitor, and none leaves."""
    for j in range(len(modules)):
        module = modules[j]
        module.gate = module.edges = module.wrong_chance = module.clamp_a = module.extra_coulomb = (
            0.0
        )
        module.duty_variance = 0.0
        module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0
        module.inserted, module.due = 1.0, math.inf
