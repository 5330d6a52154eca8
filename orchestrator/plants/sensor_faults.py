"""Sensors that events have broken."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.scenario.events import Event
from orchestrator.signals import Block


class SensorFaults:
    def __init__(self, arms: Sequence[str]) -> None:
        self._arms = arms
        self._stuck: dict[tuple[str, int], float] = {}
        self._last: Block | None = None

    def apply(self, event: Event) -> None:
        for signal, state in (("v_arm", event.voltage_sensor), ("i_arm", event.current_sensor)):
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
            signals: dict[str, Any] = {"v_arm": block.v_arm.copy(), "i_arm": block.i_arm.copy()}
            for (signal, place), value in self._stuck.items():
                signals[signal][:, place] = value
            block = replace(block, **signals)
        self._last = block
        return block
