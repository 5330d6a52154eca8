"""What a file's times say about its rows: evenly spaced, with gaps, or of variable step."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Literal

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Source

_CHUNK_ROWS = 2**16
# A missing or repeated row moves the times a whole step off a straight line; jitter and rounding
# are allowed this much.
_EVEN_BAND = 0.6
_STEP_TOLERANCE = 0.4


@dataclass(frozen=True)
class TimeAxis:
    """How a file's rows are spread over time."""

    kind: Literal["even", "gaps", "variable"]
    """With `gaps`, every step is a whole number of `step_s`, which may be none."""
    rows: int
    start_s: float
    span_s: float
    step_s: float
    """If the step is variable, the median."""
    blur_s: float = 0.0
    """How far rounding or jitter has moved the times."""
    repeats: int = 0
    longest_s: float = 0.0
    """If the rows are not even, the longest step."""
    long_steps: int = 0
    """With gaps, how many there are."""

    @classmethod
    def even(cls, rows: int, start_s: float, step_s: float) -> "TimeAxis":
        return cls("even", rows, start_s, (rows - 1) * step_s, step_s)

    @property
    def steps(self) -> int:
        """From the first row to the last."""
        return round(self.span_s / self.step_s)

    @property
    def missing_rows(self) -> int:
        return self.steps + 1 - (self.rows - self.repeats)


def survey_times(source: Source, chunks: Iterable[Table], sample_hz: float | None) -> TimeAxis:
    """`sample_hz` settles whether coarse times are rounded or have gaps."""
    with tempfile.TemporaryFile() as spool:  # the times are needed several times over
        rows, start_s, last_s = 0, math.nan, -math.inf
        for times in filter(len, chunks):
            if len(back := np.flatnonzero(np.diff(times, prepend=last_s) < 0)):
                before = times[back[0] - 1] if back[0] else last_s
                raise source.error(
                    f"time goes back from {before:.10g} to {times[back[0]]:.10g} s in row "
                    f"{rows + back[0] + 1} of the numbers; sort or split the file, or set "
                    "recording.rate_hz to take the rows as they come"
                )
            start_s = start_s if rows else float(times[0])
            rows, last_s = rows + len(times), float(times[-1])
            spool.write((times - start_s).tobytes())
        if rows < 2:
            raise source.error("it needs at least two rows with a time, to give a rate")
        if last_s == start_s:
            raise source.error("its time never advances; set recording.rate_hz")
        return _Times(spool, rows, start_s, last_s - start_s).axis(sample_hz)


@dataclass(frozen=True)
class _Times:
    """The times since the first row, in a temporary file."""

    spool: IO[bytes]
    rows: int
    start_s: float
    span_s: float

    def axis(self, sample_hz: float | None) -> TimeAxis:
        mean_s = self.span_s / (self.rows - 1)
        band_s = self._band_s(mean_s)
        if band_s < _EVEN_BAND * mean_s * (1 - 2 / self.rows) + 1e-9 * mean_s:
            even = TimeAxis("even", self.rows, self.start_s, self.span_s, mean_s, band_s)
            if sample_hz and 1.1 < mean_s * sample_hz < 2 and band_s > 0.2 * mean_s:
                return self._with_gaps(1 / sample_hz) or even  # so many gaps that they look even
            return even
        spreads = [
            np.quantile(steps[steps > 0], [0, 0.5, 1], method="lower")
            for steps in self._steps()
            if steps.any()
        ]
        shortest, medians, longest = np.transpose(spreads)
        shortest_s, median_s, longest_s = shortest.min(), np.median(medians), longest.max()
        if band_s <= 2 * longest_s and self._are_rounded(shortest_s, longest_s, sample_hz):
            return TimeAxis("even", self.rows, self.start_s, self.span_s, mean_s, longest_s)
        uneven = (
            self._with_gaps(median_s)
            or self._with_gaps(shortest_s)
            or (self._with_gaps(1 / sample_hz) if sample_hz else None)
            or TimeAxis("variable", self.rows, self.start_s, self.span_s, float(median_s))
        )
        long_steps = sum(int((steps > 1.5 * uneven.step_s).sum()) for steps in self._steps())
        return replace(uneven, longest_s=float(longest_s), long_steps=long_steps)

    def _chunks(self) -> Iterator[Table]:
        self.spool.seek(0)
        while raw := self.spool.read(8 * _CHUNK_ROWS):
            yield np.frombuffer(raw)

    def _steps(self) -> Iterator[Table]:
        last = np.empty(0)
        for times in self._chunks():
            yield np.diff(times, prepend=last)
            last = times[-1:]

    def _band_s(self, step_s: float) -> float:
        """The width of the band about a straight line that holds all the times."""
        low = high = 0.0
        for chunk, times in enumerate(self._chunks()):
            residual = times - (chunk * _CHUNK_ROWS + np.arange(len(times))) * step_s
            low, high = min(low, residual.min()), max(high, residual.max())
        return float(high - low)

    def _are_rounded(self, shortest_s: float, longest_s: float, sample_hz: float | None) -> bool:
        """Times with too few digits for their rate: many steps are odd, but all by whole digits."""
        mean_s, odd, repeats = self.span_s / (self.rows - 1), 0, 0
        for steps in self._steps():
            digits = steps / shortest_s
            if (np.abs(digits - np.rint(digits)) > 0.05).any():
                return False
            odd += int((np.abs(steps / mean_s - 1) > 0.02).sum())
            repeats += int((steps == 0).sum())
        if odd < self.rows / 10 or longest_s > self.span_s / 4:
            return False
        if repeats > 0.6 * self.rows:
            return True
        if sample_hz is None or (longest_s > 2.05 * shortest_s and repeats < self.rows / 10):
            return False
        ratio = 1 / (mean_s * sample_hz)
        if abs(shortest_s * sample_hz * round(ratio) - 1) < 0.02 and longest_s < 5 * shortest_s:
            return False  # the last digit is the step itself, so the odd steps are real
        return bool(abs(ratio - round(ratio)) <= 1.01 * ratio * longest_s / self.span_s)

    def _with_gaps(self, guess_s: float) -> TimeAxis | None:
        total_s, singles = 0.0, 0
        for steps in self._steps():
            single = steps[np.abs(steps / guess_s - 1) < 0.5]
            total_s, singles = total_s + single.sum(), singles + len(single)
        if not singles:
            return None
        step_s, blur, total, long, repeats = total_s / singles, 0.0, 0.0, 0, 0
        for steps in self._steps():
            counts = np.rint(steps / step_s)
            error, short = np.abs(steps / step_s - counts), counts <= 3
            # A solver's extra point at a switching event is close to a row, but not on it.
            if (error > np.where(counts == 0, 0.01, _STEP_TOLERANCE))[short].any():
                return None
            blur = max(blur, error[short].max(initial=0))
            total += counts.sum()
            long += int((~short).sum())
            repeats += int((counts == 0).sum())
        if long > max(1, self.rows / 5):
            return None
        step_s = float(self.span_s / total)
        return TimeAxis(
            "gaps", self.rows, self.start_s, self.span_s, step_s, float(2 * blur * step_s), repeats
        )
