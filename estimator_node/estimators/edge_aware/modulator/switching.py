"""From the gates' edges to the instants at which modules really go in or out."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import SwitchFault
from estimator_node.estimators.edge_aware.inputs.current import sign_is_sure
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel

FaultCode = int | float
"""A `SwitchFault`'s value. A record holds it as a float, and an int is quicker to compare."""


@kernel
def conducts(fault: FaultCode, level: float, charging: bool, exposed: float) -> float:
    """The level that a module with this fault has, out of dead time.

    `exposed` is whether its level 0 needs the open switch. A half bridge's needs the lower one. A
    full bridge has two ways to level 0, and the levels do not say which it takes.
    """
    if fault == SwitchFault.SHORTED.value:
        return 0.0
    if fault == SwitchFault.UPPER_OPEN.value and not charging:
        return min(level, 0.0) - exposed * (1 - abs(level))
    if fault == SwitchFault.LOWER_OPEN.value and charging:
        return max(level, 0.0) + exposed * (1 - abs(level))
    return level


@kernel
def least_level(tuning: Record, fault: FaultCode, level: float, charging: bool) -> float:
    """Of what `conducts` may give."""
    exposed = (fault == SwitchFault.LOWER_OPEN.value) != (tuning.full_bridges > 0)
    return conducts(fault, level, charging, float(exposed))


@kernel
def most_level(fault: FaultCode, level: float, charging: bool) -> float:
    return conducts(fault, level, charging, float(fault == SwitchFault.LOWER_OPEN.value))


@kernel
def _file(
    toggles: Records, count: int, j: int, at: float, change: float, sooner: float, later: float
) -> int:
    toggle = toggles[count]
    toggle.at, toggle.module, toggle.change = at, j, change
    toggle.sooner, toggle.later = sooner, later
    return count + 1


@kernel
def sort_toggles(toggles: Records) -> None:
    """Put them in order of time. There are few, so each is moved back to its place."""
    for each in range(1, len(toggles)):
        toggle, place = toggles[each], each
        at, j, change = toggle.at, int(toggle.module), toggle.change
        sooner, later = toggle.sooner, toggle.later
        while place > 0 and toggles[place - 1].at > at:
            moved = toggles[place - 1]
            _file(
                toggles, place, int(moved.module), moved.at, moved.change, moved.sooner, moved.later
            )
            place -= 1
        _file(toggles, place, j, at, change, sooner, later)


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
            total = _toggle_failed(tuning, current, module, j, edges[j], toggles, total)
            continue
        level = module.gate * module.polarity
        if not module.due < math.inf:  # out of dead time, a module is what its gate says
            module.inserted, module.due = level, math.inf
        state = module.inserted
        for edge in range(int(module.edges)):
            at = edges[j, edge]
            if module.due <= at:
                total, state = _file(toggles, total, j, module.due, level - state, own, own), level
            level = _pass_edge(module)
            module.due = math.inf
            if level == state:  # a pulse shorter than the dead time
                continue
            # In dead time the diodes decide: a positive current gives the higher level.
            current_a = current.start_a + at * (current.end_a - current.start_a)
            least_a = max(abs(current_a) - tuning.ripple_a, 0.0)  # edges fall on the ripple's peaks
            unsure = 0.0 if sign_is_sure(current, least_a) else dead
            if (current_a > 0) != (level > state):
                module.due, own = at + dead, reach + const.EDGE_REACH_DEVIATIONS * unsure
            else:  # the sampled gates show that it was within the interval
                later = min(reach, 1 - at) + const.EDGE_REACH_DEVIATIONS * unsure
                total, state = _file(toggles, total, j, at, level - state, reach, later), level
            if unsure and at + dead + reach > 1:
                wrong_chance = min(0.5, dead / module.blur)
            elif module.due < math.inf and abs(module.due - 1) < reach:
                # The parabola is close to a Gaussian's tail, out to `const.EDGE_REACH_DEVIATIONS`.
                wrong_chance = min(0.5 * (1 - abs(module.due - 1) / reach) ** 2, dead / module.blur)
        if module.due <= 1:
            later = min(own, 1 + dead - module.due)
            total = _file(toggles, total, j, module.due, level - state, own, later)
            module.due = math.inf
        module.due, module.wrong_chance = module.due - 1, wrong_chance
    return total


@kernel
def _pass_edge(module: Record) -> float:
    """Carry out one edge of the gate, and return the level that it then commands."""
    module.gate = 1 - module.gate
    if module.gate:
        module.polarity = module.next_polarity
    return float(module.gate * module.polarity)


@kernel
def _toggle_failed(
    tuning: Record,
    current: Record,
    module: Record,
    j: int,
    edges: Floats,
    toggles: Records,
    total: int,
) -> int:
    charging, state = current.start_a + current.end_a > 0, module.inserted
    module.due, module.wrong_chance = math.inf, 0.0
    module.duty_variance += const.FAILED_DUTY_VARIANCE
    if most_level(module.fault, 1.0, charging) == least_level(tuning, module.fault, 0.0, charging):
        # Its gate now changes nothing, so neither does a doubt about the gate.
        module.extra_coulomb = module.duty_variance = 0.0
        module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0
    level = module.gate * module.polarity
    for edge in range(-1, int(module.edges)):
        if edge >= 0:
            level = _pass_edge(module)
        change = conducts(module.fault, level, charging, module.exposed) - state
        if change:
            at = edges[edge] if edge >= 0 else 0.0
            total, state = _file(toggles, total, j, at, change, 0.0, 0.0), state + change
    return total


@kernel
def stop_all(modules: Records, edges: Floats) -> None:
    """The modulator has stopped. A gate that was still on went off anywhere in the interval."""
    for j in range(len(modules)):
        module = modules[j]
        module.edges, edges[j, 0], module.blur = module.gate, 0.5, const.UNPLACED_EDGE_STD
        module.duty_variance, module.extra_coulomb = module.gate * module.blur**2, 0.0
        module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0


@kernel
def block_all(modules: Records, direction: float, freewheels: bool) -> None:
    """With every switch off, a current in this direction flows through each capacitor.

    One that `freewheels` bypasses them all, and only then can the clamps conduct.
    """
    for j in range(len(modules)):
        module = modules[j]
        module.gate = module.edges = module.wrong_chance = 0.0
        module.clamp_a *= freewheels
        module.duty_variance = module.extra_coulomb = 0.0
        module.duty_per_index = module.duty_per_angle = module.duty_per_level = 0.0
        module.inserted, module.polarity = 0.0 if freewheels else direction, direction
        module.due = math.inf
