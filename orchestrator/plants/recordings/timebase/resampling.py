"""Take samples from rows that are faster than the samples, uneven, or not all there."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import chunk_rows
from orchestrator.plants.recordings.timebase.grid import Grid
from orchestrator.signals import Array, Block, as_floats, blanked, join_blocks

_COMMANDED = ("gates", "duty", "reference", "signed_offset", "level_adjustment")
"""These step from one value to the next, so they are never interpolated."""


def resample(
    chunks: Iterable[tuple[Table, Block]], grid: Grid, *, duty_from_gates: bool
) -> Iterator[Block]:
    """From blocks of rows, each with its rows' places on the grid's axis."""
    done, places, rows = 0, np.empty(0), None

    def take(rows: Block, stop: int) -> Iterator[Block]:
        most = chunk_rows(4 * rows.gates[0].size)
        for first in range(done, stop, most):
            yield _samples(places, rows, grid, first, min(stop, first + most), duty_from_gates)

    for new_places, new_rows in chunks:
        places = np.concatenate([places, new_places])
        rows = new_rows if rows is None else join_blocks([rows, new_rows])
        # An instant on the last row waits, since the next row may repeat its time.
        stop = min(grid.samples, max(done, math.ceil(places[-1] / grid.stride)))
        yield from take(rows, stop)
        done = stop
        needed = max(0, int(np.searchsorted(places, (done - 1) * grid.stride, "right")) - 1)
        places, rows = places[needed:], rows.rows(needed)
    if rows is not None:
        yield from take(rows, grid.samples)


class Brackets:
    """The rows on either side of some instants. Before the first row, that row holds."""

    def __init__(self, places: Table, instants: Table) -> None:
        self.before = np.maximum(np.searchsorted(places, instants, "right") - 1, 0)
        self.after = np.minimum(self.before + 1, len(places) - 1)
        self.step = places[self.after] - places[self.before]
        self.elapsed = instants - places[self.before]
        self.share = np.divide(
            self.elapsed, self.step, out=np.zeros(len(instants)), where=self.step > 0
        )
        """How far each instant is on the way from one row to the other."""


def _samples(
    places: Table, rows: Block, grid: Grid, first: int, stop: int, duty_from_gates: bool
) -> Block:
    instants = np.arange(first - 1, stop, dtype=np.float64) * grid.stride
    at = Brackets(places, instants[1:])
    # A solver steps to each switching event; a recorder's edge is on average half-way.
    edge = 1.0 if grid.variable else 0.5
    share = at.share
    nearest = np.where(share > edge, at.after, at.before)
    # Across an edge, one row gives all values, so that the arm voltage agrees with the gates.
    smooth = (share > 0) & (rows.gates[at.before] == rows.gates[at.after]).all(axis=(1, 2))
    lost = (share > 0) & (at.step > grid.reach)
    signals: dict[str, Any] = {}
    for name, values in rows.arrays().items():
        taken = values[nearest]
        if name not in _COMMANDED and smooth.any():
            low, high = values[at.before[smooth]], values[at.after[smooth]]
            taken[smooth] = low + _each_row(share[smooth], low) * (high - low)
        signals[name] = taken
    if rows.reference is not None:
        # It is the value just before the instant. A solver writes that in the first of two rows.
        first_there = np.searchsorted(places, places[at.before], "left")
        on_event = grid.variable & (at.elapsed == 0)
        signals["reference"] = rows.reference[np.where(on_event, first_there, at.before)]
    intervals = instants[:-1], instants[1:]
    if grid.resamples and rows.duty is not None:
        signals["duty"] = mean_shares(places, rows.duty, intervals, 0.0, grid.reach)
    elif grid.resamples and duty_from_gates:
        signals["duty"] = mean_shares(places, as_floats(rows.gates), intervals, edge, grid.reach)
    signals = {name: blanked(values, lost) for name, values in signals.items()}
    return Block(first=first, **signals)


def mean_shares(
    places: Table, values: Array, intervals: tuple[Table, Table], edge: float, reach: float
) -> Array:
    """`mean_values` of what lies between 0 and 1, where rounding must not take it outside."""
    return np.asarray(mean_values(places, values, intervals, edge, reach).clip(0, 1), np.float32)


def mean_values(
    places: Table, values: Array, intervals: tuple[Table, Table], edge: float, reach: float
) -> Array:
    """The mean over each interval, where each row holds for `edge` of the step to the next.

    It is NaN where the interval touches an unknown value, or a step longer than `reach`.
    """
    begin, end, steps = (
        Brackets(places, intervals[0]),
        Brackets(places, intervals[1]),
        np.diff(places),
    )
    lengths = intervals[1] - intervals[0]

    def means_of(rows: Array) -> Array:
        whole = _each_row(steps, rows) * (edge * rows[:-1] + (1 - edge) * rows[1:])
        running = np.concatenate([np.zeros((1, *rows.shape[1:])), np.cumsum(whole, axis=0)])

        def integral(at: Brackets) -> Array:
            early = np.minimum(at.elapsed, edge * at.step)
            part = _each_row(early, rows) * rows[at.before]
            part += _each_row(at.elapsed - early, rows) * rows[at.after]
            return np.asarray(running[at.before] + part)

        width, at_end = _each_row(lengths, rows), rows[end.before].astype(np.float64)
        return np.asarray(
            np.divide(integral(end) - integral(begin), width, at_end, where=width > 0)
        )

    unknown = np.isnan(values)
    means = means_of(np.where(unknown, 0, values))
    if unknown.any():
        means[means_of(unknown.astype(np.float64)) > 1e-9] = np.nan
    gaps = np.concatenate([[0], np.cumsum(steps > reach)])
    gaps_begun = gaps[np.where(end.elapsed > 0, end.after, end.before)]
    means[gaps_begun > gaps[begin.before]] = np.nan
    return means


def _each_row(factors: Table, like: Array) -> Table:
    return factors.reshape(-1, *[1] * (like.ndim - 1))
