"""The `edge-aware` estimator: one extended Kalman filter for each arm."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, ArmSetup, Estimator, Health
from estimator_node.estimators.diagnosis import DiagnosedEstimates
from estimator_node.estimators.edge_aware.kalman.covariance import live_arrays
from estimator_node.estimators.edge_aware.memory import new_memory
from estimator_node.estimators.edge_aware.output.health import judge_health
from estimator_node.estimators.edge_aware.output.reporting import new_results
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.tuning import FilterVariant
from estimator_node.estimators.edge_aware.step import FilterInputs, run_filter
from estimator_node.estimators.kernel_inputs import kernel_input


class EdgeAware(Estimator):
    """Counts each capacitor's charge from the instants at which its module really switches."""

    bridges = ("half", "full")

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup)
        if (
            setup.modulation.used_carrier_hz
            > const.MOST_CARRIER_PERIODS_PER_SAMPLE * setup.sample_hz
        ):
            raise ValueError(
                f"sample_hz must be at least carrier_hz / {const.MOST_CARRIER_PERIODS_PER_SAMPLE}"
            )
        self._start(FilterVariant())

    @classmethod
    def for_export(cls, setup: ArmSetup, *, every: int = 1, single: bool = False) -> Self:
        """The filter as a user's processor runs it: `update` is one call of one kernel."""
        estimator = cls(setup)
        estimator._start(FilterVariant(blocks=False, every=every, single=single))
        return estimator

    def _start(self, variant: FilterVariant) -> None:
        self._constants, self.memory, self._scratch = new_memory(self.setup, variant)

    def update(self, samples: ArmSamples) -> DiagnosedEstimates:
        signals = FilterInputs._make(
            kernel_input(self.setup, samples, n) for n in FilterInputs._fields
        )
        results = new_results(len(samples.v_arm), self.setup.converter.modules)
        run_filter(self._constants, self.memory, self._scratch, signals, results)
        return DiagnosedEstimates(**results._asdict())

    def state(self) -> dict[str, NDArray[Any]]:
        arrays = self.memory._asdict()
        arrays |= live_arrays(arrays.pop("P"))
        arrays |= {f"F.{name}": array for name, array in arrays.pop("F")._asdict().items()}
        return {name: array.view(np.float64) for name, array in arrays.items()}

    def health(self) -> Health:
        return judge_health(self.setup, self.memory)
