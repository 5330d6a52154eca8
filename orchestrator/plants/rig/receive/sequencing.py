"""Give each arriving sample its place in the run, whatever the network did to the order.

A sample is placed by its distance from the newest one, as its clocks give it.
One that fits nowhere is a stray. A chain of strays is a restart, or the far side of an outage.
"""

import math
from collections import Counter, deque

import numpy as np

from orchestrator.plants.rig.receive.clocks import Arrival, StepCounter
from orchestrator.plants.rig.receive.repeats import RecentSamples

_CHAIN_SAMPLES = 200  # more than a network repeats in a row
_CHAIN_SILENCE_S = 0.25
_EARLY_S = 0.05  # how far a sample may be ahead of the wall clock and be believed at once
_OUTAGE_SLACK_S = 10.0
_HOLE_LIFE_S = 1.0
_MAX_HOLES = 4096

Placed = list[tuple[int, Arrival]]
"""Runs of consecutive samples, each with the index of its first."""


class Sequencer:
    """Turns arrivals into placed runs of samples, and counts what the network did to them."""

    def __init__(self, sample_hz: float, limit: int | None) -> None:
        self._hz, self._limit = sample_hz, limit
        self.counters: Counter[str] = Counter()
        self.head = 0
        """One more than the newest sample's index."""
        self.newest: Arrival | None = None
        self.frame_samples = 1
        self.steps = StepCounter()
        self._holes: deque[tuple[int, int, float]] = deque(maxlen=_MAX_HOLES)
        self._recent = RecentSamples()
        self.contradicted_s = -math.inf
        """When a sample last came that differs from another of its number."""
        self._strays: list[Arrival] = []
        self._stray_samples = 0
        self._last_count: float | None = None

    def add(self, arrival: Arrival) -> Placed:
        self.frame_samples = max(self.frame_samples, arrival.frame_samples)
        if not self._finished():
            self._count_wraps(arrival)
        self.steps.observe(arrival)
        placed: Placed = []
        for run in self._runs(arrival):
            placed += self._place(run)
        return placed

    def advance(self, now_s: float) -> Placed:
        """Believe a chain of strays once it is long enough, or nothing else has come."""
        newest = self.newest
        if newest is None or self._stray_samples <= 2 * self.frame_samples or self._finished():
            return []
        if self._stray_samples < _CHAIN_SAMPLES and now_s - newest.at_s < _CHAIN_SILENCE_S:
            return []
        chain, self._strays, self._stray_samples = self._strays, [], 0
        step, silence_s = self.steps.between(newest, chain[0]), chain[0].at_s - newest.at_s
        if not 0 < step <= (silence_s + _OUTAGE_SLACK_S) * self._hz:
            # Only the wall clock knows how long the rig was away.
            step = max(2, round(silence_s * self._hz))
            self.counters["restarts"] += 1
            self._holes.clear()
            self.head += step - 1
            step = 1
        placed = [self._accept(chain[0], step)]
        for run in chain[1:]:
            placed += self._place(run, trusted=True)
        return placed

    def _finished(self) -> bool:
        return self._limit is not None and self.head >= self._limit

    def _runs(self, arrival: Arrival) -> list[Arrival]:
        breaks = (self.steps.within(arrival) != 1).nonzero()[0] + 1
        if not len(breaks):
            return [arrival]
        edges = [0, *breaks, len(arrival.table)]
        return [arrival.rows(slice(*edges[k : k + 2])) for k in range(len(edges) - 1)]

    def _place(self, run: Arrival, *, trusted: bool = False) -> Placed:
        placed: Placed = []
        while self.newest is not None and (step := self.steps.between(self.newest, run)) <= 0:
            # It lies in the past. Split it where a hole begins or ends.
            first = self.head - 1 + step
            inside, edge = self._hole_at(first, run.at_s)
            part, run = run.rows(slice(edge - first)), run.rows(slice(edge - first, None))
            if inside and not self._may_have_restarted():
                self._fill(first, first + len(part.table))
                self.counters["reordered_samples"] += len(part.table)
                self._recent.add(first, part.table)
                placed.append((first, part))
            else:
                placed += self._stray(part)
            if not len(run.table):
                return placed
        if self.newest is None:
            return [self._accept(run, 1)]
        if self._finished():
            return placed
        if not trusted and step > (run.at_s - self.newest.at_s) * self._hz + self._reach():
            return placed + self._stray(run)
        self._drop_strays()
        return [*placed, self._accept(run, step)]

    def _accept(self, run: Arrival, step: int) -> tuple[int, Arrival]:
        first = self.head - 1 + step
        if step > 1:
            self._holes.append((self.head, first, run.at_s))
        self.head, self.newest = first + len(run.table), run
        self._recent.add(first, run.table)
        return first, run

    def _hole_at(self, index: int, now_s: float) -> tuple[bool, int]:
        """Whether a sample is still missing, and the next index of which that is not so."""
        while self._holes and now_s - self._holes[0][2] > _HOLE_LIFE_S:
            self._holes.popleft()
        edge = self.head
        for start, stop, _ in reversed(self._holes):
            if index >= start:
                return (True, stop) if index < stop else (False, edge)
            edge = start
        return False, edge

    def _fill(self, first: int, stop: int) -> None:
        place = next(k for k in range(len(self._holes))[::-1] if self._holes[k][0] <= first)
        start, end, since_s = self._holes[place]
        del self._holes[place]
        for rest in ((stop, end), (start, first)):
            if rest[0] < rest[1] and len(self._holes) < _MAX_HOLES:
                self._holes.insert(place, (*rest, since_s))

    def _reach(self) -> float:
        """How many samples out of place a frame can be on an ordinary bad network."""
        return _EARLY_S * self._hz + 4 * self.frame_samples

    def _may_have_restarted(self) -> bool:
        """If so, what seems to fill a hole belongs to the new stream."""
        if self.newest is None or self._stray_samples <= 2 * self.frame_samples:
            return False
        return abs(self.steps.between(self.newest, self._strays[0])) > self._reach()

    def _stray(self, run: Arrival) -> Placed:
        if self._strays and not 0 < self.steps.between(self._strays[-1], run) <= self._reach():
            self._drop_strays()
        self._strays.append(run)
        self._stray_samples += len(run.table)
        if self._finished():
            self._drop_strays()
        return self.advance(run.at_s)

    def _drop_strays(self) -> None:
        for run in self._strays:
            assert self.newest is not None
            first = self.head - 1 + self.steps.between(self.newest, run)
            past = 0 <= first < self.head
            same, other = self._recent.compare(first, run.table) if past else (0, 0)
            self.counters.update(
                duplicate_samples=same,
                conflicting_samples=other,
                stray_samples=len(run.table) - same - other,
            )
            if other:
                self.contradicted_s = run.at_s
        self._strays, self._stray_samples = [], 0

    def _count_wraps(self, arrival: Arrival) -> None:
        if (clock := arrival.counter or arrival.header) is None:
            return
        count = clock.ticks
        before = count[0] if self._last_count is None else self._last_count
        self._last_count, near = count[-1], clock.wraps_at * 3 / 4
        if max(count.max(), before) - min(count.min(), before) > near:
            jumps = np.diff(count, prepend=before)
            jumps = jumps[abs(abs(jumps) - clock.wraps_at) < 2**16]
            # A late frame from before the wrap takes it back, and the next one repeats it.
            self.counters["counter_wraps"] += int((jumps < -near).sum() - (jumps > near).sum())
