"""Hold a simulated or recorded plant to the wall clock."""

import asyncio
import time


class Pacer:
    """A block is let go when its last sample would have been taken. Lost time is made up."""

    def __init__(self, sample_hz: float) -> None:
        self._sample_hz = sample_hz
        self._start_s: float | None = None
        self.overruns = 0
        """Blocks that were ready only after the next one was due."""

    def start(self) -> float:
        """Start the clock, unless it is going. Returns when it started, by `time.perf_counter`."""
        if self._start_s is None:
            self._start_s = time.perf_counter()
        return self._start_s

    def taken_at_s(self, sample: int) -> float:
        return self.start() + (sample + 1) / self._sample_hz

    @property
    def due(self) -> int:
        """How many samples a rig would have taken by now."""
        if self._start_s is None:
            return 0
        return int((time.perf_counter() - self._start_s) * self._sample_hz)

    async def release(self, first: int, samples: int) -> None:
        due_s = self.taken_at_s(first + samples - 1)
        early_s = due_s - time.perf_counter()
        self.overruns += -early_s > samples / self._sample_hz
        while early_s > 0:  # on Windows, a sleep may end a whole tick of 16 ms early
            await asyncio.sleep(early_s)
            early_s = due_s - time.perf_counter()
