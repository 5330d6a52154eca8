"""Notice that a module has really changed, and find out which.

The filter is accurate because it takes capacitances and leakages to be almost constant. When the
innovations say otherwise, it reopens them all. Faults come singly, so it then closes them again
one by one, least suspect first, and the evidence gathers on what remains.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import ELASTANCE, LEAKAGE
from estimator_node.kernels import Count, Record, Records, kernel, record_type

SHAPES = 3

CHANGES = record_type(
    Count("accepted"),
    Count("learning_since"),
    "level_v",  # the modules' mean voltage, less its ripple
    Count("next_closing"),  # counted in accepted samples
    Count("next_reopening"),
    "reopenings",
)
FORMER_VALUE, FORMER_VARIANCE = range(2)
"""The rows of `former`: each parameter before it was reopened. A closed one has no variance."""


@kernel
def innovations_are_biased(
    tuning: Record,
    changes: Record,
    current: Record,
    modules: Records,
    x: Floats,
    biases: Floats,
    apart: Floats,
    innovation_v: float,
    variance: float,
    model_error_v: float,
    sensors: Records,
) -> bool:
    """Whether innovations, which should be white, follow a fault's shape while a module is in.

    A leak shows as a constant. A wrong capacitance follows the ripple or, where the clamps tie
    the module to its neighbours, the current. For each shape, `biases` holds a row of scores and
    one of their variances. `apart` is room for one such row. If there are several `sensors`,
    each one's own innovation takes the place of the arm's.
    """
    count, mean_v, biased = len(modules), 0.0, False
    for j in range(count):
        mean_v += x[j]
    mean_v /= count
    changes.accepted += 1
    keep, ripple_v = tuning.bias_keep, mean_v - changes.level_v
    changes.level_v += max(1 - keep, 1 / changes.accepted) * ripple_v
    current_share = current.end_a / math.sqrt(current.squares + current.variance)
    shapes = (1.0, ripple_v / (const.USUAL_RIPPLE_SHARE * tuning.rated_v), current_share)
    least_v = max(const.LEAST_BIAS_SHARE * tuning.rated_v, model_error_v)
    for sensor in range(len(sensors)):
        seen = sensors[sensor]
        first, end, weight = 0, count, 1 / variance
        if len(sensors) > 1:
            first, end = int(seen.first), int(seen.end)
            weight, gate_v = 1 / seen.variance, const.GATE_DEVIATIONS * math.sqrt(seen.variance)
            innovation_v = min(max(seen.innovation_v, -gate_v), gate_v)
        _set_apart(modules, first, end, apart)
        for shape in range(SHAPES):
            scores, spreads, scale = biases[shape, 0], biases[shape, 1], shapes[shape]
            for half in range(2):
                for place in range(half * count + first, half * count + end):
                    part = apart[place] * scale
                    score = scores[place] = keep * scores[place] + part * weight * innovation_v
                    spread = spreads[place] = keep**2 * spreads[place] + part**2 * weight
                    if score**2 > const.BIAS_DEVIATIONS**2 * spread:
                        # The bias itself is about score / (2·spread).
                        biased |= abs(score) > 2 * spread * least_v
    return biased and changes.accepted > changes.next_reopening


@kernel
def _set_apart(modules: Records, first: int, end: int, apart: Floats) -> None:
    """Each module against all under its sensor, and against its neighbours, which switch alike."""
    count, share = len(modules), 0.0
    for j in range(first, end):
        share += modules[j].weight
    share /= end - first
    for j in range(first, end):
        apart[j] = modules[j].weight - const.SHARED_BIAS_SHARE * share
        neighbours = (modules[j - 1].weight + modules[j + 1 - count].weight) / 2
        apart[count + j] = modules[j].weight - neighbours


@kernel
def begin_again(tuning: Record, changes: Record, former: Floats) -> None:
    """For when every parameter has been given its prior variance back."""
    changes.learning_since = changes.accepted
    changes.next_closing, changes.next_reopening = math.inf, changes.accepted + tuning.open_for
    for r in range(former.shape[1]):
        former[FORMER_VARIANCE, r] = 0.0


@kernel
def reopen(tuning: Record, changes: Record, x: Floats, P: Covariance, former: Floats) -> None:
    """Doubt every capacitance and leakage. `former` keeps each one's value and variance."""
    count = former.shape[1] // 3
    changes.reopenings += 1
    changes.next_closing = changes.accepted + tuning.open_for
    changes.next_reopening = changes.accepted + tuning.quiet_for
    for j in range(count):
        covariance.add_own(P, j, tuning.reopened_voltage)
    for r in range(ELASTANCE * count, (LEAKAGE + 1) * count):
        former[FORMER_VALUE, r], former[FORMER_VARIANCE, r] = x[r], covariance.variance(P, r)
        added = tuning.reopened_elastance if r < LEAKAGE * count else tuning.reopened_leakage
        covariance.add_own(P, r, added)


@kernel
def close_least_suspect(
    tuning: Record, changes: Record, x: Floats, P: Covariance, former: Floats, PH: Floats
) -> None:
    """Give the reopened parameter that has moved least its former value back, as a measurement."""
    former_value, former_variance = former[FORMER_VALUE], former[FORMER_VARIANCE]
    least, chosen = const.TELLING_DEVIATIONS**2, -1
    for r in range(len(former_value)):
        moved = (x[r] - former_value[r]) ** 2 / (covariance.variance(P, r) + former_variance[r])
        if former_variance[r] > 0 and moved < least:
            least, chosen = moved, r
    changes.next_closing += tuning.closing_every
    if chosen >= 0:
        covariance.measure_state(x, P, PH, chosen, former_value[chosen], former_variance[chosen])
        former_variance[chosen] = 0.0
    elif changes.accepted > changes.next_reopening:
        changes.next_closing = math.inf


@kernel
def bound_gained_capacitances(x: Floats, count: int) -> None:
    """No capacitor grows. Under sorting a leak holds a voltage as level as a large one does."""
    elastances, mean = x[ELASTANCE * count : LEAKAGE * count], 0.0
    for j in range(count):
        mean += elastances[j] / count
    for j in range(count):
        elastances[j] = max(
            elastances[j], mean * (1 - const.TELLING_DEVIATIONS * const.ELASTANCE_PRIOR_STD)
        )
