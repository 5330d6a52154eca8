"""Take samples from rows that are faster than the samples, uneven, or not all there."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from estimator_node.estimators.base import UNKNOWN_GATE
from orchestrator.plants.channels import Table
from orchestrator.recordings.grid import Grid
from orchestrator.recordings.source import chunk_rows
from orchestrator.signals import Array, Block, blanked, join_blocks

_COMMANDED = ("gates", "duty", "signed_offset", "level_adjustment")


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


class _Brackets:
    """The rows on either side of some instants. Before the first row, that row holds."""

    def __init__(self, places: Table, instants: Table) -> None:
        self.before = np.maximum(np.searchsorted(places, instants, "right") - 1, 0)
        self.after = np.minimum(self.before + 1, len(places) - 1)
        self.step = places[self.after] - places[self.before]
        self.elapsed = instants - places[self.before]


def _samples(
    places: Table, rows: Block, grid: Grid, first: int, stop: int, duty_from_gates: bool
) -> Block:
    instants = np.arange(first - 1, stop, dtype=np.float64) * grid.stride
    at = _Brackets(places, instants[1:])
    # A solver steps to each switching event; a recorder's edge is on average half-way.
    edge = 1.0 if grid.variable else 0.5
    share = np.divide(at.elapsed, at.step, out=np.zeros(len(at.step)), where=at.step > 0)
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
    if grid.resamples and rows.duty is not None:
        signals["duty"] = _means(places, rows.duty, instants, 0.0, grid.reach)
    elif grid.resamples and duty_from_gates:
        gates = np.where(rows.gates == UNKNOWN_GATE, np.nan, rows.gates)
        signals["duty"] = _means(places, gates, instants, edge, grid.reach)
    signals = {name: blanked(values, lost) for name, values in signals.items()}
    return Block(first=first, **signals)


def _means(places: Table, values: Array, instants: Table, edge: float, reach: float) -> Array:
    """The mean between consecutive instants, where each row holds for `edge` of the next step."""
    at, steps = _Brackets(places, instants), np.diff(places)

    def integrals(rows: Array) -> Array:
        whole = _each_row(steps, rows) * (edge * rows[:-1] + (1 - edge) * rows[1:])
        running = np.concatenate([np.zeros((1, *rows.shape[1:])), np.cumsum(whole, axis=0)])
        early = np.minimum(at.elapsed, edge * at.step)
        part = _each_row(early, rows) * rows[at.before]
        part += _each_row(at.elapsed - early, rows) * rows[at.after]
        return np.asarray(np.diff(running[at.before] + part, axis=0))

    unknown = np.isnan(values)
    means = integrals(np.where(unknown, 0, values)) / _each_row(np.diff(instants), values)
    if unknown.any():
        means[integrals(unknown.astype(np.float64)) > 1e-9] = np.nan
    gaps = np.concatenate([[0], np.cumsum(steps > reach)])
    gaps_begun = gaps[np.where(at.elapsed > 0, at.after, at.before)]
    means[gaps_begun[1:] > gaps[at.before[:-1]]] = np.nan
    return np.asarray(means.clip(0, 1), np.float32)


def _each_row(factors: Table, like: Array) -> Table:
    return factors.reshape(-1, *[1] * (like.ndim - 1))
