"""An adaptive linear neuron: the gates are its inputs, and the module voltages its weights."""

import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import ArmVoltageFilter, option, take_innovation
from estimator_node.kernels import kernel

_QUICK_RATE = 0.8


def default_learning_rate(setup: ArmSetup) -> float:
    """Quick enough to follow the ripple, unless dead time makes some samples miss a module.

    Such a sample costs up to μ of rated voltage, and the lag behind the ripple costs about
    f/(μ·f_s) of it. They are equal at μ = √(f/f_s).
    """
    if setup.converter.dead_time_s == 0:
        return _QUICK_RATE
    return min(math.sqrt(setup.modulation.output_hz / setup.sample_hz), _QUICK_RATE)


class Adaline(ArmVoltageFilter):
    """The normalised Widrow-Hoff rule, V ← V + μ·e·S / (Sᵀ·S). It has no model of the arm."""

    def __init__(self, setup: ArmSetup, learning_rate: float | None = None) -> None:
        super().__init__(setup)
        self._rate = option("learning_rate", learning_rate, default_learning_rate(setup), below=2)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        return self._run(_learn, samples, self._rate)


@kernel
def _learn(
    rate: float,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            inserted = 0
            for j in range(len(x)):
                inserted += gates[k, j]
            step_v = rate * error_v / max(inserted, 1)
            for j in range(len(x)):
                x[j] += step_v * gates[k, j]
        for j in range(len(x)):
            estimates[k, j] = x[j]
