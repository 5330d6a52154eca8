"""Step an FMU through a scenario: its events, its sensors' faults and its inputs."""

import contextlib
import difflib
import io
import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmus.description import MODEL_IDENTIFIER
from fmus.export import blank_circuit, build_fmu
from fmus.slave import Slave, open_fmu
from fmus.variables import start_values
from orchestrator.plants.channels import ChannelMap
from orchestrator.plants.sensor_faults import SensorFaults
from orchestrator.scenario.events import is_input
from orchestrator.scenario.model import Scenario
from orchestrator.signals import SIGNALS, Block, join_blocks
from plant_models.errors import InputError

_CHUNK_SAMPLES = 4096  # keeps the table of raw outputs small


class Simulation:
    """A started FMU. It never waits, so it serves the run loop and the emulator alike."""

    def __init__(self, scenario: Scenario, slave: Slave, values: Mapping[str, float]) -> None:
        self._scenario, self._slave = scenario, slave
        scalars = slave.description.scalars
        # An input is not an output, whatever its name; positions count the outputs first.
        names = [name for name, each in scalars.items() if each.causality == "output"]
        names += [name for name, each in scalars.items() if each.causality == "local"]
        settable = ("input", "parameter")
        self._inputs = {name for name, each in scalars.items() if each.causality in settable}
        outputs = {key: each for key, each in scenario.channels.items() if not is_input(key)}
        self._map = ChannelMap(
            scenario.model_copy(update={"channels": outputs}), names, slave.label
        )
        self.arms = self._map.arms
        self.warnings = self._map.warnings
        self.done = 0
        """The samples taken so far."""
        self._events = deque(sorted(scenario.events, key=lambda event: event.time_s))
        self._faults = SensorFaults(self.arms)
        for event in self._events:
            self._translated(dict(event.inputs(scenario.converter)))  # fail before the run
        offsets = SIGNALS["signed_offset"].columns(scenario.converter, self.arms)
        if scenario.balancer is not None:
            self._translated(dict.fromkeys([*offsets, "level_adjustment"], 0.0))
        self._offset_places = {name: place for place, name in enumerate(offsets)}
        self._signed_offset = np.zeros(len(offsets), np.float32)
        self._level_adjustment = scenario.modulation.level_adjustment
        for name in values:
            if name not in scalars:
                raise self._unknown(name)
        if slave.description.identifier == MODEL_IDENTIFIER:
            values = {**values, "sample_hz": scenario.sample_hz}  # its duty spans one such period
        slave.start(values, [names[position] for position in self._map.positions])

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """They hold from the next sample on."""
        self._slave.set(self._translated(values))
        for name, value in values.items():
            if name in self._offset_places:
                self._signed_offset[self._offset_places[name]] = value
        self._level_adjustment = values.get("level_adjustment", self._level_adjustment)

    def advance(self, samples: int) -> Block:
        """Take the next `samples` samples."""
        if samples < 1:
            raise InputError(f"a step must take at least one sample, not {samples}")
        scenario, parts, end = self._scenario, [], self.done + samples
        while self.done < end:
            while self._events and scenario.sample_at(self._events[0].time_s) <= self.done:
                event = self._events.popleft()
                self.set_inputs(dict(event.inputs(scenario.converter)))
                self._faults.apply(event)
            stop = min(end, self.done + _CHUNK_SAMPLES)
            if self._events:
                stop = min(stop, scenario.sample_at(self._events[0].time_s))
            table = self._slave.advance(self.done, stop - self.done, scenario.sample_hz)
            parts.append(self._with_commands(self._faults.spoil(self._map.block(self.done, table))))
            self.done = stop
        return join_blocks(parts)

    def _with_commands(self, block: Block) -> Block:
        if self._scenario.balancer is None:
            return block
        offsets = self._signed_offset.reshape(1, len(self.arms), -1).repeat(len(block), axis=0)
        level = np.full(len(block), self._level_adjustment, np.float32)
        return replace(block, signed_offset=offsets, level_adjustment=level)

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
                name = str(channel.source)
                value = (channel.sign * value - channel.offset) / channel.scale
            if name not in self._inputs:
                raise self._unknown(name)
            translated[name] = float(value)
        return translated

    def _unknown(self, name: str) -> InputError:
        nearest = ", ".join(difflib.get_close_matches(name, self._inputs, n=5, cutoff=0)) or "none"
        return InputError(f"{self._slave.label} has no input {name!r}; the nearest: {nearest}")


@contextlib.contextmanager
def open_simulation(scenario: Scenario, fmu: Path | None = None) -> Iterator[Simulation]:
    """Start the file `fmu`, or else our own FMU with the scenario's values."""
    values = dict(scenario.fmu.start_values)
    source: Path | io.BytesIO
    if fmu is None:
        values = start_values(scenario.circuit()) | values
        blank = blank_circuit(scenario.converter.modules, scenario.converter.phases)
        source, label = io.BytesIO(build_fmu(blank)), "the converter's FMU"
        scenario = scenario.model_copy(update={"channels": {}})  # the map is another plant's
    else:
        source, label = fmu, str(fmu)
    with open_fmu(source, label, scenario.fmu.importer) as slave:
        yield Simulation(scenario, slave, values)


def simulate(scenario: Scenario) -> Block:
    """The whole scenario as one block, with no estimator."""
    if scenario.samples is None:
        raise InputError(f"{scenario.name}: duration_s must be finite here")
    with open_simulation(scenario) as simulation:
        return simulation.advance(scenario.samples)
