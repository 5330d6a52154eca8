"""The way out when the voltages are further off than P allows, so that readings are rejected.

A capacitor's voltage cannot step, so outliers are most likely the readings' fault, and P is opened
late and by little. If they keep coming, it is opened further each time.
"""

import math

from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel, record_type

STEPS = record_type(
    "opened_variance",  # the latest that each module was given, fading
    "off_for",  # readings in a row that were far too high, or minus those far too low
    "count",
)


@kernel
def note_reading(tuning: Record, steps: Record, modules: Records, worth: float) -> None:
    """A reading that fits vouches for the modules that it holds. A sharp one has `worth` 1."""
    steps.opened_variance *= 1 - worth * tuning.prompt_rate / 3
    for j in range(len(modules)):
        modules[j].outliers *= abs(modules[j].weight) < 0.5


@kernel
def note_outlier(
    tuning: Record,
    steps: Record,
    modules: Records,
    P: Covariance,
    seen: Record,
    innovation_v: float,
    worth: float,
) -> None:
    """With no sure sign the arm may float, or be in dead time, so such an outlier counts little."""
    stepped, worth = False, max(min(4 * worth, 1.0) * (not seen.unsigned), 1 / tuning.step_after)
    for j in range(len(modules)):
        modules[j].outliers += worth * (abs(modules[j].weight) > 0.5)
        stepped |= modules[j].outliers >= tuning.step_after
    if not stepped:
        return
    most = max(4 * steps.opened_variance, (const.FIRST_STEP_SHARE * tuning.rated_v) ** 2)
    variance = min(innovation_v**2, most, (3 * const.FIRST_STEP_SHARE * tuning.rated_v) ** 2)
    steps.opened_variance, steps.count = max(steps.opened_variance, variance), steps.count + 1
    shared_v = min(abs(innovation_v) / max(abs(seen.inserted), 1.0), 4 * math.sqrt(most))
    covariance.add_shared(P, 0, len(modules), shared_v**2)
    for j in range(len(modules)):
        modules[j].outliers = 0
        covariance.add_own(P, j, variance)


@kernel
def note_level(
    tuning: Record, steps: Record, P: Covariance, seen: Record, innovation_v: float
) -> None:
    """If reading after reading is far off to one side, all voltages are, whatever R says."""
    if abs(seen.inserted) < 0.5:
        return
    error_v = innovation_v / seen.inserted
    side = math.copysign(1.0, error_v) * (abs(error_v) > const.FIRST_STEP_SHARE * tuning.rated_v)
    steps.off_for = steps.off_for + side if side and side * steps.off_for >= 0 else 0.0
    if abs(steps.off_for) >= 4 * tuning.step_after:
        steps.off_for = 0
        covariance.add_shared(P, 0, int(tuning.modules), min(error_v**2, tuning.rated_v**2))
