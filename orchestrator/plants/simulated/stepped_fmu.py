"""A started FMU under our names: its inputs, and its outputs as blocks of samples."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fmus.archive import Value
from fmus.description import MODEL_IDENTIFIER
from fmus.slave import Slave, StepError, Table
from fmus.start_values import checked_start_values, nearest
from fmus.variables import start_values, variables
from orchestrator.plants.channels import ChannelMap
from orchestrator.plants.simulated.offset_record import OffsetRecord
from orchestrator.plants.simulated.sensor_faults import SensorFaults
from orchestrator.plants.simulated.sub_steps import SubSteps
from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.events import is_input
from orchestrator.scenario.fmu_units import FmuUnits
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block
from plant_models.errors import InputError
from plant_models.signals import SIGNALS, switching_signal
from plant_models.truth import Circuit, Load

_EXTERNAL_ORDER = "use_external_order"
_ALWAYS_SHOWN = {"v_dc", "v_grid"}
"""To a controller, whether or not they are recorded."""
_SINGLE_PRECISION = {name for name, signal in SIGNALS.items() if signal.dtype == "<f4"}


class SteppedFmu:
    """Steps gather as rows until `block` hands them over: a controller takes many short ones."""

    def __init__(
        self, scenario: Scenario, slave: Slave, *, built_here: bool, with_reference: bool
    ) -> None:
        self._scenario, self._slave = scenario, slave
        self.is_ours = slave.description.identifier == MODEL_IDENTIFIER
        scalars = slave.description.scalars
        unused = set(_unused_signals(scenario) if self.is_ours and not with_reference else ())
        self._unrecorded = unused & _ALWAYS_SHOWN if scenario.controller else set()
        names = self._readable_names(unused - self._unrecorded)
        settable = ("input", "parameter")
        self._inputs = {name for name, each in scalars.items() if each.causality in settable}
        outputs = {key: each for key, each in scenario.channels.items() if not _is_input(key)}
        self._units = FmuUnits(slave.description, slave.label)
        self._input_entries: dict[str, Channel | None] = {}
        self._map = self._output_map(outputs, names)
        self.arms = self._map.arms
        if not self.is_ours and (converted := self._converted_outputs(names)):
            outputs |= converted
            self._map = self._output_map(outputs, names)
        unrecorded = (self._columns_of(name) for name in self._unrecorded)
        self.columns = frozenset(self._map.names).difference(*unrecorded)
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
        read = [names[position] for position in self._map.positions]
        self._last_row = np.zeros(len(read))
        self._places = None if outputs else self._plain_places()
        slave.start(self._start_values(built_here), read)
        self._set_offsets = None
        if scenario.balancer and self._offsets and self.is_ours and not scenario.channels:
            self._set_offsets = slave.setter(self._offsets.inputs)

    def warnings(self) -> list[str]:
        return [*self._map.warnings, *self._units.warnings, *self._slave.warnings()]

    def check_inputs(self, names: Iterable[str]) -> None:
        """Refuse now an input that it would refuse in the run."""
        self._translated(dict.fromkeys(names, 0.0))

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """They hold from the next sample on."""
        if self._set_offsets and self._offsets and list(values) == self._offsets.inputs:
            # The balancer's command. Name by name, a long arm's would take longer than its period.
            row = np.array(list(values.values()))
            if row.dtype == float and np.isfinite(row).all():
                self._set_offsets(row)
                self._offsets.note_row(row)
                return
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
        if self._unrecorded:
            absent: dict[str, Any] = dict.fromkeys(self._unrecorded)
            block = replace(block, **absent)
        self._rows = []
        return self._offsets.added_to(block) if self._offsets else block

    def last_sample(self, signals: Iterable[str]) -> dict[str, Table]:
        """Those of these signals that it has, as exact as a block holds them."""
        row, places = self._last_row, None if self.faults.standing else self._places
        if places is None:
            arrays = self.faults.spoil(self._map.block(self.done - 1, row[None])).arrays()
            return {name: arrays[name][0].astype(float) for name in signals if name in arrays}
        seen = {name: row[places[name]] for name in signals if name in places}  # far quicker
        for name in seen.keys() & _SINGLE_PRECISION:
            seen[name] = seen[name].astype(np.float32).astype(float)
        return seen

    def _keep(self, rows: Table) -> None:
        if len(rows):
            self._rows.append(rows)
            self._last_row = rows[-1]
            self.done += len(rows)
            if self._offsets:
                self._offsets.note_samples(len(rows))

    def _output_map(self, entries: dict[str, Channel], names: list[str]) -> ChannelMap:
        scenario = self._scenario.model_copy(update={"channels": entries})
        return ChannelMap(scenario, names, self._slave.label)

    def _converted_outputs(self, names: list[str]) -> dict[str, Channel]:
        """The entries that the outputs' units call for."""
        converted = {}
        for signal in SIGNALS.keys() - {"gates", "levels"}:
            for name in self._map.names.keys() & set(self._columns_of(signal)):
                position = self._map.positions[self._map.names[name]]
                given = self._scenario.channels.get(name) or Channel(source=position + 1)
                key = f"channels.{name}"
                entry = self._units.converted(given, names[position], SIGNALS[signal].unit, key)
                if entry is not given:
                    converted[name] = entry
        self._units.warnings.sort()
        return converted

    def _input_entry(self, name: str) -> Channel | None:
        """That of `[channels]`, or the one that the input's unit calls for."""
        if name not in self._input_entries:
            entry = self._scenario.channels.get(name)
            if not (self.is_ours or name.startswith("external_gate")):
                entry = entry or Channel(source=name)
                if (unit := self._our_units.get(name)) is not None:
                    entry = self._units.converted(
                        entry, str(entry.source), unit, f"channels.{name}"
                    )
            self._input_entries[name] = entry
        return self._input_entries[name]

    @functools.cached_property
    def _our_units(self) -> dict[str, str]:
        return {each.name: each.unit for each in variables(self._loaded_circuit())}

    def _loaded_circuit(self) -> Circuit:
        load = self._scenario.load or Load(resistance_ohm=0)
        return self._scenario.model_copy(update={"load": load}).circuit()

    def _readable_names(self, unused: set[str]) -> list[str]:
        """An input is not an output, whatever its name; positions count the outputs first."""
        scalars = self._slave.description.scalars
        skipped = tuple(SIGNALS[name].prefix for name in unused)
        outputs = (name for name, each in scalars.items() if each.causality == "output")
        names = [name for name in outputs if not name.startswith(skipped)]
        return names + [name for name, each in scalars.items() if each.causality == "local"]

    def _columns_of(self, signal: str) -> list[str]:
        scenario = self._scenario
        return SIGNALS[signal].columns(scenario.converter, self.arms, scenario.voltage_groups)

    def _plain_places(self) -> dict[str, Array] | None:
        """Where a row holds each signal, if each of its values has a column of its own."""
        scenario, found, places = self._scenario, self._map.names, {}
        for name, signal in SIGNALS.items():
            columns = self._columns_of(name)
            if columns and found.keys() >= set(columns):
                shape = signal.shape(scenario.converter, self.arms, scenario.voltage_groups)
                places[name] = np.reshape([found[each] for each in columns], shape)
        return places if places.keys() >= {"v_arm", switching_signal(scenario.converter)} else None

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
        values = {}
        for name, value in start_values(self._loaded_circuit()).items():
            named = not self.is_ours and name in scalars and scalars[name].causality == "input"
            stated = scenario.load is not None or not name.startswith("load_")
            if _is_input(name) and stated and (named or name in scenario.channels):
                values[name] = value
        return self._translated(values)

    def _translated(self, values: Mapping[str, float]) -> dict[str, float]:
        """Into the FMU's own names and units, by running `[channels]` backwards."""
        translated = {}
        for name, value in values.items():
            try:
                finite = math.isfinite(value)
            except TypeError:
                finite = False
            if not finite:
                raise InputError(f"the input {name} must be a finite number, not {value!r}")
            if channel := self._input_entry(name):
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


def _unused_signals(scenario: Scenario) -> list[str]:
    """Our FMU's outputs that would tell nothing in this scenario, and are not recorded."""
    circuit = scenario.described_circuit()
    has_link = circuit.dc_link.has_impedance or scenario.coupled
    is_told_to_block = any(event.blocked for event in scenario.events)
    is_used = {
        "reference": scenario.sends_reference,
        "i_clamp": scenario.converter.clamps,
        "v_dc": scenario.knows_link or has_link,
        "i_dc": has_link,
        "v_grid": circuit.grid or scenario.coupled,
        "is_blocked": is_told_to_block
        or circuit.control.trip_a
        or circuit.start
        or scenario.controller
        or scenario.coupled,
    }
    return [name for name, used in is_used.items() if not used]


def _is_input(key: str) -> bool:
    return is_input(key) or key.startswith("external_")
