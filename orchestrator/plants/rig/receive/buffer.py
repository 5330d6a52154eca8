"""Placed samples that wait to be read. What is missing at its turn is a gap."""

import bisect
from collections import Counter, deque

import numpy as np

from orchestrator.plants.channels import Table


class SampleBuffer:
    """Holds at most `capacity` samples. Past that the oldest go, and read as lost."""

    def __init__(self, width: int, capacity: int, reorder_s: float, limit: int | None) -> None:
        self._width, self._capacity, self._reorder_s = width, max(capacity, 1), reorder_s
        self._limit = limit
        self._runs: deque[tuple[int, Table, float]] = deque()
        self._held = 0
        self._ended = False
        self.done = 0
        """The samples read so far."""
        self.counters: Counter[str] = Counter()

    def put(self, first: int, table: Table, at_s: float) -> None:
        if (late := min(self.done - first, len(table))) > 0:
            self.counters["late_samples"] += late
            first, table = first + late, table[late:]
        if self._limit is not None and first + len(table) > self._limit:
            if self.done < self._limit <= first and not self._ended:
                self._runs.append((self._limit, table[:0], at_s))  # it closes a gap at the end
                self._ended = True
            table = table[: max(self._limit - first, 0)]
        if not len(table):
            return
        if self._runs and first < self._runs[-1][0]:
            bisect.insort(self._runs, (first, table, at_s), key=lambda run: run[0])
        else:
            self._runs.append((first, table, at_s))
        self._held += len(table)
        while (excess := self._held - self._capacity) > 0:
            first, table, at_s = self._runs.popleft()
            if (dropped := min(excess, len(table))) < len(table):
                self._runs.appendleft((first + dropped, table[dropped:], at_s))
            self._held -= dropped
            self.counters["overflow_samples"] += dropped

    def ready(self, most: int, now_s: float, patience_s: float) -> int:
        """How many samples to read now: `most`, or fewer once the oldest has waited enough."""
        end, wanted = self.done, self.done + most
        for first, table, at_s in self._runs:
            if end >= wanted or (first > end and now_s - at_s < self._reorder_s):
                break
            end = first + len(table)
        if end >= wanted or (self._runs and now_s - self._runs[0][2] >= patience_s):
            return min(end, wanted) - self.done
        return 0

    def take(self, samples: int, now_s: float) -> tuple[Table, Table]:
        """The next samples, with NaN for the lost ones, and when each arrived or was missed."""
        table, at_s = np.full((samples, self._width), np.nan), np.empty(samples)
        filled = found = 0
        while self._runs and self._runs[0][0] < self.done + samples:
            first, run, run_at_s = self._runs.popleft()
            start = first - self.done
            if start + len(run) > samples:
                self._runs.appendleft((self.done + samples, run[samples - start :], run_at_s))
                run = run[: samples - start]
            table[start : start + len(run)] = run
            at_s[filled : start + len(run)] = run_at_s
            filled, found = start + len(run), found + len(run)
        at_s[filled:] = self._runs[0][2] if self._runs else now_s
        self._held -= found
        self.done += samples
        self.counters["received_samples"] += found
        self.counters["lost_samples"] += samples - found
        return table, at_s
