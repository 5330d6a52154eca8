"""An FMU as the user's converter controller: the map of its inputs and outputs."""

from collections.abc import Mapping
from dataclasses import replace

from numpy.typing import ArrayLike

from fmus.slave import Slave
from fmus.start_values import checked_start_values
from orchestrator.plants.simulated.commands import COMMANDS
from orchestrator.plants.simulated.own_controller import (
    NO_ESTIMATES,
    ControlSetup,
    ConverterController,
    Measurements,
)
from orchestrator.plants.simulated.wiring import Family, check_each_input_is_fed, wire
from orchestrator.scenario.controller_keys import ControllerSettings
from orchestrator.scenario.fmu_units import FmuUnits
from orchestrator.signals import ESTIMATES
from plant_models.errors import InputError
from plant_models.signals import SIGNALS, Signal

_MEASUREMENTS = {
    "time_s": Signal("time", "converter", "<f8", "s"),
    **{
        name: SIGNALS[name]
        for name in ("v_arm", "i_arm", "gates", "levels", "v_out", "v_grid", "v_dc")
    },
    "v_module": replace(SIGNALS["v_cap"], prefix="v_module"),
    "v_est": ESTIMATES["voltage_v"],
    "v_std": ESTIMATES["std_v"],
    "estimate_time_s": Signal("estimate_time", "converter", "<f8", "s"),
}
"""By the field of `Measurements` that holds each."""


class FmuController(ConverterController):
    """Each step sets the FMU's inputs, takes it up to the sample's time, and reads its outputs."""

    def __init__(self, setup: ControlSetup, settings: ControllerSettings, slave: Slave) -> None:
        super().__init__(setup)
        self._slave, self._steps, self._units = slave, 0, FmuUnits(slave.description, slave.label)
        measurements, commands = self._families(_MEASUREMENTS), self._families(COMMANDS)
        self._inputs = wire(
            slave, self._units, "controller", "inputs", settings.inputs, measurements
        )
        self._outputs = wire(
            slave, self._units, "controller", "outputs", settings.outputs, commands
        )
        self._shapes = {key: COMMANDS[key].shape(setup.converter, setup.arms) for key in COMMANDS}
        values = checked_start_values(settings.options, slave.description, slave.label)
        self._check_sensors(settings)
        check_each_input_is_fed(slave, "controller", self._inputs, values)
        for key, wires in self._outputs.items():
            names = commands[key].columns
            if missing := [name for place, name in enumerate(names) if place not in wires.places]:
                raise InputError(f"controller.outputs: {slave.label} gives no {missing[0]}")
        slave.start(values, [name for each in self._outputs.values() for name in each.variables])

    @property
    def commands(self) -> list[str]:
        """The keys that `step` returns."""
        return list(self._outputs)

    def step(self, measured: Measurements) -> dict[str, ArrayLike]:
        values: dict[str, float] = {}
        for field, wires in self._inputs.items():
            values.update(wires.to_fmu(getattr(measured, field)))
        row = self._slave.exchange(values, self._steps, 1 / self.setup.period_s)[0]
        self._steps += 1
        commands: dict[str, ArrayLike] = {}
        for key, wires in self._outputs.items():
            theirs, row = row[: len(wires.places)], row[len(wires.places) :]
            commands[key] = wires.from_fmu(theirs).reshape(self._shapes[key])
        return commands

    def warnings(self) -> list[str]:
        return [*self._units.warnings, *self._slave.warnings()]

    def _families(self, signals: Mapping[str, Signal]) -> dict[str, Family]:
        converter, arms = self.setup.converter, self.setup.arms
        return {key: Family.of(signal, converter, arms) for key, signal in signals.items()}

    def _check_sensors(self, settings: ControllerSettings) -> None:
        label = self._slave.label
        if not settings.estimates_period_s and self._inputs.keys() & {"v_est", "v_std"}:
            raise InputError(f"{label} takes the node's estimates, but {NO_ESTIMATES}")
        if not settings.module_sensors and "v_module" in self._inputs:
            raise InputError(f"{label} takes v_module, which needs controller.module_sensors")
