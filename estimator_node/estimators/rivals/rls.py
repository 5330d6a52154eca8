"""Exponentially weighted recursive least squares on v_arm = Sᵀ·V."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.compiling import kernel
from estimator_node.estimators.correction import ArmVoltageFilter, correct, option, take_innovation

_LARGEST_P = 10.0
"""P₀, and the bound on P: it would grow for ever in directions that the gates do not excite."""
_MEMORY_CYCLES = 5
"""The gates tell modules apart too slowly for it to follow the ripple, so it averages that out."""


class Rls(ArmVoltageFilter):
    """A sample k steps old has the weight `forgetting`ᵏ. It has no model of the arm."""

    def __init__(self, setup: ArmSetup, forgetting: float | None = None) -> None:
        super().__init__(setup)
        default = math.exp(-setup.modulation.output_hz / (_MEMORY_CYCLES * setup.sample_hz))
        self._forgetting = option("forgetting", forgetting, default, below=1)
        self._covariance = np.eye(setup.converter.modules) * _LARGEST_P

    def update(self, samples: ArmSamples) -> ArmEstimates:
        voltage_v = _regress(
            self._voltage_v,
            self._covariance,
            self._innovations,
            self._forgetting,
            samples.v_arm,
            samples.gates,
        )
        return ArmEstimates(voltage_v=voltage_v)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {"covariance": self._covariance}


@kernel
def _regress(
    x: Floats,
    P: Floats,
    innovations: Floats,
    forgetting: float,
    v_arm: Floats,
    gates: NDArray[np.int8],
) -> Floats:
    estimates, scratch = np.empty(gates.shape), np.empty(len(x))
    for k in range(len(v_arm)):
        # P ← P/λ, and then a Kalman correction with R = 1, is the usual recursion rearranged.
        P *= min(1 / forgetting, _LARGEST_P * len(x) / np.trace(P))
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if np.isfinite(error_v):
            correct(x, P, gates[k], error_v, 1.0, scratch)
        for j in range(len(x)):
            estimates[k, j] = x[j]
    return estimates
