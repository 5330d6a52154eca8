"""An adaptive linear neuron: the gates are its inputs, and the module voltages its weights."""

import math

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option, take_innovation
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    outlier_bound_v,
    ripple_step_v,
    settled_gain,
    share_out,
    tempered,
)
from estimator_node.kernels import kernel


class Adaline(Rival):
    """The normalised Widrow-Hoff rule, V ← V + μ·e·S / (Sᵀ·S). It has no model of the arm."""

    def __init__(
        self, setup: ArmSetup, learning_rate: float | None = None, outlier_v: float | None = None
    ) -> None:
        super().__init__(setup)
        default = settled_gain(setup, ripple_step_v(setup))
        self._rate = option("learning_rate", learning_rate, default, below=2)
        self._outlier_v = outlier_bound_v(setup, outlier_v)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        return self._run(_learn, samples, self._rate, self._outlier_v)


@kernel
def _learn(
    rate: float,
    outlier_v: float,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            share_out(x, gates[k], rate * tempered(error_v, outlier_v))
        for j in range(len(x)):
            estimates[k, j] = x[j]
