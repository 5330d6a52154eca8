"""A started FMU under our names: its inputs, and its outputs as blocks of samples."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from fmus.archive import Value
from fmus.description import MODEL_IDENTIFIER
from fmus.slave import Slave, StepError, Table
from fmus.start_values import checked_start_values, nearest
from fmus.variables import start_values
from orchestrator.plants.channels import ChannelMap
from orchestrator.plants.simulated.offset_record import OffsetRecord
from orchestrator.plants.simulated.sensor_faults import SensorFaults
from orchestrator.plants.simulated.sub_steps import SubSteps
from orchestrator.scenario.events import is_input
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block
from plant_models.errors import InputError
from plant_models.signals import SIGNALS
from plant_models.truth import Load

_EXTERNAL_ORDER = "use_external_order"
_SEEN_BY_A_CONTROLLER = ("v_arm", "i_arm", "gates", "v_out")


class SteppedFmu:
    """Steps gather as rows until `block` hands them over: a controller takes many short ones."""

    def __init__(
        self, scenario: Scenario, slave: Slave, *, built_here: bool, with_reference: bool
    ) -> None:
        self._scenario, self._slave = scenario, slave
        self.is_ours = slave.description.identifier == MODEL_IDENTIFIER
        scalars = slave.description.scalars
        names = self._readable_names(with_reference)
        settable = ("input", "parameter")
        self._inputs = {name for name, each in scalars.items() if each.causality in settable}
        outputs = {key: each for key, each in scenario.channels.items() if not _is_input(key)}
        self._map = ChannelMap(
            scenario.model_copy(update={"channels": outputs}), names, slave.label
        )
        self.arms, self.columns = self._map.arms, frozenset(self._map.names)
        self.faults = SensorFaults(self.arms, scenario.voltage_groups)
        self.done = 0
        """The samples taken so far."""
        self._rows: list[Table] = []
        steps = 1 if self.is_ours else scenario.fmu.steps_per_sample
        self._sub_steps = SubSteps(slave, self._map, steps) if steps > 1 else None
        self._offsets: OffsetRecord | None = None
        if scenario.balancer or (scenario.controller and scenario.controller.sets == "offsets"):
            self._offsets = OffsetRecord(scenario, self.arms)
        if scenario.balancer and self._offsets:
            self.check_inputs(self._offsets.inputs)
        grid = [f"v_grid{suffix}" for suffix in scenario.converter.phase_suffixes]
        grid = grid if scenario.controller and set(grid) <= set(names) else []
        read = [names[position] for position in self._map.positions] + grid
        self._last_row = np.zeros(len(read))
        self._grid_places = np.arange(len(read) - len(grid), len(read))
        faulty = any(event.voltage_sensor or event.current_sensor for event in scenario.events)
        self._places = None if outputs or faulty else self._plain_places()
        slave.start(self._start_values(built_here), read)

    def warnings(self) -> list[str]:
        return [*self._map.warnings, *self._slave.warnings()]

    def check_inputs(self, names: Iterable[str]) -> None:
        """Refuse now an input that it would refuse in the run."""
        self._translated(dict.fromkeys(names, 0.0))

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """They hold from the next sample on."""
        if not self.is_ours:  # it has no modulator of ours to take over from
            values = {k: v for k, v in values.items() if not k.startswith("use_external_")}
        self._slave.set(self._translated(values))
        if self._offsets:
            self._offsets.note_inputs(values)

    def step(self, samples: int) -> None:
        """Take up to so many. If it fails, the samples before the failure still count."""
        stepper = self._sub_steps or self._slave
        try:
            self._keep(stepper.advance(self.done, samples, self._scenario.sample_hz))
        except StepError as error:
            self._keep(error.rows)
            raise

    def block(self) -> Block | None:
        """The samples since the last call, as the sensors show them."""
        if not self._rows:
            return None
        table = self._rows[0] if len(self._rows) == 1 else np.concatenate(self._rows)
        block = self.faults.spoil(self._map.block(self.done - len(table), table))
        if self._sub_steps:
            duty = self._sub_steps.take_duty()
            block = replace(block, duty=duty) if block.duty is None else block
        self._rows = []
        return self._offsets.added_to(block) if self._offsets else block

    def last_sample(self) -> dict[str, Table]:
        """What a controller measures of it, by the fields of `Measurements`."""
        row, phases = self._last_row, self._scenario.converter.phases
        if self._places is None:
            arrays = self.faults.spoil(self._map.block(self.done - 1, row[None])).arrays()
            seen = {k: arrays[k][0].astype(float) for k in _SEEN_BY_A_CONTROLLER if k in arrays}
        else:  # many times quicker
            seen = {name: row[places] for name, places in self._places.items()}
        if "v_out" in seen:  # as exact as a block holds it, whichever way it came
            seen["v_out"] = seen["v_out"].astype(SIGNALS["v_out"].dtype).astype(float)
        else:
            seen["v_out"] = np.full(phases, np.nan)
        has_grid = len(self._grid_places)
        seen["v_grid"] = row[self._grid_places] if has_grid else np.full(phases, np.nan)
        return seen

    def _keep(self, rows: Table) -> None:
        if len(rows):
            self._rows.append(rows)
            self._last_row = rows[-1]
            self.done += len(rows)
            if self._offsets:
                self._offsets.note_samples(len(rows))

    def _readable_names(self, every_signal: bool) -> list[str]:
        """An input is not an output, whatever its name; positions count the outputs first."""
        scenario, scalars = self._scenario, self._slave.description.scalars
        names = [name for name, each in scalars.items() if each.causality == "output"]
        if self.is_ours and not every_signal:
            unused = ("reference_",) * (not scenario.sends_reference)
            unused += ("i_clamp_",) * (not scenario.converter.clamps)
            unused += ("v_dc",) * (not scenario.knows_link)
            names = [name for name in names if not name.startswith(unused)]
        return names + [name for name, each in scalars.items() if each.causality == "local"]

    def _plain_places(self) -> dict[str, Array] | None:
        """Where a row holds what a controller sees, if each value has a column of its own."""
        converter, places = self._scenario.converter, {}
        for name in _SEEN_BY_A_CONTROLLER:
            columns = SIGNALS[name].columns(converter, self.arms)
            if not set(columns) <= self._map.names.keys():
                return None
            shape = SIGNALS[name].shape(converter, self.arms)
            places[name] = np.reshape([self._map.names[each] for each in columns], shape)
        return places

    def _start_values(self, built_here: bool) -> dict[str, Value]:
        scenario, slave = self._scenario, self._slave
        values: dict[str, Value] = {}
        values |= start_values(scenario.circuit()) if built_here else self._scenario_inputs()
        if self.is_ours and _EXTERNAL_ORDER in slave.description.scalars:
            # The balancer is the run's, whichever scenario the FMU was exported from.
            values[_EXTERNAL_ORDER] = float(scenario.described_circuit().external_order)
        values |= checked_start_values(scenario.fmu.start_values, slave.description, slave.label)
        if self.is_ours:
            values["sample_hz"] = scenario.sample_hz  # its duty spans one such period
        return values

    def _scenario_inputs(self) -> dict[str, float]:
        """The scenario's values for the inputs that are mapped, or that have our names."""
        scenario, scalars = self._scenario, self._slave.description.scalars
        self.check_inputs(filter(_is_input, scenario.channels))
        loaded = scenario.model_copy(update={"load": scenario.load or Load(resistance_ohm=0)})
        values = {}
        for name, value in start_values(loaded.circuit()).items():
            named = not self.is_ours and name in scalars and scalars[name].causality == "input"
            stated = scenario.load is not None or not name.startswith("load_")
            if _is_input(name) and stated and (named or name in scenario.channels):
                values[name] = value
        return self._translated(values)

    def _translated(self, values: Mapping[str, float]) -> dict[str, float]:
        """Into the FMU's own names and units, by running `[channels]` backwards."""
        channels, translated = self._scenario.channels, {}
        for name, value in values.items():
            try:
                finite = math.isfinite(value)
            except TypeError:
                finite = False
            if not finite:
                raise InputError(f"the input {name} must be a finite number, not {value!r}")
            if channel := channels.get(name):
                active_low = channel.sign < 0 and name.startswith("external_gate")
                name = str(channel.source)
                value = (channel.sign * value + active_low - channel.offset) / channel.scale
            if name not in self._inputs:
                raise InputError(
                    f"{self._slave.label} has no input {name!r}; "
                    f"the nearest: {nearest(name, sorted(self._inputs))}"
                )
            translated[name] = float(value)
        return translated


def _is_input(key: str) -> bool:
    return is_input(key) or key.startswith("external_")
