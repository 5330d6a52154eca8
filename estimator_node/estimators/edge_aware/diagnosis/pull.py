"""Notice that the readings keep pulling an estimate one way.

A filter absorbs an error of its model before the innovations show it. Its corrections do show it.
While the model is right they are white, so the square of their sum is about the sum of their
squares. What the sum has beyond that is an error that P does not know of, and σ gains it.
"""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel


@kernel
def note_prediction(modules: Records, x: Floats) -> None:
    for j in range(len(modules)):
        modules[j].predicted_v = x[j]


@kernel
def note_corrections(tuning: Record, trust: Record, modules: Records, x: Floats) -> None:
    """Take those since the last prediction. A leap, as at the start, would hide all that follow."""
    # Only sharp readings can show that an error has gone.
    keep = 1 - tuning.memory_rate * (1 - trust.edge_share) * (1 - trust.unsure_sign)
    most, leap_v = 0.0, const.LEAP_SHARE * tuning.rated_v
    for j in range(len(modules)):
        module = modules[j]
        correction_v = min(max(x[j] - module.predicted_v, -leap_v), leap_v)
        module.pulled_v = keep * module.pulled_v + correction_v
        module.pulled_variance = keep * keep * module.pulled_variance + correction_v**2
        excess = module.pulled_v**2 - const.TELLING_DEVIATIONS**2 * module.pulled_variance
        most = max(most, excess)
    trust.pull_variance = max(keep * trust.pull_variance, const.MISFIT_SHARE**2 * most)
