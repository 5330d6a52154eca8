"""Follow each capacitor's energy, from the power that the arm is measured to take."""

import math
from typing import Any

from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option, take_innovation
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    count_inserted,
    default_gain,
    outlier_bound_v,
    tempered,
)
from estimator_node.kernels import kernel


class Energy(Rival):
    """W = C·V²/2. Each of the n inserted modules, whose measured mean is u = v_arm/n, gains

    `gain`·C·(u² − (Sᵀ·V/n)²)/2 at once, and u·i·T by the next sample.
    """

    def __init__(
        self, setup: ArmSetup, gain: float | None = None, outlier_v: float | None = None
    ) -> None:
        super().__init__(setup)
        self._gain = option("gain", gain, default_gain(setup), below=2, zero=True)
        self._outlier_v = outlier_bound_v(setup, outlier_v)
        self._energy_j = setup.converter.capacitance_f / 2 * self._voltage_v**2

    def update(self, samples: ArmSamples) -> ArmEstimates:
        constants = self.setup.converter.capacitance_f, 1 / self.setup.sample_hz
        return self._run(_follow, samples, self._energy_j, *constants, self._gain, self._outlier_v)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {"energy_j": self._energy_j}


@kernel
def _follow(
    energy_j: Floats,
    capacitance_f: float,
    period_s: float,
    gain: float,
    outlier_v: float,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        for j in range(len(x)):
            x[j] = math.sqrt(2 * energy_j[j] / capacitance_f)
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            inserted = max(count_inserted(gates[k]), 1)
            expected_v = (v_arm[k] - error_v) / inserted
            measured_v = max(expected_v + tempered(error_v, outlier_v) / inserted, 0.0)
            correction_j = gain * capacitance_f / 2 * (measured_v**2 - expected_v**2)
            taken_j = measured_v * i_arm[k] * period_s if math.isfinite(i_arm[k]) else 0.0
            for j in range(len(x)):
                if gates[k, j] == 1:
                    corrected_j = max(energy_j[j] + correction_j, 0.0)
                    x[j] = math.sqrt(2 * corrected_j / capacitance_f)
                    energy_j[j] = max(corrected_j + taken_j, 0.0)
        for j in range(len(x)):
            estimates[k, j] = x[j]
