"""The rig's side of commands: apply the newest, and fall back when they stop."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.kinds import LAST_NUMBER, NUMBER
from orchestrator.plants.rig.emulator.command_reader import ReceivedCommand
from orchestrator.plants.simulated.simulation import Simulation
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError
from plant_models.signals import SIGNALS

_REORDER_REACH = 1000  # a number further back than this belongs to a new run


class Actuator:
    """Sets the simulation's inputs. With none, as in a replay, it only follows their numbers."""

    def __init__(
        self,
        scenario: Scenario,
        frame: CommandFrame,
        simulation: Simulation | None,
        watchdog_s: float,
    ) -> None:
        self._frame, self._simulation, self._watchdog_s = frame, simulation, watchdog_s
        self._places = {
            name: place
            for place, name in enumerate(frame.input_names)
            if name != NUMBER and frame.kinds[place].source != "estimates"
        }
        self._hand_over = _hand_over(scenario, frame) if simulation else None
        self._level = scenario.modulation.level_adjustment
        converter = scenario.converter
        self._offsets = SIGNALS["signed_offset"].columns(converter, converter.arms)
        self._heard_s = -math.inf
        self._last = ReceivedCommand(0, frame.safe)
        """The last that was taken, even if the watchdog has undone it."""
        self.number, self.values = 0, frame.safe
        """Of the command in force."""
        self._set = {name: frame.safe[place] for name, place in self._places.items()}
        """What the simulation's inputs are known to be."""
        self._set |= {"blocked": 0.0} | {k: math.nan for k in self._set if k.startswith("external")}
        self.counters: Counter[str] = Counter()

    @property
    def inputs(self) -> dict[str, Table]:
        """The balancer's inputs that are in force, by the names of a block's fields."""
        return {
            "signed_offset": np.array([self._set.get(name, 0.0) for name in self._offsets]),
            "level_adjustment": np.array([self._set.get("level_adjustment", self._level)]),
        }

    def take_newest(self, commands: Iterable[ReceivedCommand], now_s: float) -> None:
        """By the wall clock. Call it at every step, with or without commands."""
        newest = None
        for command in commands:
            behind = (self._last.number - command.number) % LAST_NUMBER
            overtaken = self._heard_s > -math.inf and 0 < behind < _REORDER_REACH
            repeated = not behind and (command.values == self._last.values).all()
            if command.number and self._last.number and (overtaken or repeated):
                self.counters["old_commands"] += 1
            else:
                self._last = newest = command
                self._heard_s = now_s
        if self._simulation is None:
            return
        if newest is not None:
            self.apply(newest)
        elif -math.inf < self._heard_s < now_s - self._watchdog_s:
            self._heard_s = -math.inf
            self.counters["watchdog_trips"] += bool(
                self.number or (self.values != self._frame.safe).any()
            )
            self._put_in_force(ReceivedCommand(0, self._frame.safe), drives=False)

    def is_new(self, command: ReceivedCommand) -> bool:
        """In lock-step: whether its number comes after that of the command in force."""
        ahead = (command.number - self.number) % LAST_NUMBER
        new = bool(command.number) and (not self.number or 0 < ahead < LAST_NUMBER // 2)
        self.counters["old_commands"] += not new
        return new

    def apply(self, command: ReceivedCommand) -> None:
        self._put_in_force(command, drives=bool(command.number) or self._frame.number_place is None)

    def _put_in_force(self, command: ReceivedCommand, *, drives: bool) -> None:
        self.number, self.values = command
        if self._simulation is None:
            return
        values = command.values.tolist()
        inputs = {name: values[place] for name, place in self._places.items()}
        if self._hand_over:
            inputs[self._hand_over] = float(drives)
        # Only what has changed, so that a repeated value does not undo one of [[events]].
        if changed := {k: value for k, value in inputs.items() if value != self._set.get(k)}:
            self._simulation.set_inputs(changed)
            self._set |= changed


def _hand_over(scenario: Scenario, frame: CommandFrame) -> str | None:
    """The FMU's input that puts the frame's references or gates to use, if it has any."""
    for key, signal in (("reference", "reference"), ("gate", "gates"), ("level", "levels")):
        if not frame.has(key):
            continue
        for name in SIGNALS[signal].columns(scenario.converter, scenario.converter.arms):
            if name not in frame.places:
                raise InputError(f"rig.commands: the emulator needs every {key}, so also {name}")
        if scenario.controller and scenario.controller.sets != "offsets":
            raise InputError(
                f"rig.commands has {key}s, but [controller] drives the modulator too; remove one"
            )
        return "use_external_references" if key == "reference" else "use_external_gates"
    return None
