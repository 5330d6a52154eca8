"""Sensors that events have broken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.scenario.events import Event
from orchestrator.signals import Array, Block


class SensorFaults:
    def __init__(self, arms: Sequence[str], groups: int) -> None:
        self._arms = arms
        self._voltage = "v_group" if groups > 1 else "v_arm"
        self._stuck: dict[tuple[str, int], Array | float] = {}
        self._last: Block | None = None

    @property
    def standing(self) -> bool:
        """Whether any sensor is broken now."""
        return bool(self._stuck)

    def apply(self, event: Event) -> None:
        states = {self._voltage: event.voltage_sensor, "i_arm": event.current_sensor}
        for signal, state in states.items():
            for place, arm in enumerate(self._arms):
                if state is None or event.arm not in (None, arm):
                    continue
                last = getattr(self._last, signal)[-1, place] if self._last else 0.0
                self._stuck[signal, place] = {"frozen": last, "missing": np.nan}.get(state, 0.0)
                if state == "healthy":
                    del self._stuck[signal, place]

    def spoil(self, block: Block) -> Block:
        """The block as the sensors show it."""
        if self._stuck:
            signals = {name: getattr(block, name).copy() for name in (self._voltage, "i_arm")}
            for (signal, place), value in self._stuck.items():
                signals[signal][:, place] = value
            if "v_group" in signals:
                signals["v_arm"] = signals["v_group"].sum(axis=2)
            block = replace(block, **signals)
        self._last = block
        return block
