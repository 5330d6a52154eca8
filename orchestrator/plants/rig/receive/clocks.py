"""What tells how far apart two of a rig's samples are.

The `counter` channel and `time` also count the steps that the rig failed to send, while a
header's number counts only what was sent. So the header serves only where they cannot: a float32
holds 24 bits, and at 10 kHz its time no longer tells samples apart after 1024 s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.frame_layout import FrameLayout

Cut = slice | np.ndarray[tuple[int, ...], np.dtype[np.bool_]]
ClockName = Literal["counter", "time"]

_ROUNDING = 1e-3  # of a sample period


@dataclass(frozen=True)
class ClockReadings:
    """One clock's reading at each sample, in sample periods."""

    ticks: Table
    resolution: Table
    """The step from each reading to the next that its type can hold; 0 if it is exact."""
    wraps_at: float = 0.0
    """0 if it never wraps."""

    def rows(self, cut: Cut) -> Self:
        return type(self)(self.ticks[cut], self.resolution[cut], self.wraps_at)

    def since(self, earlier: Self) -> Table:
        difference, half = self.ticks - earlier.ticks, self.wraps_at / 2
        return (difference + half) % self.wraps_at - half if half else difference


@dataclass
class Arrival:
    """Samples that came together, and what tells their order."""

    table: Table
    at_s: float
    counter: ClockReadings | None = None
    time: ClockReadings | None = None
    header: ClockReadings | None = None
    frame_samples: int = 1

    def rows(self, cut: Cut) -> Self:
        return replace(
            self,
            table=self.table[cut],
            counter=self.counter and self.counter.rows(cut),
            time=self.time and self.time.rows(cut),
            header=self.header and self.header.rows(cut),
        )

    @property
    def best_clock(self) -> ClockName | None:
        if self.counter and self.time and self.time.resolution[-1] < self.counter.resolution[-1]:
            return "time"
        return "counter" if self.counter else "time" if self.time else None


class ClockReader:
    """Reads the clocks in a table of sound samples, whose values came as `types`."""

    def __init__(self, layout: FrameLayout, types: Sequence[np.dtype[np.generic]]) -> None:
        self._layout, self._types = layout, types
        self._counter_range = layout.counter_range(types)
        self._beyond_float32: set[ClockName] = set()

    def arrival(self, table: Table, at_s: float) -> Arrival:
        counter = self._clock("counter", table, 1.0, self._counter_range)
        return Arrival(table, at_s, counter, self._clock("time", table, self._layout.sample_hz))

    def _clock(
        self, name: ClockName, table: Table, periods: float, wraps_at: float = 0
    ) -> ClockReadings | None:
        layout = self._layout
        position, values = layout.position(name), layout.map.column(name, table)
        if position is None or values is None:
            return None
        raw = abs(table[:, layout.map.names[name]])
        unit = periods * abs(layout.channels[name].scale if name in layout.channels else 1)
        if self._types[position].kind != "f":
            exact = unit <= 1 and abs(1 / unit - round(1 / unit)) < _ROUNDING
            resolution = np.full(len(raw), 0.0 if exact else unit)
            return ClockReadings(values * periods, resolution, wraps_at)
        # A float64 field may carry a float32 clock, until one of its values shows otherwise.
        if name not in self._beyond_float32 and (raw.astype(np.float32) != raw).any():
            self._beyond_float32.add(name)
        kind = np.float64 if name in self._beyond_float32 else np.float32
        resolution = np.spacing(raw.astype(kind)).astype(np.float64) * unit
        if name == "counter":
            resolution[resolution <= 1] = 0  # whole numbers are exact
        return ClockReadings(values * periods, resolution, wraps_at)


class StepCounter:
    """Counts the sample periods between samples, as exactly as their clocks allow."""

    def __init__(self) -> None:
        self._on_grid = True
        """Whether the time has always been a whole number of periods, but for its rounding."""
        self.too_coarse: ClockName | None = None
        """The clock that could not tell samples apart, once that has happened."""

    def observe(self, arrival: Arrival) -> None:
        if self._on_grid and (time := arrival.time) and time.resolution[-1] >= 0.25:
            off_grid = abs(time.ticks - np.rint(time.ticks)) > time.resolution / 2 + _ROUNDING
            self._on_grid = not (off_grid & (time.resolution >= 0.25)).any()

    def within(self, arrival: Arrival) -> Table:
        """From each sample to the next."""
        return self._steps(arrival, slice(-1), arrival, slice(1, None))

    def between(self, before: Arrival, after: Arrival) -> int:
        """From the last sample of `before` to the first of `after`."""
        return int(self._steps(before, slice(-1, None), after, slice(1))[0])

    def _steps(self, before: Arrival, earlier: slice, after: Arrival, later: slice) -> Table:
        name = after.best_clock
        if name is None:
            return self._sent(before, earlier, after, later)
        old, new = getattr(before, name).rows(earlier), getattr(after, name).rows(later)
        # A float64 clock passes for a float32 while its readings are round, as a first one is.
        old = replace(old, resolution=np.minimum(old.resolution, 2 * new.resolution))
        measured, most_error = new.since(old), (old.resolution + new.resolution) / 2
        steps: Table = np.rint(measured)
        if not (unsure := most_error >= 0.5).any():
            return steps
        if name == "time" and self._on_grid:
            # A reading is off by half its resolution at most, so it rounds to its own period.
            snaps = unsure & (np.maximum(old.resolution, new.resolution) < 1 - 2 * _ROUNDING)
            steps = np.where(snaps, np.rint(new.ticks) - np.rint(old.ticks), steps)
            unsure &= ~snaps
        sent = self._sent(before, earlier, after, later)
        mismatch = abs(measured - sent)
        if (unsure & (mismatch > _ROUNDING)).any():
            self.too_coarse = name
        # A gap that is longer than the resolution still shows.
        agrees = (mismatch < most_error) | ((measured == 0) & (after.header is not None))
        return np.where(unsure & agrees, sent, steps)

    @staticmethod
    def _sent(before: Arrival, earlier: slice, after: Arrival, later: slice) -> Table:
        """By the header, or else by the order of arrival."""
        if before.header and after.header:
            return after.header.rows(later).since(before.header.rows(earlier))
        return np.ones(len(after.table[later]))
