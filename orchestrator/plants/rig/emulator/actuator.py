"""The rig's side of commands: apply the newest, and fall back when they stop."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import BLOCKED, LAST_NUMBER, CommandFrame
from orchestrator.plants.rig.wire.base import Messages
from orchestrator.plants.simulated.simulation import Simulation
from orchestrator.scenario.model import Scenario
from plant_models.signals import SIGNALS

_REORDER_REACH = 1000  # a number further back than this belongs to a new run


class Actuator:
    """Sets the simulation's inputs. With none, as in a replay, commands are only counted."""

    def __init__(
        self,
        scenario: Scenario,
        frame: CommandFrame,
        simulation: Simulation | None,
        watchdog_s: float,
    ) -> None:
        self._frame, self._simulation, self._watchdog_s = frame, simulation, watchdog_s
        self._values, self._heard_s = frame.safe.copy(), -math.inf
        if BLOCKED in frame.places:
            self._values[frame.places[BLOCKED]] = 0  # it runs until it is told otherwise
        self._level = scenario.modulation.level_adjustment
        self._offsets = SIGNALS["signed_offset"].columns(
            scenario.converter, scenario.converter.arms
        )
        self.number = 0
        """Of the command in force."""
        self.inputs = self._as_signals({})
        """The balancer's inputs that are in force, by the names of a block's fields."""
        self.counters: Counter[str] = Counter()

    def step(self, received: Sequence[Messages], now_s: float) -> None:
        frame, newest = self._frame, None
        for raw in (row for messages in received for row in messages.table):
            if not np.isfinite(raw).all():
                self.counters["malformed_commands"] += 1
                continue
            self.counters["commands_received"] += 1
            if self._simulation is None:
                continue
            number, values = frame.from_rig(raw)
            behind = (self.number - number) % LAST_NUMBER
            if not (number and self.number and 0 < behind < _REORDER_REACH):
                self.number, self._heard_s, newest = number, now_s, values
        if newest is not None:
            # The safe values come rounded to the format's type.
            safe = abs(newest - frame.safe) <= 1e-7 * abs(frame.safe)
            self._apply(np.where(safe, frame.safe, newest.clip(frame.least, frame.most)))
        elif -math.inf < self._heard_s < now_s - self._watchdog_s:
            self.counters["watchdog_trips"] += bool((self._values != frame.safe).any())
            self.number, self._heard_s = 0, -math.inf
            self._apply(frame.safe)

    def _apply(self, values: Table) -> None:
        assert self._simulation is not None
        # Only what has changed, so that a repeated value does not undo one of [[events]].
        new, old, self._values = values.tolist(), self._values.tolist(), values
        places = self._frame.places.items()
        if changed := {name: new[place] for name, place in places if new[place] != old[place]}:
            self._simulation.set_inputs(changed)
            self.inputs = self._as_signals({name: new[place] for name, place in places})

    def _as_signals(self, inputs: dict[str, float]) -> dict[str, Table]:
        return {
            "signed_offset": np.array([inputs.get(name, 0.0) for name in self._offsets]),
            "level_adjustment": np.array([inputs.get("level_adjustment", self._level)]),
        }
