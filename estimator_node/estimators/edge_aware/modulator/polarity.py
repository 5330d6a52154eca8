"""The direction in which each module is inserted. Only a full bridge's can be −1.

A full bridge's left side is on while its reference r exceeds a triangle u from −1 to 1, and its
right side while −r does. So its level is sign(r) while |r| > |u|, and 0 otherwise. That is a half
bridge's gate, for the reference |r| and a carrier |u| of twice the frequency, times a polarity.
Level-shifted carriers compare |r| too. So edges are found alike for both kinds of module.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.modulator.reference import compared
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import Gates
from estimator_node.kernels import Record, Records, kernel


@kernel
def net_level(gates: Gates, levels: Floats) -> float:
    """The sum of the levels that are not lost."""
    net = 0.0
    for j in range(len(gates)):
        if gates[j] > 0:
            net += -1.0 if len(levels) > 0 and levels[j] < 0 else 1.0
    return net


@kernel
def take_polarities(
    tuning: Record,
    modulator: Record,
    comparators: Records,
    modules: Records,
    levels: Floats,
    duty: Floats,
    net: float,
) -> None:
    """A level or a duty says the direction. Where both are zero or lost, the reference does."""
    for j in range(len(modules)):
        comparator, level = comparators[j], levels[j] if abs(levels[j]) > 0 else 0.0
        shown = level if tuning.phase_shifted else net
        comparator.polarity = math.copysign(1.0, shown or compared(tuning, modulator, comparator))
        if not level and len(duty) > 0 and abs(duty[j]) > const.DUTY_ROUNDING:
            level = duty[j]
        modules[j].next_polarity = math.copysign(1.0, level or comparator.polarity)


@kernel
def inserted_share(module: Record, gate: int, duty: Floats, j: int) -> float:
    """For how much of the interval module j's duty says that it was in, or NaN if it does not."""
    if len(duty) == 0 or gate < 0 or (module.gate and module.polarity != module.next_polarity):
        return math.nan
    share = module.next_polarity * duty[j]
    return float(share if 0 <= share <= 1 else math.nan)


@kernel
def add_reversals(tuning: Record, modules: Records, duty: Floats, edges: Floats) -> None:
    """A module that has changed direction, and was not seen to go out, went out and in at once."""
    for j in range(len(modules)):
        module = modules[j]
        if not module.gate or module.edges or module.polarity == module.next_polarity:
            continue
        at = tuning.change_at
        if len(duty) > 0 and abs(duty[j]) <= 1:
            at = (1 + module.polarity * duty[j]) / 2
        elif not tuning.digital and tuning.turns_per_sample > 0:
            at, module.blur = 0.5, const.UNPLACED_EDGE_STD
            module.duty_variance += (2 * const.UNPLACED_EDGE_STD) ** 2
        edges[j, 0], edges[j, 1], module.edges = at, at, 2
