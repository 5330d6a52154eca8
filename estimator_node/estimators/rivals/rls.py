"""Exponentially weighted recursive least squares on v_arm = Sᵀ·V."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import correct, option, take_innovation
from estimator_node.estimators.rivals.common import (
    Rival,
    outlier_bound_v,
    reading_noise_v,
    ripple_step_v,
    tempered,
)
from estimator_node.kernels import kernel

_LARGEST_P = 10.0
"""P₀, and the bound on P: it would grow for ever in directions that the gates do not excite."""
_MEMORY_CYCLES = 2
"""The gates tell modules apart too slowly for their differences to follow the ripple."""
_MEAN_STEP_SHARE = 0.5


class Rls(Rival):
    """A sample k steps old has the weight `forgetting`ᵏ. It has no model of the arm.

    That alone takes the ripple, which all modules share, for differences between them. So
    P += `mean_forgetting`·1·1ᵀ lets their mean move quickly. It is 0 if only `forgetting` is given.
    """

    def __init__(
        self,
        setup: ArmSetup,
        forgetting: float | None = None,
        mean_forgetting: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        default = math.exp(-setup.modulation.output_hz / (_MEMORY_CYCLES * setup.sample_hz))
        self._forgetting = option("forgetting", forgetting, default, below=1)
        ratio = _MEAN_STEP_SHARE * ripple_step_v(setup) / reading_noise_v(setup)
        quick = ratio**2 if forgetting is None else 0.0
        self._mean_forgetting = option("mean_forgetting", mean_forgetting, quick, zero=True)
        self._outlier_v = outlier_bound_v(setup, outlier_v)
        self._covariance = np.eye(setup.converter.modules) * _LARGEST_P

    def update(self, samples: ArmSamples) -> ArmEstimates:
        constants = self._forgetting, self._mean_forgetting, self._outlier_v
        return self._run(_regress, samples, self._covariance, *constants, self._scratch)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {"covariance": self._covariance}


@kernel
def _regress(
    P: Floats,
    forgetting: float,
    mean_forgetting: float,
    outlier_v: float,
    scratch: Floats,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        # P ← P/λ, and then a Kalman correction with R = 1, is the usual recursion rearranged.
        trace = 0.0
        for j in range(len(x)):
            trace += P[j, j]
        growth = min(1 / forgetting, _LARGEST_P * len(x) / trace)
        for j in range(len(x)):
            for column in range(len(x)):
                P[j, column] = P[j, column] * growth + mean_forgetting
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            correct(x, P, gates[k], tempered(error_v, outlier_v), 1.0, scratch)
        for j in range(len(x)):
            estimates[k, j] = x[j]
