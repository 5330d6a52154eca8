"""Signals of any length in a fixed number of values: every sample where it matters, else bands."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from orchestrator.report.document import Extremes, Series
from orchestrator.report.envelope import Envelope
from orchestrator.report.window import Moment, Window, overlap
from orchestrator.signals import Array
from plant_models.clock import period_ends

_MOST_BINS, _LEAST_BINS = 1000, 8
_BINS_PER_ROW = 1 / 6  # a bin takes two values, so bands get a third of the room
_WEIGHTIEST, _WEIGHTIEST_SHARE = 3, 0.65
_MOST_ROWS = 50_000  # beyond this a browser draws slowly


class Sketch:
    """Keeps about `rows` values of each column that it is given.

    Bins are whole cycles of the output where they can be, so that a band spans the ripple and a
    mean is free of it. Where the run's trend is drawn, they are made of its bins.
    """

    def __init__(self, window: Window, rows: float, trend_width: int = 0) -> None:
        self._window, self._clock = window, window.run.clock
        samples, rows = window.samples, min(rows, _MOST_ROWS)
        bins = min(max(int(rows * _BINS_PER_ROW), 2), _MOST_BINS)
        unit = max(min(window.cycle, len(samples) / _LEAST_BINS), 1)
        if trend_width:
            unit = trend_width * max(round(unit / trend_width), 1)
        self.width = round(unit * max(math.ceil(len(samples) / bins / unit), 1))
        self._base = samples.start - (samples.start % trend_width if trend_width else 0)
        self._count = max(math.ceil((samples.stop - self._base) / self.width), 1)
        edges = self._base + self.width * np.arange(self._count + 1)
        self._edges = edges.clip(samples.start, samples.stop)
        whole = len(samples) <= rows and not window.thinned
        self.detail = window.kept if whole else self._close_ups(rows - 2 * self._count)
        """The stretches in which every sample is kept, in order."""
        # One more row after each stretch stays NaN, and breaks the line.
        self._offsets = np.cumsum([0, *(len(part) + 1 for part in self.detail)])
        self._envelopes: dict[str, Envelope] = {}
        self._samples: dict[str, Array] = {}
        self._means: dict[str, Envelope] = {}
        self._trended: set[str] = set()
        self._cut: dict[bool, tuple[Array, Array]] = {}
        self._columns: dict[Any, tuple[Array, Array, Extremes | None]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._envelopes or key in self._means

    @property
    def width_text(self) -> str:
        """How long a bin is, in words."""
        if self.width == round(self._window.cycle):
            return "each cycle"
        width_s = self.width / self._window.run.scenario.sample_hz
        return f"each {1000 * width_s:.3g} ms" if width_s < 1 else f"each {width_s:.4g} s"

    def add_extremes(self, key: str, indices: Array, values: Array) -> None:
        """`values` has a row for each of the rising sample numbers `indices`."""
        self._envelope(self._envelopes, key).add(indices - self._base, values)

    def add_trend(self, key: str, indices: Array, values: Array) -> None:
        """Extremes that also stand for the samples that a run has deleted."""
        self._trended.add(key)
        self.add_extremes(key, indices, values)

    def add_to_means(self, key: str, indices: Array, values: Array, weight: int = 1) -> None:
        self._envelope(self._means, key).add_to_means(indices - self._base, values, weight)

    def add_samples(self, key: str, first: int, values: Array) -> None:
        """Consecutive samples, of which those in `detail` are kept."""
        self.add_extremes(key, np.arange(first, first + len(values)), values)
        if key not in self._samples:
            self._samples[key] = np.full((self._offsets[-1], *values.shape[1:]), np.nan, np.float32)
        for part, offset in zip(self.detail, self._offsets, strict=False):
            if both := overlap(part, range(first, first + len(values))):
                row = offset + both.start - part.start
                self._samples[key][row : row + len(both)] = values[
                    both.start - first : both.stop - first
                ]

    def series(self, name: str, key: str, *column: int, **style: Any) -> Series:  # noqa: ANN401
        """A line through the samples that were kept, and a band over the rest."""
        if (key, column) not in self._columns:  # the same objects, so that a page stores them once
            envelope, (x, bins) = self._envelopes[key], self._pieces(key)
            low, high = envelope.low[bins, *column], envelope.high[bins, *column]
            extremes = Extremes(x, low, high) if len(bins) else None
            self._columns[key, column] = *self._line(key, *column), extremes
        x, y, extremes = self._columns[key, column]
        return Series(name, x, y, extremes=extremes, **style)

    def highs(self, key: str) -> Array:
        """At `bin_times`."""
        return self._envelopes[key].high

    def means(self, key: str) -> Array:
        """At `bin_times`. NaN for a bin at either end that is too short to be rid of the ripple."""
        means = self._means[key].means()
        if self._count > 1:
            means[np.diff(self._edges) < 0.95 * min(self._window.cycle, self.width)] = np.nan
        return means

    @functools.cached_property
    def bin_times(self) -> Array:
        """The middle of each bin."""
        return np.asarray(self._clock.time_s((self._edges[:-1] + self._edges[1:] - 1) / 2))

    @functools.cached_property
    def _line_times(self) -> Array:
        indices = [np.arange(part.start, part.stop + 1) for part in self.detail]
        return np.asarray(self._clock.time_s(np.concatenate([np.empty(0), *indices])[:-1]))

    @functools.cached_property
    def _estimated(self) -> tuple[Array, Array]:
        """Which of `_line_times` have estimates or break the line, and those times."""
        rows, every = np.zeros(self._offsets[-1], bool), self._window.run.estimates_every
        for part, offset in zip(self.detail, self._offsets, strict=False):
            rows[offset : offset + len(part)][period_ends(part.start, every)] = True
        rows[self._offsets[1:] - 1] = True
        return rows[:-1], self._line_times[rows[:-1]]

    def _line(self, key: str, *column: int) -> tuple[Array, Array]:
        """Its times and values. Estimates of every K-th sample are joined."""
        if key not in self._samples:
            return self._line_times, np.full(len(self._line_times), np.nan)
        y = np.asarray(np.moveaxis(self._samples[key][:-1], 0, -1)[column])
        rows, times = self._estimated
        if not rows.all() and np.isnan(y[~rows]).all():
            return times, y[rows]
        return self._line_times, y

    def _pieces(self, key: str) -> tuple[Array, Array]:
        """The parts of bins that lie outside `detail`: their times, and their bins."""
        # What is known only from samples must not be stretched over those that were deleted.
        trended = key in self._trended
        if trended not in self._cut:
            drawn, known = (
                _ends(self.detail),
                _ends([self._window.samples] if trended else self._window.kept),
            )
            edges = np.union1d(self._edges, drawn + known).astype(np.int64)
            banded = _within(known, edges[:-1]) & ~_within(drawn, edges[:-1])
            starts, stops = edges[:-1][banded], edges[1:][banded]
            times = self._clock.time_s(np.column_stack([starts, stops]) - 0.5)
            self._cut[trended] = times, (starts - self._base) // self.width
        return self._cut[trended]

    def _envelope(self, envelopes: dict[str, Envelope], key: str) -> Envelope:
        if key not in envelopes:
            envelopes[key] = Envelope(self._count * self.width, self._count)
        return envelopes[key]

    def _close_ups(self, rows: float) -> list[range]:
        """The weightiest moments come first, so that a shower of alarms cannot crowd them out."""
        moments = self._window.moments()
        weightiest = self._fitted([], moments[:_WEIGHTIEST], rows * _WEIGHTIEST_SHARE)
        return self._fitted(weightiest, moments[_WEIGHTIEST:], rows)

    def _fitted(self, given: list[range], moments: list[Moment], rows: float) -> list[range]:
        """`given`, and stretches around `moments`: shorter if they are many, and then fewer."""
        window = self._window
        for share in (1, 0.5, 0.25, 0.1):
            cycle, stretches, all_fit = share * min(window.cycle, rows / 2), given, True
            for moment in moments:
                parts = (overlap(moment.samples(cycle), kept) for kept in window.kept)
                grown = _merged([*stretches, *filter(None, parts)])
                if sum(map(len, grown)) <= rows:
                    stretches = grown
                else:
                    all_fit = False
            if all_fit:
                break
        return stretches


def _ends(stretches: Iterable[range]) -> list[int]:
    return [end for part in stretches for end in (part.start, part.stop)]


def _within(ends: list[int], samples: Array) -> Array:
    return np.asarray(np.searchsorted(ends, samples, side="right") % 2 == 1)


def _merged(stretches: Iterable[range]) -> list[range]:
    merged: list[range] = []
    for part in sorted(stretches, key=lambda part: part.start):
        if merged and part.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, part.stop))
        else:
            merged.append(part)
    return merged
