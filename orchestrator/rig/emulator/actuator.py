"""The rig's side of commands: apply the newest, and fall back when they stop."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.simulation import Simulation
from orchestrator.rig.command_frame import LAST_NUMBER, CommandFrame
from orchestrator.rig.formats import Messages
from orchestrator.scenario.model import Scenario
from orchestrator.signals import SIGNALS

_REORDER_REACH = 1000  # a number further back than this belongs to a new run


class Actuator:
    def __init__(
        self, scenario: Scenario, frame: CommandFrame, simulation: Simulation, watchdog_s: float
    ) -> None:
        self._frame, self._simulation, self._watchdog_s = frame, simulation, watchdog_s
        self._values, self._heard_s = frame.safe, -math.inf
        self._level = scenario.modulation.level_adjustment
        self._offsets = SIGNALS["signed_offset"].columns(scenario.converter, simulation.arms)
        self.number = 0
        """Of the command in force."""
        self.inputs = self._as_signals({})
        """The balancer's inputs that are in force, by the names of a block's fields."""
        self.counters: Counter[str] = Counter()

    def step(self, received: Sequence[Messages], now_s: float) -> None:
        frame, number, values = self._frame, self.number, self._values
        for raw in (row for messages in received for row in messages.table):
            if not np.isfinite(raw).all():
                self.counters["malformed_commands"] += 1
                continue
            self.counters["commands_received"] += 1
            new_number, new_values = frame.from_rig(raw)
            if new_number and number and 0 < (number - new_number) % LAST_NUMBER < _REORDER_REACH:
                continue
            number, self._heard_s = new_number, now_s
            # The safe values come rounded to the format's type.
            is_safe = np.allclose(new_values, frame.safe, rtol=1e-6, atol=0)
            values = frame.safe if is_safe else np.clip(new_values, frame.least, frame.most)
        if now_s - self._heard_s > self._watchdog_s and (number or values is not frame.safe):
            self.counters["watchdog_trips"] += 1
            number, values = 0, frame.safe
        self.number = number
        if values is not self._values:
            self._apply(values)

    def _apply(self, values: Table) -> None:
        wanted = {name: float(values[place]) for name, place in self._frame.places.items()}
        # Only what has changed, so that a repeated value does not undo one of [[events]].
        changed = ~np.isclose(values, self._values, rtol=1e-7, atol=0)
        self._simulation.set_inputs(
            {name: wanted[name] for name, place in self._frame.places.items() if changed[place]}
        )
        self._values = (
            values if values is self._frame.safe else np.where(changed, values, self._values)
        )
        self.inputs = self._as_signals(wanted)

    def _as_signals(self, inputs: dict[str, float]) -> dict[str, Table]:
        return {
            "signed_offset": np.array([inputs.get(name, 0.0) for name in self._offsets]),
            "level_adjustment": np.array([inputs.get("level_adjustment", self._level)]),
        }
