"""Read rows of signals at other instants: those of the samples, or of another clock's rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.signals import Array, as_floats, blanked
from plant_models.signals import SIGNALS

HELD_SIGNALS = {name for name, signal in SIGNALS.items() if not signal.unit}
"""Gates, duties and commands step from one value to the next, so they are never interpolated."""
SWITCHED_SIGNALS = {"v_arm", "v_group"}
"""These step whenever a gate does."""


@dataclass(frozen=True)
class Spacing:
    """What rows say about the time between them. Lengths are in the unit of the rows' places."""

    kind: Literal["sampled", "solver", "transitions"]
    longest_step: float
    """Rows further apart have a gap between them."""
    rounding: float = 0.0
    """An instant as near to a row as this is on it."""

    @property
    def hold(self) -> float:
        """For what share of the step to the next row a row's value holds.

        A recorder's edge is on average half-way. The other kinds have a row at each edge.
        """
        return 0.5 if self.kind == "sampled" else 1.0


class Resampler:
    """One pass over chunks of rows, each with its rows' places and its signals by name."""

    def __init__(self, chunks: Iterator[tuple[Table, dict[str, Array]]], spacing: Spacing) -> None:
        self._chunks, self._spacing = chunks, spacing
        self._places, self._rows = next(chunks)

    def advance(self, first: float, last: float) -> float:
        """Keep the rows around this span. Returns the last place read, or infinity at the end."""
        while True:
            needed = max(0, int(np.searchsorted(self._places, first, "left")) - 1)
            self._places = self._places[needed:]
            self._rows = {name: values[needed:] for name, values in self._rows.items()}
            if self._places[-1] > last + self._spacing.rounding:
                return float(self._places[-1])
            if (chunk := next(self._chunks, None)) is None:
                return math.inf
            self._places = np.concatenate([self._places, chunk[0]])
            self._rows = {k: np.concatenate([v, chunk[1][k]]) for k, v in self._rows.items()}

    def values_at(self, instants: Table, *, has_all_gates: bool = False) -> dict[str, Array]:
        """Each signal, lost within a gap.

        An arm voltage must agree with its gates. So across an edge one row gives all values, and
        unless the rows show every edge, a voltage is always that of one row.
        """
        at, spacing, rows = self._brackets(instants), self._spacing, self._rows
        nearest = np.where(at.share > spacing.hold + 1e-6, at.after, at.before)
        smooth = at.share > 0
        lost = smooth & (at.step > spacing.longest_step)
        if has_all_gates:
            states = rows.get("levels", rows["gates"])
            smooth &= (states[at.before] == states[at.after]).all(axis=(1, 2))
        smooth_signals = SIGNALS.keys() - HELD_SIGNALS
        if not has_all_gates:
            smooth_signals -= SWITCHED_SIGNALS
        signals = {}
        for name, values in rows.items():
            taken = values[self._just_before(at) if name == "reference" else nearest]
            if name in smooth_signals:
                low, high = values[at.before[smooth]], values[at.after[smooth]]
                taken[smooth] = low + _each_row(at.share[smooth], low) * (high - low)
            signals[name] = blanked(taken, lost)
        return signals

    def mean(self, name: str, begins: Table, ends: Table) -> Array:
        """A signal's mean over each interval; NaN where that touches a lost value or a gap."""
        # A row's duty covers the step before it.
        hold = 0.0 if name == "duty" else self._spacing.hold
        begin, end = self._brackets(begins), self._brackets(ends)
        values = as_floats(self._rows[name][: end.after[-1] + 1])
        steps, lengths = np.diff(self._places[: len(values)]), end.instants - begin.instants

        def means_of(rows: Array) -> Array:
            whole = _each_row(steps, rows) * (hold * rows[:-1] + (1 - hold) * rows[1:])
            running = np.concatenate([np.zeros((1, *rows.shape[1:])), np.cumsum(whole, axis=0)])

            def integral(at: _Brackets) -> Array:
                early = np.minimum(at.elapsed, hold * at.step)
                part = _each_row(early, rows) * rows[at.before]
                part += _each_row(at.elapsed - early, rows) * rows[at.after]
                return np.asarray(running[at.before] + part)

            width = _each_row(lengths, rows)
            area = integral(end) - integral(begin)
            return np.asarray(np.divide(area, width, rows[end.before], where=width > 0))

        unknown = np.isnan(values)
        means = means_of(np.where(unknown, 0, values))
        if unknown.any():
            means[means_of(unknown.astype(np.float64)) > 1e-9] = np.nan
        gaps = np.concatenate([[0], np.cumsum(steps > self._spacing.longest_step)])
        means[gaps[np.where(end.elapsed > 0, end.after, end.before)] > gaps[begin.before]] = np.nan
        return means

    def _brackets(self, instants: Table) -> "_Brackets":
        return _Brackets(self._places, instants, self._spacing.rounding)

    def _just_before(self, at: "_Brackets") -> Array:
        """At an edge, a solver's first row has the old value, and a transition has the new one."""
        if self._spacing.kind == "sampled":
            return at.before
        first_there = np.searchsorted(self._places, self._places[at.before], "left")
        old = first_there - (self._spacing.kind == "transitions")
        return np.where(at.elapsed == 0, old.clip(0), at.before)


class _Brackets:
    """The rows on either side of some instants. Before the first row, that row holds."""

    def __init__(self, places: Table, instants: Table, rounding: float) -> None:
        self.before = np.maximum(np.searchsorted(places, instants + rounding, "right") - 1, 0)
        self.after = np.minimum(self.before + 1, len(places) - 1)
        earlier = places[self.before]
        self.instants = np.where(np.abs(instants - earlier) <= rounding, earlier, instants)
        self.step, self.elapsed = places[self.after] - earlier, self.instants - earlier
        self.share = np.divide(self.elapsed, self.step, np.zeros(len(earlier)), where=self.step > 0)
        """How far each instant is on the way from one row to the other."""


def as_duty(means: Array, *, signed: bool) -> Array:
    """Rounding must not take it past 1, nor below 0 or, for full bridges, −1."""
    return means.clip(-1 if signed else 0, 1).astype(np.float32)


def _each_row(factors: Table, like: Array) -> Table:
    return factors.reshape(-1, *[1] * (like.ndim - 1))
