"""The plainest baseline: every module is taken to be at the arm's mean."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE, ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import take_innovation
from estimator_node.estimators.paper import default_measurement_noise_v, default_process_noise_v
from estimator_node.estimators.rivals.common import Rival
from estimator_node.kernels import kernel


class ArmMean(Rival):
    """A Kalman filter with one state. With n of N modules inserted:

    V += (n/N)·i·T/C          v_arm = n·V
    """

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup)
        self._variance = np.array([setup.converter.rated_module_v**2])

    def update(self, samples: ArmSamples) -> ArmEstimates:
        setup = self.setup
        volts_per_amp = 1 / (setup.sample_hz * setup.converter.capacitance_f)
        q, r = default_process_noise_v(setup) ** 2, default_measurement_noise_v(setup) ** 2
        return self._run(_filter, samples, self._variance, volts_per_amp, q, r)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {"variance": self._variance}


@kernel
def _filter(
    P: Floats,
    volts_per_amp: float,
    q: float,
    r: float,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        inserted, known, rise_v = 0, True, 0.0
        for j in range(len(x)):
            inserted += gates[k, j]
            known &= gates[k, j] != UNKNOWN_GATE
        if known and math.isfinite(i_arm[k]):
            rise_v = inserted / len(x) * i_arm[k] * volts_per_amp
        P[0] += q
        error_v = take_innovation(innovations, x, gates[k], v_arm[k] - inserted * rise_v)
        if math.isfinite(error_v):
            gain = P[0] * inserted / (inserted**2 * P[0] + r)
            rise_v += gain * error_v
            P[0] *= 1 - gain * inserted
        for j in range(len(x)):
            x[j] += rise_v
            estimates[k, j] = x[j]
