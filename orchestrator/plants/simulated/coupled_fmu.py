"""One coupled FMU: its map, and its step."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fmus.slave import Slave, Table
from fmus.start_values import checked_start_values
from orchestrator.plants.simulated.wiring import Family, check_each_input_is_fed, wire
from orchestrator.scenario.coupled_keys import as_column_name
from orchestrator.scenario.fmu_units import FmuUnits
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError, RunError

MAX_OUTPUTS = 1000


class CoupledFmu:
    """Made in two steps, since one FMU's inputs may name the outputs of any other."""

    def __init__(self, scenario: Scenario, place: int, slave: Slave) -> None:
        self._settings, self._slave = scenario.coupled[place], slave
        self.key = f"coupled[{place + 1}]"
        self.label = f"coupled FMU {slave.label}"
        self.period = self._settings.period_samples(scenario.sample_hz)
        self.period_s = self.period / scenario.sample_hz
        self._steps, self._units = 0, FmuUnits(slave.description, slave.label, strict=True)
        scalars = slave.description.scalars
        self._recorded = [name for name, each in scalars.items() if each.causality == "output"]
        if len(self._recorded) > MAX_OUTPUTS:
            raise InputError(f"{slave.label}: it has more than the limit of {MAX_OUTPUTS} outputs")
        self.columns = [f"{self._settings.prefix}_{as_column_name(n)}" for n in self._recorded]
        """Those of its outputs, as they are recorded and as other FMUs take them."""
        self.units = [scalars[name].unit.name for name in self._recorded]
        self.values = np.full(len(self.columns), np.nan)
        """Those outputs after its last step."""

    def start(self, sources: Mapping[str, Family], targets: Mapping[str, Family]) -> None:
        """Wire its inputs to some of `sources`, and its outputs to some of `targets`."""
        slave, settings = self._slave, self._settings
        self.inputs = wire(slave, self._units, self.key, "inputs", settings.inputs, sources)
        self.outputs = wire(slave, self._units, self.key, "outputs", settings.outputs, targets)
        values = checked_start_values(settings.options, slave.description, slave.label)
        check_each_input_is_fed(slave, self.key, self.inputs, values)
        wired = (name for wires in self.outputs.values() for name in wires.variables)
        read = list(dict.fromkeys([*self._recorded, *wired]))
        if not read:
            raise InputError(f"{self.key}: {slave.label} has no output")
        self._places = {
            key: [read.index(name) for name in wires.variables]
            for key, wires in self.outputs.items()
        }
        slave.start(values, read)

    def step(self, signals: Mapping[str, ArrayLike]) -> dict[str, Table]:
        """Take it up to the time of `signals`. An input that they lack keeps its value."""
        values: dict[str, float] = {}
        for key in self.inputs.keys() & signals.keys():
            values.update(self.inputs[key].to_fmu(signals[key]))
        time_s = (self._steps + 1) * self.period_s
        try:
            row = self._slave.exchange(values, self._steps, 1 / self.period_s)[0]
        except (InputError, RunError) as error:
            raise RunError(f"coupled FMU {error}") from None
        self._steps += 1
        self.values = row[: len(self.columns)].copy()
        given = {key: wires.from_fmu(row[self._places[key]]) for key, wires in self.outputs.items()}
        for key, ours in given.items():
            for variable, value in zip(self.outputs[key].variables, ours.tolist(), strict=True):
                if not math.isfinite(value):
                    raise RunError(f"{self.label} at {time_s:g} s gives {variable} = {value:g}")
        return given

    def warnings(self) -> list[str]:
        return [*self._units.warnings, *self._slave.warnings()]
