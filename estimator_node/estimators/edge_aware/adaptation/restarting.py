"""Give states their prior back: at the start, and when what was learnt no longer holds."""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import ELASTANCE, FIRST, LEAKAGE, VARIANCE
from estimator_node.kernels import Record, Records, kernel


@kernel
def forget_voltages(tuning: Record, P: Covariance, prior: Floats) -> None:
    """Their values are kept, but they could be at any level."""
    count = int(tuning.modules)
    covariance.reset(P, 0, count, prior[VARIANCE])
    covariance.add_shared(P, 0, count, (const.UNKNOWN_LEVEL_SHARE * tuning.rated_v) ** 2)


@kernel
def forget_parameters(tuning: Record, x: Floats, P: Covariance, prior: Floats) -> None:
    """All states but the voltages."""
    count = int(tuning.modules)
    covariance.reset(P, count, len(x), prior[VARIANCE])
    covariance.add_shared(P, ELASTANCE * count, LEAKAGE * count, const.BATCH_ELASTANCE_STD**2)
    for r in range(count, len(x)):
        x[r] = prior[FIRST, r]


@kernel
def keep_physical(
    tuning: Record, modules: Records, x: Floats, P: Covariance, prior: Floats, clamp_a: float
) -> bool:
    """Bound the state. If nonsense has broken it, begin again and return false.

    A diode keeps a capacitor from reversing. And a module cannot charge itself, beyond making up
    for what the model's clamps take, which is `clamp_a`.
    """
    count, sound, most_v = len(modules), True, const.MOST_VOLTAGE_SHARE * tuning.rated_v
    least_v = -tuning.junction_v - const.MODEL_ERROR_SHARE * tuning.rated_v
    for j in range(count):
        sound &= abs(x[j]) < most_v and covariance.variance(P, j) < most_v**2
        if x[j] < least_v:
            x[j] = least_v
            # No parameter has a part in that voltage. But a mere guess stays a guess.
            if covariance.variance(P, j) < prior[VARIANCE, j]:
                covariance.reset(P, j, j + 1, prior[VARIANCE])
        r = ELASTANCE * count + j
        x[r] = min(max(x[r], const.LEAST_ELASTANCE), const.MOST_ELASTANCE)
        x[r + count] = max(x[r + count], -clamp_a - 2 * tuning.usual_leakage_a)
    for r in range(len(x)):
        if not covariance.variance(P, r) > 0:
            sound = False
    if not sound:
        for j in range(count):
            x[j], modules[j].clamp_a = prior[FIRST, j], 0.0
        forget_voltages(tuning, P, prior)
        forget_parameters(tuning, x, P, prior)
    return sound
