"""A discrete-time sliding-mode observer, with a boundary layer against chattering."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option, take_innovation
from estimator_node.estimators.paper_model import Model, make_model, predict, remember
from estimator_node.estimators.rivals.common import Rival
from estimator_node.kernels import kernel

_SLEW_SHARE = 0.6
"""How far the switching term can move a module in one output cycle, as a share of its voltage."""


class SlidingMode(Rival):
    """V ← A·V + B·i + S·`gain_v`·sat(e / `boundary_v`)."""

    def __init__(
        self,
        setup: ArmSetup,
        model: str = "conventional",
        gain_v: float | None = None,
        boundary_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        self._model = make_model(setup, model)
        cycles_per_sample = setup.modulation.output_hz / setup.sample_hz
        slew_v = _SLEW_SHARE * setup.converter.rated_module_v * cycles_per_sample
        self._gain_v = option("gain_v", gain_v, slew_v)
        # The thinnest layer in which a step of all the modules cannot overshoot.
        self._boundary_v = option("boundary_v", boundary_v, setup.converter.modules * self._gain_v)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        return self._run(_observe, samples, self._model, self._gain_v, self._boundary_v)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | self._model.state()


@kernel
def _observe(
    model: Model,
    gain_v: float,
    boundary_v: float,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        predict(model, x)
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            step_v = gain_v * min(max(error_v / boundary_v, -1.0), 1.0)
            for j in range(len(x)):
                x[j] += step_v * gates[k, j]
        remember(model, gates[k], i_arm[k])
        for j in range(len(x)):
            estimates[k, j] = x[j]
