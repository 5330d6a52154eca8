"""Carries the balancer's commands to the plant, and falls back when they stop coming.

A simulated plant applies the command from one period's estimates a whole period later, as a
digital controller would. That fixed delay makes runs repeatable, and lets plant and node work at
the same time. A live rig gets each command as soon as it is here.
"""

import math
from collections import deque

import numpy as np

from orchestrator.link.impairment import Impairment
from orchestrator.plants.base import Plant
from orchestrator.scenario.model import Scenario
from orchestrator.signals import SIGNALS, Array


class ClosedLoop:
    def __init__(self, scenario: Scenario, plant: Plant, impairment: Impairment | None) -> None:
        assert scenario.balancer is not None
        self._scenario, self._plant, self._impairment = scenario, plant, impairment
        self.period = scenario.balancer.period_samples(scenario.sample_hz)
        self._lifetime = round(scenario.balancer.stale_after_s * scenario.sample_hz)
        self._names = SIGNALS["signed_offset"].columns(scenario.converter, plant.arms)
        self._commands: deque[tuple[int, int, list[float] | None]] = deque()
        """When each is due, when it goes stale, and its offsets."""
        self._stale_at: int | None = None
        self._level_events = deque(
            (scenario.sample_at(event.time_s), event.level_adjustment)
            for event in sorted(scenario.events, key=lambda event: event.time_s)
            if event.level_adjustment is not None and not plant.live
        )
        self.fallback_level = scenario.modulation.level_adjustment

    def horizon(self, answered: int) -> int:
        """How far a simulated plant may go before it needs another command."""
        return (answered // self.period + 2) * self.period

    def take(self, first: int, commands: Array) -> None:
        """The node's commands for the periods that end in the block from sample `first`."""
        end = (first // self.period + 1) * self.period
        for offsets in commands.reshape(len(commands), len(self._names)).tolist():
            lost, lag = False, 0
            if self._impairment:
                losses, lags = self._impairment.fates(end - 1, 1)
                lost, lag = bool(losses[0]), int(lags[0])
            if not lost:
                due = end + lag + (0 if self._plant.live else self.period)
                stale_at = end + self.period + self._lifetime
                self._commands.append((due, stale_at, offsets if np.isfinite(offsets[0]) else None))
            end += self.period

    def apply(self, taken: int) -> float:
        """Set the plant's inputs for sample `taken`. Returns when they may next change."""
        while self._level_events and self._level_events[0][0] <= taken:
            self.fallback_level = self._level_events.popleft()[1]
        newest = None
        while self._commands and self._commands[0][0] <= taken:
            newest = self._commands.popleft()
        if newest and newest[2] and taken < newest[1]:
            self._set(0.0, newest[2])
            self._stale_at = newest[1]
        elif self._stale_at is not None and (newest or taken >= self._stale_at):
            self._set(self.fallback_level, [0.0] * len(self._names))
            self._stale_at = None
        next_due = self._commands[0][0] if self._commands else math.inf
        return min(next_due, self._stale_at or math.inf)

    def _set(self, level_adjustment: float, offsets: list[float]) -> None:
        values = dict(zip(self._names, offsets, strict=True))
        values["level_adjustment"] = level_adjustment
        self._plant.set_inputs(values)
