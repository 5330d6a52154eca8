"""Two Kalman filters side by side: one for the module voltages, one for their resistances."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats, Health
from estimator_node.estimators.correction import correct, take_innovation
from estimator_node.estimators.paper import KalmanFilter
from estimator_node.estimators.paper_model import Model, predict, remember
from estimator_node.estimators.rivals.common import (
    Rival,
    outlier_bound_v,
    reading_noise_v,
    tempered_variance,
)
from estimator_node.kernels import kernel

_DRIFT_SHARE_PER_ROOT_S = 0.1
"""The resistances' random walk, as a share of their first uncertainty."""
_REACTANCE_SHARE = 0.01
"""That uncertainty at the least, as a share of a capacitor's reactance at the output frequency."""


class DualKalman(Rival, KalmanFilter):
    """v_arm = Σ S_j·(V_j + r_j·i). Each filter takes the other's last estimate as given.

    The voltages' filter is the paper's, but for its outliers.
    """

    def __init__(
        self,
        setup: ArmSetup,
        model: str = "conventional",
        process_noise_v: float | None = None,
        measurement_noise_v: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        self.model_name = model
        if measurement_noise_v is None:
            measurement_noise_v = reading_noise_v(setup)
        super().__init__(setup, process_noise_v, measurement_noise_v)
        self._outlier_v = outlier_bound_v(setup, outlier_v)
        converter = setup.converter
        nominal_ohm = converter.esr_ohm + converter.switch_resistance_ohm
        reactance_ohm = 1 / (2 * np.pi * setup.modulation.output_hz * converter.capacitance_f)
        spread_ohm = max(nominal_ohm, _REACTANCE_SHARE * reactance_ohm)
        self._resistance_ohm = np.full(converter.modules, nominal_ohm)
        self._resistance_covariance = np.eye(converter.modules) * spread_ohm**2
        self._resistance_q = (_DRIFT_SHARE_PER_ROOT_S * spread_ohm) ** 2 / setup.sample_hz
        self._through_a = np.zeros(converter.modules)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        voltages = self._covariance, self._q
        resistances = self._resistance_ohm, self._resistance_covariance, self._resistance_q
        return self._run(
            _filter,
            samples,
            self._model,
            *voltages,
            *resistances,
            self._r,
            self._outlier_v,
            self._scratch,
            self._through_a,
        )

    def health(self) -> Health:
        mean_ohm = float(self._resistance_ohm.mean())
        return Health(figures=super().health().figures | {"mean_resistance_ohm": mean_ohm})

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {
            "resistance_ohm": self._resistance_ohm,
            "resistance_covariance": self._resistance_covariance,
        }


@kernel
def _filter(
    model: Model,
    P: Floats,
    q: float,
    ohm: Floats,
    P_ohm: Floats,
    q_ohm: float,
    r: float,
    outlier_v: float,
    scratch: Floats,
    through_a: Floats,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        predict(model, x)
        drop_v = 0.0
        for j in range(len(x)):
            P[j, j] += q
            P_ohm[j, j] += q_ohm
            through_a[j] = gates[k, j] * i_arm[k]
            drop_v += ohm[j] * through_a[j]
        error_v = take_innovation(innovations, x, gates[k], v_arm[k] - drop_v)
        if math.isfinite(error_v):
            own_r = tempered_variance(r, error_v, outlier_v)
            variance = correct(x, P, gates[k], error_v, own_r, scratch)
            # To the resistances' filter, the voltages' uncertainty is measurement noise too.
            correct(ohm, P_ohm, through_a, error_v, variance, scratch)
        remember(model, gates[k], i_arm[k])
        for j in range(len(x)):
            estimates[k, j] = x[j]
