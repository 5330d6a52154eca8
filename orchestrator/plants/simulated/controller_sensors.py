"""What a user's controller measures of the simulated converter."""

from typing import Any

import numpy as np

from orchestrator.plants.simulated.stepped_fmu import SteppedFmu
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError
from plant_models.signals import SIGNALS

_SIGNALS = ("v_arm", "i_arm", "gates", "levels", "v_out", "v_grid", "v_dc")
_MODULE_SENSORS = 1
"""Their stream of the seed's noise."""


class ControllerSensors:
    """The plant's last sample, and a sensor on every module if the scenario fits them."""

    def __init__(self, scenario: Scenario, plant: SteppedFmu) -> None:
        assert scenario.controller is not None
        circuit, converter = scenario.described_circuit(), scenario.converter
        self._plant, self._phases = plant, converter.phases
        self._signals = _SIGNALS + ("v_cap",) * scenario.controller.module_sensors
        self._noise_v = circuit.control.module_noise * converter.rated_module_v
        self._random = np.random.default_rng([circuit.truth.seed, _MODULE_SENSORS])
        needed = SIGNALS["v_cap"].columns(converter, plant.arms) if "v_cap" in self._signals else []
        for name in (name for name in needed if name not in plant.columns):
            raise InputError(f"controller.module_sensors: the plant gives no {name}")

    def read(self) -> dict[str, Any]:
        """By the fields of `Measurements`."""
        seen: dict[str, Any] = self._plant.last_sample(self._signals)
        for name in {"v_out", "v_grid"} - seen.keys():
            seen[name] = np.full(self._phases, np.nan)
        seen["v_dc"] = float(seen.get("v_dc", np.nan))
        if "gates" not in seen:
            seen["gates"] = np.abs(seen["levels"])
        if (true_v := seen.pop("v_cap", None)) is not None:
            seen["v_module"] = true_v + self._random.normal(0, self._noise_v, true_v.shape)
        return seen
