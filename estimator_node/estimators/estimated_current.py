"""The results of an estimator that finds the arm current too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.base import ArmEstimates, ArmSamples, Floats


@dataclass(frozen=True, kw_only=True)
class EstimatesWithCurrent(ArmEstimates):
    """They need no current sensor."""

    current_a: Floats
    """Shape (samples,)."""


def estimated_currents_a(by_arm: Sequence[ArmEstimates]) -> list[Floats]:
    """Empty for an estimator that finds none."""
    return [each.current_a for each in by_arm if isinstance(each, EstimatesWithCurrent)]


def with_estimated_current(samples: ArmSamples, estimates: ArmEstimates) -> ArmSamples:
    """For protection and the balancer: an estimated current stands in where none is measured."""
    if not isinstance(estimates, EstimatesWithCurrent):
        return samples
    return replace(
        samples, i_arm=np.where(np.isfinite(samples.i_arm), samples.i_arm, estimates.current_a)
    )
