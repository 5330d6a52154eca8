"""What the paper's filters and their rivals share: correcting Sᵀ·V toward the arm's voltage."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import (
    UNKNOWN_GATE,
    ArmEstimates,
    ArmSamples,
    ArmSetup,
    Estimator,
    Floats,
    Health,
)
from estimator_node.estimators.kernel_inputs import kernel_input
from estimator_node.kernels import kernel


class ArmVoltageFilter(Estimator):
    """Starts every module at `start_v`, and reports the size of its innovations."""

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup)
        self._voltage_v = np.full(setup.converter.modules, setup.start_v)
        self._innovations = np.zeros(2)  # their count, and the sum of their squares
        self._scratch = np.zeros(setup.converter.modules)

    def _run(self, kernel: Callable[..., None], samples: ArmSamples, *own: object) -> ArmEstimates:
        """Call `kernel(*own, x, innovations, v_arm, i_arm, gates, estimates)`."""
        signals = [kernel_input(self.setup, samples, name) for name in ("v_arm", "i_arm", "gates")]
        estimates = np.empty(samples.gates.shape)
        kernel(*own, self._voltage_v, self._innovations, *signals, estimates)
        return ArmEstimates(voltage_v=estimates)

    def health(self) -> Health:
        count, squares = self._innovations
        return Health(figures={"innovation_rms_v": math.sqrt(squares / count)} if count else {})

    def state(self) -> dict[str, NDArray[Any]]:
        return {"voltage_v": self._voltage_v, "innovations": self._innovations}


def option(
    name: str, value: object, default: float, *, below: float = 1e30, zero: bool = False
) -> float:
    """`value` if it was given, as a positive number. `zero` allows that too."""
    if value is None:
        return default
    number = value if isinstance(value, int | float) and not isinstance(value, bool) else math.nan
    if 0 < number < below or (zero and number == 0):
        return float(number)
    least = "0 or more" if zero else "above 0"
    raise ValueError(f"{name} must be a number {least} and below {below:g}, not {value!r}")


@kernel
def take_innovation(innovations: Floats, x: Floats, gates: NDArray[np.int8], v_arm: float) -> float:
    """e = v_arm − Sᵀ·V, added to the health figures. It is NaN for a lost sample."""
    error_v = v_arm
    for j in range(len(x)):
        if gates[j] == UNKNOWN_GATE:
            return math.nan
        error_v -= gates[j] * x[j]
    if math.isfinite(error_v):
        innovations[0] += 1
        innovations[1] += error_v**2
    return error_v


@kernel
def correct(x: Floats, P: Floats, C: NDArray[Any], error: float, r: float, PCt: Floats) -> float:
    """Kalman's correction for one measurement, in place. Returns C·P·Cᵀ + R; `PCt` is scratch."""
    size, variance = len(x), r
    PCt[:] = 0.0
    for j in range(size):
        if C[j]:
            for column in range(size):
                PCt[column] += C[j] * P[j, column]
    for j in range(size):
        variance += C[j] * PCt[j]
    weight = 1 / variance
    for j in range(size):
        x[j] += PCt[j] * weight * error  # K = P·Cᵀ / (C·P·Cᵀ + R)
        for column in range(size):
            # (I − K·C)·P, multiplied in an order that keeps P exactly symmetric.
            P[j, column] -= PCt[j] * PCt[column] * weight
    return variance
