"""How old a rig's samples are, by their arrival and by the rig's own clock."""

import bisect
import math
from collections import deque
from typing import NamedTuple

from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.rate import REAL_TIME_TOLERANCE

_KEPT_BLOCKS = 4096


class _BlockEnd(NamedTuple):
    sample: int
    arrived_s: float
    rig_time_s: float


class SampleAges:
    """Samples that waited in a broker or a socket seem new as they arrive, but for their clock.

    Sample k was taken no later than start + k / sample_hz, where the quickest sample so far gives
    the start. It may move later only as fast as a rig in real time can fall behind our clock.
    """

    def __init__(self, sample_hz: float) -> None:
        self._hz = sample_hz
        self._start_s = math.inf
        self._newest = (0, -math.inf)
        self._blocks: deque[_BlockEnd] = deque(maxlen=_KEPT_BLOCKS)
        self.lag_s = 0.0
        """How much longer than the quickest sample the newest took to reach this machine."""

    def placed(self, first: int, run: Arrival, now_s: float) -> None:
        """Follow the newest samples. They came between `run.at_s` and `now_s`."""
        last, (before, before_s) = first + len(run.table) - 1, self._newest
        self._newest = (last, now_s)
        if not (run.time or run.counter or run.header):  # each lost sample would look like delay
            self.restart()
        passed_s = min(now_s - before_s, (last - before) / self._hz)
        self._start_s = min(self._start_s + REAL_TIME_TOLERANCE * passed_s, now_s - last / self._hz)
        self.lag_s = run.at_s - last / self._hz - self._start_s

    def restart(self) -> None:
        self._start_s = math.inf

    def read(self, last: int, arrived_s: float, rig_time_s: float) -> None:
        """Note the last sample of a block that is handed out."""
        self._blocks.append(_BlockEnd(last, arrived_s, rig_time_s))

    def taken_s(self, sample: int) -> float:
        """The latest time at which the rig can have taken a sample that was read."""
        if (end := self._end_of_block(sample)) is None:
            return -math.inf
        by_arrival_s = end.arrived_s - (end.sample - sample) / self._hz
        return min(by_arrival_s, self._start_s + sample / self._hz)

    def rig_time_s(self, sample: int) -> float:
        """The rig's own time at a sample that was read; NaN if that is not known."""
        end = self._end_of_block(sample)
        return math.nan if end is None else end.rig_time_s - (end.sample - sample) / self._hz

    def _end_of_block(self, sample: int) -> _BlockEnd | None:
        place = bisect.bisect_left(self._blocks, sample, key=lambda end: end.sample)
        forgotten = place == 0 and len(self._blocks) == _KEPT_BLOCKS
        return None if forgotten else self._blocks[place]
