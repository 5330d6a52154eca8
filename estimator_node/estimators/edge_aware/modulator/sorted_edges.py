"""When each module's gate changed, where a controller picks the modules.

Held gates change only at the controller's step. Under level-shifted carriers the comparators say
when the count of inserted modules changed, and the gates must say which module it was.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.modulator.carrier import is_locked
from estimator_node.estimators.edge_aware.modulator.edges import (
    find_crossings,
    fit_duty,
    modulated_blur,
    place_midway,
)
from estimator_node.estimators.edge_aware.modulator.polarity import inserted_share
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import Gates
from estimator_node.kernels import Record, Records, kernel


@kernel
def find_sorted(
    tuning: Record,
    modulator: Record,
    comparators: Records,
    modules: Records,
    x: Floats,
    gates: Gates,
    duty: Floats,
    arm_a: float,
    edges: Floats,
    steps: Records,
) -> None:
    """`steps` is room for the changes of the count."""
    count, whole = len(modules), True
    modulator.guessed = 0
    for j in range(count):
        modules[j].edges = modules[j].duty_variance = 0.0
        whole &= gates[j] >= 0
        if not inserted_share(modules[j], gates[j], duty, j) >= 0:
            modulator.guessed = 1
    pulsed = tuning.turns_per_sample > 0
    if pulsed and whole and is_locked(modulator):
        total = _count_steps(tuning, modulator, comparators, modules, edges[count], steps)
        charging_a = comparators[0].polarity * arm_a
        _share_out(tuning, modulator, modules, x, gates, charging_a, edges, steps[:total])
    else:
        modulator.swap_seen = 0
    for j in range(count):
        module = modules[j]
        share = inserted_share(module, gates[j], duty, j)
        if share >= 0:
            module.extra_coulomb = modulator.pulse_coulomb = 0.0
            fit_duty(tuning, module, gates[j], share, edges[j])
        elif gates[j] < 0:  # it is as likely to be in as any other, and may stay so for a while
            likely = min(max(modulator.end, -tuning.full_bridges), 1.0)
            module.extra_coulomb = (likely - module.inserted) * arm_a * tuning.period_s
            module.duty_variance = 1.0
        elif not pulsed:
            module.edges, edges[j, 0] = 1.0 if gates[j] != module.gate else 0.0, tuning.change_at
            module.blur = tuning.duty_blur
        elif not (whole and is_locked(modulator)):
            place_midway(tuning, module, gates[j], edges[j])


@kernel
def _count_steps(
    tuning: Record,
    modulator: Record,
    comparators: Records,
    modules: Records,
    crossings: Floats,
    steps: Records,
) -> int:
    """List the count's changes in order."""
    inserted, total = 0.0, 0
    for j in range(len(modules)):
        inserted += modules[j].gate
    for rank in range(len(comparators)):
        comparator = comparators[rank]
        comparator.gate = 1.0 if rank < inserted else 0.0
        change = 1 - 2 * comparator.gate
        for each in range(find_crossings(tuning, modulator, comparator, crossings)):
            place, total = total, total + 1
            while place > 0 and steps[place - 1].at > crossings[each]:
                steps[place].at, steps[place].change = steps[place - 1].at, steps[place - 1].change
                place -= 1
            steps[place].at, steps[place].change, change = crossings[each], change, -change
    return total


@kernel
def _share_out(
    tuning: Record,
    modulator: Record,
    modules: Records,
    x: Floats,
    gates: Gates,
    arm_a: float,
    edges: Floats,
    steps: Records,
) -> None:
    """Give each change of the count to a module.

    Those before the controller's step are followed forward from the last gates, and those after
    it backward from the new ones. What then still differs was sorted, at the step.
    """
    count, rose, fell = len(modules), False, False
    for j in range(count):
        module = modules[j]
        module.blur = modulated_blur(tuning, modulator)
        module.duty_variance = const.MISSED_PULSE_VARIANCE
        module.will_be_inserted = gates[j]  # as the backward walk has left it
        rose |= gates[j] > module.gate
        fell |= gates[j] < module.gate
    swapped, early = rose and fell, 0
    resorted = _sorting_is_due(modulator, swapped)
    if resorted:
        _settle_pulse(tuning, modulator, modules, -1, arm_a)
    while early < len(steps) and steps[early].at < tuning.change_at:
        j = _pick(modulator, modules, steps[early].change, False, resorted)
        if j >= 0:
            _add_edge(modules[j], edges[j], steps[early].at)
        early += 1
    if resorted:
        modulator.pulse_module = -1
    last_module = -1
    for each in range(len(steps) - 1, early - 1, -1):
        at, change = steps[each].at, steps[each].change
        if at == tuning.change_at:  # the reference stepped, along with the sorting
            continue
        j = _pick(modulator, modules, change, True, resorted)
        if j < 0:
            _settle_pulse(tuning, modulator, modules, -1, arm_a)
            since = steps[each - 1].at if each > early else tuning.change_at
            coulomb = -change * (at - since) * arm_a * tuning.period_s
            j = _guess(tuning, modulator, modules, x, change, coulomb, swapped)
        elif not resorted:
            _settle_pulse(tuning, modulator, modules, j, arm_a)
            last_module = j if last_module < 0 else last_module
        if j >= 0:
            modulator.pulse_module = j
            modules[j].will_be_inserted -= change
            _add_edge(modules[j], edges[j], at)
    if last_module >= 0 or resorted:
        modulator.pulse_module = last_module
    for j in range(count):
        if (modules[j].gate + modules[j].edges) % 2 != gates[j]:
            _add_edge(modules[j], edges[j], tuning.change_at)


