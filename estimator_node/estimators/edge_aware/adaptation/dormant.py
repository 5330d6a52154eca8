"""States that most converters do not need, and that sleep until the samples call for them.

Every free state costs accuracy. So these begin with a prior variance ε² too small to matter. That
still gathers the evidence: the samples' information is I = 1/P − 1/ε², and their score is x/P.
With its real prior σ², the state would have the variance 1/(I + 1/σ²), and the score times that
as its mean. If that mean is both significant and large, a measurement of negative variance swaps
the priors, just as if the state had been awake from the start.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.covariance import measure_state
from estimator_node.estimators.edge_aware.setup.states import CURRENT_LAG, ESR_ERROR, STIFFENING
from estimator_node.kernels import Count, Record, kernel, record_type

PLACES = (ESR_ERROR, CURRENT_LAG, STIFFENING)
CHECKS_PER_CYCLE = 2
_SIGNIFICANT = 4.0
"""In standard deviations."""
_LARGE = (4.0, 0.7, 0.7)
"""Of σ. Small faults of the model pass for an ESR, so that is only reported unless it is gross."""
_SLIGHT = 0.2
"""Of σ. This much of a mean is put down to the model, and not reported."""
_WANDER_PER_CHECK = 1e-3
"""Of σ, once awake."""
_REPORTED_SHARE = 0.5
"""Of the error that a sleeping state may hide."""
_COVERED_SHARE = 0.3
"""Of a voltage's variance: how much of such errors its process noise already allows for."""

DORMANT = record_type(
    Count("next_check"),
    awake=len(PLACES),
    hidden=len(PLACES),  # times the square of a voltage's covariance with it: what it may hide
)


@kernel
def wake_if_needed(
    tuning: Record, dormant: Record, x: Floats, P: Floats, asleep_variance: Floats, PH: Floats
) -> None:
    """Wake the state with the most evidence, if any has enough."""
    count, chosen, most = int(tuning.modules), -1, _SIGNIFICANT**2
    for each in range(len(PLACES)):
        r = 3 * count + PLACES[each]
        awake_variance = asleep_variance[r] / tuning.asleep_share**2
        if dormant.awake[each]:
            P[r, r] += _WANDER_PER_CHECK**2 * awake_variance
            continue
        information, score = max(1 / P[r, r] - 1 / asleep_variance[r], 1e-30), x[r] / P[r, r]
        variance = 1 / (information + 1 / awake_variance)
        mean = score * variance
        excess = max(abs(mean) - _SLIGHT * math.sqrt(awake_variance), 0.0)
        dormant.hidden[each] = _REPORTED_SHARE * (excess**2 + variance) / P[r, r] ** 2
        if PLACES[each] == CURRENT_LAG and tuning.current_lag_is_stated:
            continue
        if score**2 / information > most and mean**2 > _LARGE[each] ** 2 * awake_variance:
            chosen, most = each, score**2 / information
    if chosen >= 0:
        r = 3 * count + PLACES[chosen]
        dormant.awake[chosen], dormant.hidden[chosen] = 1, 0.0
        measure_state(x, P, PH, r, 0.0, asleep_variance[r] / (tuning.asleep_share**2 - 1))


@kernel
def put_to_sleep(dormant: Record) -> None:
    """For when the filter has begun again from its prior."""
    for each in range(len(PLACES)):
        dormant.awake[each] = dormant.hidden[each] = 0.0


@kernel
def hidden_variance(dormant: Record, count: int, P: Floats, j: int) -> float:
    """What the sleeping states may add to module j's voltage."""
    total = 0.0
    for each in range(len(PLACES)):
        total += dormant.hidden[each] * P[j, 3 * count + PLACES[each]] ** 2
    return max(total - _COVERED_SHARE * float(P[j, j]), 0.0)
