"""The `edge-aware` estimator: one extended Kalman filter for each arm."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, ArmSetup, Estimator, Health
from estimator_node.estimators.blas import single_threaded_blas
from estimator_node.estimators.compiling import for_types_of
from estimator_node.estimators.diagnosis import DiagnosedEstimates
from estimator_node.estimators.edge_aware.block_update import close_block, new_room
from estimator_node.estimators.edge_aware.health import judge_health
from estimator_node.estimators.edge_aware.loop import Signals, run_filter
from estimator_node.estimators.edge_aware.memory import new_memory
from estimator_node.estimators.edge_aware.reporting import Results, new_results
from estimator_node.estimators.edge_aware.states import WANDER
from estimator_node.estimators.edge_aware.tuning import voltage_groups
from plant_models.signals import SIGNALS

MOST_CARRIER_PERIODS_PER_SAMPLE = 100
_NOISY_SHARE = 5e-4
"""Of the DC link."""
_ENTRIES: dict[str, Callable[..., Any]] = {}
"""The kernels' machine code. All filters have the same types, but for their blocks' precision."""


class EdgeAware(Estimator):
    """Counts each capacitor's charge from the instants at which its module really switches."""

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup)
        if setup.modulation.used_carrier_hz > MOST_CARRIER_PERIODS_PER_SAMPLE * setup.sample_hz:
            raise ValueError(
                f"sample_hz must be at least carrier_hz / {MOST_CARRIER_PERIODS_PER_SAMPLE}"
            )
        self._constants, self.memory, self._block, self._scratch = new_memory(setup)
        noise_v = setup.sensors.arm_noise_v if setup.sensors else 0.0
        self._room = new_room(
            len(self.memory.x), noise_v > _NOISY_SHARE * setup.converter.dc_link_v
        )

    def update(self, samples: ArmSamples) -> DiagnosedEstimates:
        results = new_results(len(samples.v_arm), self.setup.converter.modules)
        self._run(Signals._make(self._checked(samples, name) for name in Signals._fields), results)
        return DiagnosedEstimates(**results._asdict())

    def _checked(self, samples: ArmSamples, name: str) -> NDArray[Any]:
        """The kernel checks no bounds or types, and takes an empty array for an absent signal."""
        groups = voltage_groups(self.setup)
        columns = {"module": (self.setup.converter.modules,), "group": (groups,)}
        shape = (len(samples.v_arm), *columns.get(SIGNALS[name].per, ()))
        values: NDArray[Any] | None = getattr(samples, name)
        if values is None:
            if name == "v_group" and groups > 1:
                raise ValueError(f"sensors.voltage_groups is {groups}, but v_group is missing")
            return np.empty((*shape[:-1], 0))
        if values.shape != shape:
            raise ValueError(f"{name} has shape {values.shape}, not {shape}")
        return np.require(values, np.int8 if name == "gates" else np.float64, ("C", "A", "W"))

    def _run(self, signals: Signals, results: Results) -> None:
        state, block, wander = self.memory, self._block, self._constants.prior[WANDER]
        arguments = (self._constants, state, block, self._scratch, signals, results)
        if "run" not in _ENTRIES:
            _ENTRIES["run"] = for_types_of(run_filter, *arguments, 0)
        row = _ENTRIES["run"](*arguments, 0)
        if row == len(signals.v_arm):
            return
        closing = (block, state.modules, state.x, state.covariance, wander, state.coincidence)
        if (precision := self._room.dtype.name) not in _ENTRIES:
            _ENTRIES[precision] = for_types_of(close_block, *closing, self._room)
        with single_threaded_blas():
            while row < len(signals.v_arm):
                _ENTRIES[precision](*closing, self._room)
                row = _ENTRIES["run"](*arguments, row)

    def state(self) -> dict[str, NDArray[Any]]:
        arrays = self.memory._asdict() | self._block._asdict()
        return {name: array.view(np.float64) for name, array in arrays.items()}

    def health(self) -> Health:
        return judge_health(self.setup, self.memory)
