"""Notice that a module has really changed, and find out which.

The filter is accurate because it takes capacitances and leakages to be almost constant. When the
innovations say otherwise, it reopens them all. Faults come singly, so it then closes them again
one by one, least suspect first, and the evidence gathers on what remains.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import ELASTANCE, LEAKAGE
from estimator_node.estimators.records import Record, Records

SHAPES = 3
_REJECTIONS_OF_A_STEP = 8
_USUAL_RIPPLE = 0.05
_LEAST_LEAN = 0.001
"""Of the rated voltage. Less is put down to the model, however significant it is."""
_LEAN_DEVIATIONS = 6.5
_CHANGED_DEVIATIONS = 3.0
_SHARED_PART = 0.7
"""How much of a lean that all modules share is left out: the filter soon corrects that."""


@subkernel
def note_rejection(
    tuning: Record, arm: Record, modules: Records, P: Floats, innovation_v: float
) -> None:
    """If every recent sample that held some module was rejected, a voltage has really stepped."""
    stepped = False
    for j in range(len(modules)):
        modules[j].rejections += modules[j].inserted
        stepped |= modules[j].rejections >= _REJECTIONS_OF_A_STEP
    if stepped:
        arm.voltage_steps += 1
        for j in range(len(modules)):
            modules[j].rejections = 0
            P[j, j] += min(innovation_v**2, tuning.rated_v**2 / 4)


@subkernel
def innovations_lean(
    tuning: Record,
    arm: Record,
    modules: Records,
    x: Floats,
    leans: Floats,
    innovation_v: float,
    variance: float,
) -> bool:
    """Whether innovations, which should be white, follow a fault's shape while a module is in.

    A leak shows as a constant. A wrong capacitance follows the ripple or, where the clamps tie
    the module to its neighbours, the current. `leans` holds each score, and the score's variance.
    """
    count, share, mean_v, leaning = len(modules), 0.0, 0.0, False
    for j in range(count):
        modules[j].rejections *= 1 - modules[j].inserted
        share += modules[j].inserted / count
        mean_v += x[j] / count
    keep, ripple_v = tuning.lean_keep, mean_v - arm.level_v
    arm.level_v += max(1 - keep, 1 / arm.accepted) * ripple_v
    current = arm.end_a / math.sqrt(arm.current_squares + arm.current_variance)
    shapes = (1.0, ripple_v / (_USUAL_RIPPLE * tuning.rated_v), current)
    weight, least_v = 1 / variance, _LEAST_LEAN * tuning.rated_v
    for place in range(2 * count):
        j = place // 2
        # A module against the whole arm, or against its neighbours, whose gates are nearly its own.
        others = (modules[j - 1].inserted + modules[j + 1 - count].inserted) / 2
        apart = modules[j].inserted - (others if place % 2 else _SHARED_PART * share)
        for shape in range(SHAPES):
            part, lean = apart * shapes[shape], leans[place, shape]
            score = lean[0] = keep * lean[0] + part * weight * innovation_v
            spread = lean[1] = keep**2 * lean[1] + part**2 * weight
            # The lean itself is about score / (2·spread).
            if score**2 > _LEAN_DEVIATIONS**2 * spread and abs(score) > 2 * spread * least_v:
                leaning = True
    return leaning and arm.accepted > arm.next_reopening


@subkernel
def reopen(tuning: Record, arm: Record, x: Floats, P: Floats, former: Floats) -> None:
    """Doubt every capacitance and leakage. `former` keeps each one's value and variance."""
    count = former.shape[1] // 3
    arm.reopenings += 1
    arm.next_closing = arm.accepted + tuning.open_for
    arm.next_reopening = arm.accepted + tuning.quiet_for
    for j in range(count):
        P[j, j] += tuning.reopened_voltage
    for r in range(ELASTANCE * count, (LEAKAGE + 1) * count):
        former[0, r], former[1, r] = x[r], P[r, r]
        P[r, r] += tuning.reopened_elastance if r < LEAKAGE * count else tuning.reopened_leakage


@subkernel
def least_suspect(
    tuning: Record, arm: Record, x: Floats, P: Floats, former: Floats, PH: Floats
) -> int:
    """The open parameter that has moved least, or −1 if all have moved. `PH` takes its row of P."""
    least, chosen = _CHANGED_DEVIATIONS**2, -1
    for r in range(former.shape[1]):
        moved = (x[r] - former[0, r]) ** 2 / (P[r, r] + former[1, r])
        if former[1, r] > 0 and moved < least:
            least, chosen = moved, r
    arm.next_closing += tuning.closing_every
    if chosen >= 0:
        for c in range(len(x)):
            PH[c] = P[chosen, c]
    elif arm.accepted > arm.next_reopening:
        arm.next_closing = math.inf
    return chosen