@kernel
def _sorting_is_due(modulator: Record, swapped: bool) -> bool:
    """A sorting may swap no gates that the samples show, so its rhythm is learnt where it does."""
    modulator.since_swap += 1
    period, gap = int(modulator.sort_period), int(modulator.since_swap)
    if swapped:
        period = math.gcd(period, gap) if modulator.swap_seen else period
        modulator.sort_period, modulator.since_swap, modulator.swap_seen = period, 0, 1
    due = swapped or bool(modulator.swap_seen and period > 0 and gap % period == 0)
    if due:
        modulator.swap_share += (swapped - modulator.swap_share) / const.SWAP_MEMORY_SORTINGS
    return due


@kernel
def _pick(modulator: Record, modules: Records, change: float, back: bool, resorted: bool) -> int:
    """The module that made this change, or −1 if the gates leave that open."""
    able_if, known, differing = 1.0 if (change > 0) == back else 0.0, -1, -1
    for j in range(len(modules)):
        module = modules[j]
        forward = (module.gate + module.edges) % 2 if not back else module.gate
        if (module.will_be_inserted if back else forward) == able_if:
            if not resorted and forward != module.will_be_inserted:
                # Of two that changed, the one that last made the pulse was the earlier.
                if (j == modulator.pulse_module) != back:
                    return j
                differing = j
            if j == modulator.pulse_module:
                known = j
    return differing if differing >= 0 else known


@kernel
def _guess(
    tuning: Record,
    modulator: Record,
    modules: Records,
    x: Floats,
    change: float,
    coulomb: float,
    swapped: bool,
) -> int:
    """Spread a pulse's charge over the modules that may have made it, and return the likeliest.

    Sorting gives the pulse to the module that lies between those inserted and those bypassed.
    """
    able_if, total, likeliest = 1.0 if change > 0 else 0.0, 0.0, -1
    per_v = (-1.0 if coulomb > 0 else 1.0) / (const.SORTING_SCATTER_SHARE * tuning.rated_v)
    for j in range(len(modules)):
        able = modules[j].will_be_inserted == able_if
        if able and (likeliest < 0 or per_v * x[j] > per_v * x[likeliest]):
            likeliest = j
    if likeliest < 0:
        return -1
    for j in range(len(modules)):
        able = modules[j].will_be_inserted == able_if
        odds = max(math.exp(per_v * (x[j] - x[likeliest])), const.LEAST_PULSE_ODDS)
        if not swapped and modules[j].gate != modules[j].will_be_inserted:
            # The gates look just as they would if the sorting had changed nothing.
            odds += 1 / max(modulator.swap_share, const.LEAST_PULSE_ODDS**2) - 1
        modules[j].pulse_chance = odds if able else 0.0
        total += modules[j].pulse_chance
    for j in range(len(modules)):
        modules[j].pulse_chance /= total
        modules[j].extra_coulomb += coulomb * (modules[j].pulse_chance - (j == likeliest))
    modulator.pulse_coulomb = coulomb
    return likeliest


@kernel
def _settle_pulse(
    tuning: Record, modulator: Record, modules: Records, owner: int, arm_a: float
) -> None:
    """The module that makes the next pulse made the last one, unless they were sorted since."""
    if modulator.pulse_coulomb == 0:
        return
    owned = owner >= 0 and modules[owner].pulse_chance > 0
    share = min(abs(modulator.pulse_coulomb) / (abs(arm_a) * tuning.period_s + 1e-30), 1.0)
    for j in range(len(modules)):
        module = modules[j]
        if owned:
            module.extra_coulomb += modulator.pulse_coulomb * ((j == owner) - module.pulse_chance)
        else:
            module.duty_variance += module.pulse_chance * (1 - module.pulse_chance) * share**2
    modulator.pulse_coulomb = 0.0


@kernel
def _add_edge(module: Record, edges: Floats, at: float) -> None:
    place = int(module.edges)
    if place == len(edges):  # a whole pulse gives way, so that the gate still ends rightly
        place -= 2
    module.edges = place + 1
    while place > 0 and edges[place - 1] > at:
        edges[place], place = edges[place - 1], place - 1
    edges[place] = at
