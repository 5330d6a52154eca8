"""Where the scenario's sample instants fall among a file's rows."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Source, chunk_rows
from orchestrator.plants.recordings.timebase.resampling import Resampler, Spacing, as_duty
from orchestrator.plants.recordings.timebase.timing import TimeAxis
from orchestrator.signals import Block, lost_rows

_SAME_RATE = 1e-5
_CLOCK_ERROR = 1e-3
MAX_SAMPLES_PER_ROW = 100
_ALWAYS_ALLOWED_SAMPLES = 100_000


class SampleGrid:
    """Rows and samples on one axis, on which sample k is at k·`stride`.

    The axis counts the file's steps if those are fixed, and otherwise sample periods.
    """

    def __init__(
        self, source: Source, axis: TimeAxis, sample_hz: float, max_step_s: float | None
    ) -> None:
        self._source, self._axis, self._sample_hz = source, axis, sample_hz
        self.variable = axis.kind == "variable"
        start = axis.start_s * sample_hz
        if not abs(start) + axis.span_s * sample_hz < 2**50:
            raise source.error(f"its times reach {axis.start_s + axis.span_s:g} s; check the unit")
        if abs(start - round(start)) <= 1e-6 + 4 * math.ulp(start) + axis.blur_s * sample_hz:
            start = round(start)
        if self.variable:
            self.stride = 1.0
            self._spacing = Spacing("solver", max_step_s * sample_hz if max_step_s else 2.0, 1e-6)
            self.origin = float(math.ceil(start))
            self._first = start - self.origin
            last = self._first + axis.span_s * sample_hz + self._spacing.rounding
            self._check_variable_step(max_step_s)
        else:
            self.stride, self._spacing = self._ratio(), Spacing("sampled", 1.5)
            # Of a faster file, take the instants that a simulated run has, or the rows nearest.
            skipped = (math.ceil(start) - start) * self.stride
            if self.stride.is_integer():
                skipped = round(skipped) % self.stride
            self.origin = round(start + skipped / self.stride, 6)
            self._first, last = -skipped, axis.steps - skipped
        self.samples = math.floor(last / self.stride + 1e-9) + 1
        self._check_length()
        self._last_s = axis.start_s
        self._steps = -1.0

    def sample(
        self, rows: Iterator[tuple[Table, Block]], duty_from_gates: bool
    ) -> Generator[Block, None, None]:
        """All the samples, from blocks of rows with their times."""
        done, resamples = 0, self.variable or self.stride != 1
        if self._axis.kind == "even" and not resamples:
            for _, block in rows:
                yield replace(block, first=done)
                done += len(block)
            return
        chunks = ((self._place(times), block.arrays()) for times, block in rows)
        resampler, most = Resampler(chunks, self._spacing), 1
        while done < self.samples:
            # An instant on the last row waits, since the next row may repeat its time.
            reached = resampler.advance((done - 1) * self.stride, done * self.stride)
            ready = min(self.samples, done + most, (reached - self._spacing.rounding) / self.stride)
            stop = max(done + 1, math.ceil(ready))
            instants = np.arange(done - 1, stop, dtype=np.float64) * self.stride
            signals: dict[str, Any] = resampler.values_at(instants[1:], has_all_gates=True)
            states = "levels" if "levels" in signals else "gates"
            averaged = "duty" if "duty" in signals else states if duty_from_gates else None
            if resamples and averaged:
                means = resampler.mean(averaged, instants[:-1], instants[1:])
                signals["duty"] = as_duty(means, signed=states == "levels")
            block = Block(first=done, **signals)
            if self.variable and lost_rows(block).any():
                self._source.warn("steps longer than recording.max_step_s are taken as gaps")
            yield block
            done, most = done + len(block), chunk_rows(4 * block.gates[0].size)

    def _place(self, times: Table) -> Table:
        """Where the next rows are on the axis. Of evenly spaced rows, only the count is used."""
        axis = self._axis
        if self.variable:
            return self._first + (times - axis.start_s) * self._sample_hz
        steps = np.ones(len(times))
        if axis.kind == "gaps":
            before_s = self._last_s if self._steps >= 0 else times[0] - axis.step_s
            steps = np.rint(np.diff(times, prepend=before_s) / axis.step_s)
        counts = self._steps + np.cumsum(steps)
        self._steps, self._last_s = float(counts[-1]), float(times[-1])
        return np.asarray(counts + self._first)

    def _ratio(self) -> float:
        """The file's rate over the scenario's."""
        axis, source = self._axis, self._source
        ratio = 1 / (axis.step_s * self._sample_hz)
        rates = f"its rate is {1 / axis.step_s:.7g} Hz, but sample_hz is {self._sample_hz:.7g}"
        doubt = 1.01 * axis.blur_s / axis.span_s if axis.blur_s else 0.0
        error = abs(ratio / max(1, round(ratio)) - 1)
        if error <= _CLOCK_ERROR + doubt:
            if error > _SAME_RATE + doubt:
                source.warn(f"{rates}; the odd {error * 1e6:.0f} ppm are taken as clock error")
            ratio = float(round(ratio))
        elif ratio < 1:
            raise source.error(f"{rates}; {_remedy(ratio, axis)}")
        if ratio > 1:
            source.warn(f"{rates}, so it is decimated by {ratio:.6g}")
        if axis.kind == "even" and axis.blur_s > 0.6 * axis.step_s:
            source.warn("its times are too coarse to show a missing row")
        if axis.missing_rows:
            source.warn(
                f"its times skip {axis.missing_rows} rows, which leaves a mean rate of "
                f"{(axis.rows - 1) / axis.span_s:.7g} Hz; if they are only rounded, set "
                "recording.rate_hz"
            )
        if axis.repeats:
            source.warn(f"{axis.repeats} of its rows repeat a time; the last of each is used")
        return ratio

    def _check_variable_step(self, max_step_s: float | None) -> None:
        axis = self._axis
        ratio = 1 / (axis.step_s * self._sample_hz)
        if ratio < 0.9 and max_step_s is None:
            raise self._source.error(
                f"its steps vary about {axis.step_s:.4g} s, but sample_hz is "
                f"{self._sample_hz:.7g}; {_remedy(ratio, axis)}. To interpolate a solver's "
                "output, set recording.max_step_s"
            )
        self._source.warn(
            f"its steps vary about {axis.step_s:.4g} s, so it is resampled at "
            f"{self._sample_hz:.7g} Hz; if only its time stamps vary, set recording.rate_hz"
        )

    def _check_length(self) -> None:
        axis = self._axis
        if self.samples < 1 or (self.stride > 1 and self.samples < 2):
            raise self._source.error(
                f"it spans {axis.span_s:.4g} s, too short for sample_hz = {self._sample_hz:.7g}"
            )
        if self.samples > max(_ALWAYS_ALLOWED_SAMPLES, MAX_SAMPLES_PER_ROW * axis.rows):
            raise self._source.error(
                f"its {axis.rows} rows span {axis.span_s:.6g} s, past the limit of "
                f"{MAX_SAMPLES_PER_ROW} samples a row; look for a wrong time"
            )


def _remedy(ratio: float, axis: TimeAxis) -> str:
    if axis.step_s == 1:
        return "if its time column counts rows, set recording.rate_hz, or else recording.time_unit"
    for unit, factor in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if 0.99 <= ratio * factor < 101:
            return f'if its times are in {unit}, set recording.time_unit = "{unit}"'
    return "set sample_hz to the file's rate or below"
