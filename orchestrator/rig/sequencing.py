"""Give each arriving sample its place in the run, whatever the network did to the order.

A sample is placed by its distance from the newest one, measured by the best clock at hand: the
`counter` channel, else `time`, else the header's sequence number, else the order of arrival.
One that fits nowhere is a stray. A chain of strays is a restart, or the far side of an outage.
"""

from collections import Counter, deque
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.rig.formats import SEQUENCE_BITS

_CHAIN_SAMPLES = 200  # more than a network repeats in a row
_CHAIN_SILENCE_S = 0.25
_EARLY_S = 0.05  # how far a sample may be ahead of the wall clock and be believed at once
_OUTAGE_SLACK_S = 10.0
_HOLE_LIFE_S = 1.0
_MAX_HOLES = 4096


@dataclass
class Arrival:
    """Samples that came together, and what tells their order."""

    table: Table
    at_s: float
    time_s: Table | None = None
    time_step_s: float = 0.0
    """The resolution of `time_s`."""
    count: Table | None = None
    """The `counter` channel or, with `from_header`, the sequence number in samples."""
    count_range: float = 2.0**SEQUENCE_BITS
    from_header: bool = False
    frame_samples: int = 1

    def rows(self, cut: slice | np.ndarray[tuple[int, ...], np.dtype[np.bool_]]) -> Self:
        return replace(
            self,
            table=self.table[cut],
            time_s=None if self.time_s is None else self.time_s[cut],
            count=None if self.count is None else self.count[cut],
        )


Placed = list[tuple[int, Arrival]]
"""Runs of consecutive samples, each with the index of its first."""


class Sequencer:
    def __init__(self, sample_hz: float, limit: int | None) -> None:
        self._hz, self._limit = sample_hz, limit
        self.counters: Counter[str] = Counter()
        self.head = 0
        """One more than the newest sample's index."""
        self.newest: Arrival | None = None
        self.frame_samples = 1
        self.coarse_time = False
        self._holes: deque[tuple[int, int, float]] = deque(maxlen=_MAX_HOLES)
        self._strays: list[Arrival] = []
        self._stray_samples = 0
        self._last_count: float | None = None

    def add(self, arrival: Arrival) -> Placed:
        self.frame_samples = max(self.frame_samples, arrival.frame_samples)
        if not self._finished():
            self._count_wraps(arrival)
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
        step, silence_s = self._step(newest, chain[0]), chain[0].at_s - newest.at_s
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

    def _by_time(self, arrival: Arrival) -> bool:
        if arrival.time_s is None or arrival.count is None:
            return arrival.time_s is not None
        # A header counts what was sent, while time also shows the steps that the rig skipped.
        return arrival.from_header and arrival.time_step_s * self._hz < 0.25

    def _steps(self, arrival: Arrival, differences: Table) -> Table:
        if not self._by_time(arrival):
            half = arrival.count_range / 2
            return np.rint((differences + half) % arrival.count_range - half)
        steps, blur = differences * self._hz, arrival.time_step_s * self._hz
        if blur >= 0.5:
            self.coarse_time = True
            steps = np.where(abs(steps - 1) <= blur, 1, steps)
        return np.rint(steps)

    def _step(self, before: Arrival, after: Arrival) -> int:
        """From the last sample of `before` to the first of `after`."""
        by_time = self._by_time(after)
        old, new = (before.time_s, after.time_s) if by_time else (before.count, after.count)
        if old is None or new is None:
            return 1
        return int(self._steps(after, new[:1] - old[-1:])[0])

    def _runs(self, arrival: Arrival) -> list[Arrival]:
        clock = arrival.time_s if self._by_time(arrival) else arrival.count
        if clock is None:
            return [arrival]
        breaks = (self._steps(arrival, clock[1:] - clock[:-1]) != 1).nonzero()[0] + 1
        if not len(breaks):
            return [arrival]
        edges = [0, *breaks, len(clock)]
        return [arrival.rows(slice(*edges[k : k + 2])) for k in range(len(edges) - 1)]

    def _place(self, run: Arrival, *, trusted: bool = False) -> Placed:
        placed: Placed = []
        while self.newest is not None and (step := self._step(self.newest, run)) <= 0:
            # It lies in the past. Split it where a hole begins or ends.
            first = self.head - 1 + step
            inside, edge = self._hole_at(first, run.at_s)
            part, run = run.rows(slice(edge - first)), run.rows(slice(edge - first, None))
            if inside and not self._may_have_restarted():
                self._fill(first, first + len(part.table))
                self.counters["reordered_samples"] += len(part.table)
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
        return abs(self._step(self.newest, self._strays[0])) > self._reach()

    def _stray(self, run: Arrival) -> Placed:
        if self._strays and not 0 < self._step(self._strays[-1], run) <= self._reach():
            self._drop_strays()
        self._strays.append(run)
        self._stray_samples += len(run.table)
        if self._finished():
            self._drop_strays()
        return self.advance(run.at_s)

    def _drop_strays(self) -> None:
        for run in self._strays:
            assert self.newest is not None
            seen = -self.head < self._step(self.newest, run) <= 0
            self.counters["duplicate_samples" if seen else "stray_samples"] += len(run.table)
        self._strays, self._stray_samples = [], 0

    def _count_wraps(self, arrival: Arrival) -> None:
        if (count := arrival.count) is None:
            return
        before = count[0] if self._last_count is None else self._last_count
        self._last_count, near = count[-1], arrival.count_range * 3 / 4
        if max(count.max(), before) - min(count.min(), before) > near:
            jumps = np.diff(count, prepend=before)
            jumps = jumps[abs(abs(jumps) - arrival.count_range) < 2**16]
            # A late frame from before the wrap takes it back, and the next one repeats it.
            self.counters["counter_wraps"] += int((jumps < -near).sum() - (jumps > near).sum())
