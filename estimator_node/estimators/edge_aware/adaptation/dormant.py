"""States that most converters do not need, and that sleep until the samples call for them.

Every free state costs accuracy. So these begin with a prior variance ε² too small to matter. That
still gathers the evidence: the samples' information is I = 1/P − 1/ε², and their score is x/P.
With its real prior σ², the state would have the variance 1/(I + 1/σ²), and the score times that
as its mean. If that mean is both significant and large, a measurement of negative variance swaps
the priors, just as if the state had been awake from the start.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import CURRENT_LAG, ESR_ERROR, STIFFENING
from estimator_node.kernels import Count, Record, kernel, record_type

PLACES = (ESR_ERROR, CURRENT_LAG, STIFFENING)

DORMANT = record_type(
    Count("next_check"),
    awake=len(PLACES),
    hidden=len(PLACES),  # times the square of a voltage's covariance with it: what it may hide
)


@kernel
def wake_if_needed(
    tuning: Record, dormant: Record, x: Floats, P: Covariance, asleep_variance: Floats, PH: Floats
) -> None:
    """Wake the state with the most evidence, if any has enough."""
    count, chosen, most = int(tuning.modules), -1, const.WAKING_DEVIATIONS**2
    for each in range(len(PLACES)):
        r = 3 * count + PLACES[each]
        awake_variance = asleep_variance[r] / tuning.asleep_share**2
        if dormant.awake[each]:
            covariance.add_own(P, r, const.AWAKE_WALK_SHARE**2 * awake_variance)
            continue
        own = covariance.variance(P, r)
        information, score = max(1 / own - 1 / asleep_variance[r], 1e-30), x[r] / own
        variance = 1 / (information + 1 / awake_variance)
        mean = score * variance
        excess = max(abs(mean) - const.DORMANT_MODEL_SHARE * math.sqrt(awake_variance), 0.0)
        dormant.hidden[each] = const.HIDDEN_REPORTED_SHARE * (excess**2 + variance) / own**2
        if PLACES[each] == CURRENT_LAG and tuning.current_lag_is_stated:
            continue
        if (
            score**2 / information > most
            and mean**2 > const.WAKING_SIZES[each] ** 2 * awake_variance
        ):
            chosen, most = each, score**2 / information
    if chosen >= 0:
        r = 3 * count + PLACES[chosen]
        dormant.awake[chosen], dormant.hidden[chosen] = 1, 0.0
        covariance.measure_state(
            x, P, PH, r, 0.0, asleep_variance[r] / (tuning.asleep_share**2 - 1)
        )


@kernel
def put_to_sleep(dormant: Record) -> None:
    """For when the filter has begun again from its prior."""
    for each in range(len(PLACES)):
        dormant.awake[each] = dormant.hidden[each] = 0.0


@kernel
def hidden_variance(dormant: Record, count: int, P: Covariance, j: int) -> float:
    """What the sleeping states may add to module j's voltage."""
    total = 0.0
    for each in range(len(PLACES)):
        total += dormant.hidden[each] * covariance.between(P, j, 3 * count + PLACES[each]) ** 2
    return max(total - const.HIDDEN_COVERED_SHARE * covariance.variance(P, j), 0.0)
