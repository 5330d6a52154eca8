"""How far the estimates are behind a plant that keeps to the wall clock."""

import math

from orchestrator.engine.pacing import Pacer
from orchestrator.plants.base import Plant

LATE_S = 1.0
"""A backlog past this is no hiccup, and the user is told."""


class Backlog:
    """Counts the samples that exist and have no estimate yet, in seconds of the plant's time."""

    def __init__(self, plant: Plant, pacer: Pacer | None, sample_hz: float) -> None:
        self._plant, self._pacer, self._sample_hz = plant, pacer, sample_hz
        self._behind = "the rig" if plant.live else "the wall clock"
        self._before_ready = plant.unread  # what a rig sent while the node started is excused
        self._say_past_s = LATE_S
        self.now_s = 0.0
        self.most_s = 0.0

    @property
    def late(self) -> bool:
        """From when the user was told that the estimates are behind, until they have caught up."""
        return self._say_past_s > LATE_S

    def measure(self, taken: int, answered: int) -> None:
        existing = self._pacer.due if self._pacer else taken + self._plant.unread
        existing = int(min(existing, self._plant.samples or math.inf))
        self.now_s = max(existing - max(answered, self._before_ready), 0) / self._sample_hz
        self.most_s = max(self.most_s, self.now_s)

    def news(self) -> str | None:
        """A line each time the backlog has doubled, and one when it is gone."""
        if self.now_s > self._say_past_s:
            self._say_past_s = 2 * self.now_s
            return (
                f"warning: the estimates and alarms are {self.now_s:.1f} s behind {self._behind}: "
                "the node is too slow, or away"
            )
        if self.late and self.now_s < LATE_S / 10:
            self._say_past_s = LATE_S
            return f"note: the estimates have caught up with {self._behind}"
        return None

    def warning(self) -> str | None:
        """For the summary. A paced run has its count of overruns instead."""
        if self._plant.live and self.most_s > LATE_S:
            return (
                f"the estimates and alarms fell up to {self.most_s:.1f} s behind the rig: "
                "the node was slower than the rig, or away"
            )
        return None
