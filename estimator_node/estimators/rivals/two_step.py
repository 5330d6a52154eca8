"""Two steps for each sample: the model predicts, and the measurement corrects."""

import math
from typing import Any

from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option, take_innovation
from estimator_node.estimators.paper_model import Model, make_model, predict, remember
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    default_gain,
    outlier_bound_v,
    share_out,
    tempered,
)
from estimator_node.kernels import kernel


class TwoStep(Rival):
    """V ← A·V + B·i, and then V ← V + `gain`·e·S / (Sᵀ·S)."""

    def __init__(
        self,
        setup: ArmSetup,
        model: str = "conventional",
        gain: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        self._model = make_model(setup, model)
        self._gain = option("gain", gain, default_gain(setup), below=2, zero=True)
        self._outlier_v = outlier_bound_v(setup, outlier_v)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        return self._run(_predict_and_correct, samples, self._model, self._gain, self._outlier_v)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | self._model.state()


@kernel
def _predict_and_correct(
    model: Model,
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
        predict(model, x)
        error_v = take_innovation(innovations, x, gates[k], v_arm[k])
        if math.isfinite(error_v):
            share_out(x, gates[k], gain * tempered(error_v, outlier_v))
        remember(model, gates[k], i_arm[k])
        for j in range(len(x)):
            estimates[k, j] = x[j]
