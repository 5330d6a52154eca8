"""Carries what the node sends back to the plant: the balancer's commands, and the estimates that a
user's converter controller takes.

A simulated plant uses what came from one period's estimates a whole period later, as a digital
controller would. That fixed delay makes runs repeatable, and lets plant and node work at the same
time. A live rig gets each command as soon as it is here.
"""

import math
import sys
from collections import deque
from dataclasses import dataclass

import numpy as np

from estimator_node.protocol.payloads import COMMANDS
from orchestrator.engine.impairment import Impairment
from orchestrator.plants.base import Plant
from orchestrator.plants.simulated.plant import FmuPlant
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Arrays
from plant_models.signals import SIGNALS

_ORDER_PERIODS = 2


@dataclass(frozen=True)
class _DueOffsets:
    sample: int
    """The last of those that they rest on."""
    due: int
    stale_at: int
    offsets: list[float] | None
    """`None` if the node withheld them."""


class ClosedLoop:
    """Applies each command when it is due, and falls back when they stop coming."""

    def __init__(self, scenario: Scenario, plant: Plant, impairment: Impairment | None) -> None:
        self._plant, self._impairment = plant, impairment
        self._feed = plant.estimates if isinstance(plant, FmuPlant) else None
        self.feeds = self._feed is not None
        """Whether a converter controller takes estimates."""
        self._periods = [self._feed.period] if self._feed else []
        self._command_period = self._lifetime = 0
        if balancer := scenario.balancer:
            self._command_period = balancer.period_samples(scenario.sample_hz)
            self._lifetime = round(balancer.stale_after_s * scenario.sample_hz)
            self._periods.append(self._command_period)
        # An order of insertion that is held goes on charging the same modules, so it ends sooner.
        sorts = scenario.described_circuit().external_order
        self._longest_hold = _ORDER_PERIODS * self._command_period if sorts else sys.maxsize
        self.period = min(self._periods)
        """The samples from one exchange with the node to the next."""
        self._names = SIGNALS["signed_offset"].columns(scenario.converter, plant.arms)
        self._commands: deque[_DueOffsets] = deque()
        self._stale_at: int | None = None
        self._level_events = deque(
            (scenario.sample_at(event.time_s), event.level_adjustment)
            for event in sorted(scenario.events, key=lambda event: event.time_s)
            if event.level_adjustment is not None and not plant.live
        )
        self.fallback_level = scenario.modulation.level_adjustment

    def horizon(self, answered: int) -> int:
        """How far a simulated plant may go before it needs another answer."""
        return min((answered // period + 2) * period for period in self._periods)

    def take_reply(self, first: int, arrays: Arrays) -> None:
        """The node's answer to the block from sample `first`."""
        if COMMANDS in arrays:
            self._take_commands(first, arrays[COMMANDS])
        if self._feed:
            for estimate in self._feed.period_ends(first, arrays):
                if (lag := self._lag(estimate.taken)) is not None:
                    self._feed.add(estimate, lag)

    def _take_commands(self, first: int, commands: Array) -> None:
        """The node's commands for the periods that end in the block from sample `first`."""
        period = self._command_period
        end = (first // period + 1) * period
        for offsets in commands.reshape(len(commands), len(self._names)).tolist():
            if (lag := self._lag(end)) is not None:
                due = end + lag + (0 if self._plant.live else period)
                given = offsets if np.isfinite(offsets[0]) else None
                stale_at = end + period + self._lifetime
                self._commands.append(_DueOffsets(end - 1, due, stale_at, given))
            end += period

    def apply(self, taken: int) -> float:
        """Set the plant's inputs for sample `taken`. Returns when they may next change."""
        while self._level_events and self._level_events[0][0] <= taken:
            self.fallback_level = self._level_events.popleft()[1]
        newest = None
        while self._commands and self._commands[0].due <= taken:
            newest = self._commands.popleft()
        if newest and newest.offsets and taken < newest.stale_at:
            self._set(0.0, newest.offsets, newest.sample)
            self._stale_at = min(newest.stale_at, taken + self._longest_hold)
        elif self._stale_at is not None and (newest or taken >= self._stale_at):
            # With no offsets, a modulator that sorts rotates its modules.
            self._set(self.fallback_level, [0.0] * len(self._names), taken - 1)
            self._stale_at = None
        next_due = self._commands[0].due if self._commands else math.inf
        return min(next_due, self._stale_at or math.inf)

    def _lag(self, end: int) -> int | None:
        """The network's delay of the answer to the period that ends here; `None` if it is lost."""
        return self._impairment.answer_lag(end - 1) if self._impairment else 0

    def _set(self, level_adjustment: float, offsets: list[float], sample: int) -> None:
        values = dict(zip(self._names, offsets, strict=True))
        values["level_adjustment"] = level_adjustment
        self._plant.command(values, sample)


def open_closed_loop(
    scenario: Scenario, plant: Plant, impairment: Impairment | None
) -> ClosedLoop | None:
    """`None` if nothing goes back from the node to this plant."""
    takes_estimates = isinstance(plant, FmuPlant) and plant.estimates is not None
    if takes_estimates or (scenario.balancer and plant.takes_inputs and plant.takes_offsets):
        return ClosedLoop(scenario, plant, impairment)
    return None
