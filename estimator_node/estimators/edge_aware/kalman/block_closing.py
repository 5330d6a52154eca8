"""A long arm's Kalman update, once a block, through BLAS. P is that of the block's start.

L·Lᵀ = H·P·Hᵀ + R        U = L⁻¹·H·P·Fᵀ        x ← x + Uᵀ·L⁻¹·ν        P ← F·P·Fᵀ − Uᵀ·U + Q
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import per_block
from estimator_node.estimators.edge_aware.kalman.covariance import add_exchange
from estimator_node.estimators.edge_aware.kalman.per_block import DIAGONALS, SPREAD, OpenBlock
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import kernel

Room = NDArray[np.floating[Any]]

_TILE = 96
"""Rows of P that are finished together, while they are in the processor's cache."""


def new_room(states: int, noisy: bool) -> Room:
    """Its type is that of the two large products. Their rounding is lost in a sensor's noise."""
    return np.empty(_TILE * states, np.float32 if noisy else np.float64)


def close_block(
    x: Floats, P: Floats, block: OpenBlock, by_charge: Floats, process_noise: Floats, room: Room
) -> None:
    """Use the block's readings, bring P to the present, and begin the next block."""
    count, size, rows = len(by_charge), len(x), int(block.progress["rows"][0])
    U = np.zeros((max(rows, 1), size))
    if rows:
        H = block.rows[:rows]
        HP = _project(H, P, count, room)
        HPH = np.dot(_measured_columns(HP, count, np.empty(H.size)), H.T)
        _whiten(HPH, block.innovations, block.variances, inverse := np.zeros((rows, rows)))
        np.dot(inverse, HP, U)
        U[:, :count] = _carry_rows(block, U, False)
        x += np.dot(block.innovations[:rows], U)
    _add_exchanges(
        P, by_charge, block.spread_variance
    )  # this noise goes through F, which spreads it
    # Only the upper triangle is worked out. `_downdate` then mirrors it.
    FP = np.dot(block.by_arm, P[3 * count :])
    _add_banded(block.bands, P, FP)
    _set_voltage_rows(block, _carry_rows(block, FP, True), FP, P)
    _add_exchanges(P, by_charge, block.exchange_variance)
    _add_own_noise(P, block, process_noise)
    _downdate(P, U, room)
    per_block.begin(block)


@kernel
def _add_exchanges(P: Floats, by_charge: Floats, variances: Floats) -> None:
    for j in range(len(variances) - 1):
        add_exchange(P, by_charge, j, variances[j])


@kernel
def _set_voltage_rows(block: OpenBlock, FPF: Floats, FP: Floats, P: Floats) -> None:
    """The shared noise is added on the way. It moves all voltages together."""
    count, drifts = len(FPF), block.drifts
    per_variance = 1 / max(block.progress[0].shared_variance, 1e-300)
    for j in range(count):
        row, among, others = P[j, j:], FPF[j, j:], drifts[j:]
        for c in range(len(among)):
            row[c] = among[c] + drifts[j] * per_variance * others[c]
        for c in range(count, len(P)):
            P[j, c] = FP[j, c]


def _project(H: Floats, P: Floats, count: int, room: Room) -> Floats:
    """H·P, from the rows of the symmetric P."""
    size, rows = len(P), len(H)
    rounded, HP = H.astype(room.dtype), np.empty((rows, size))
    for first in range(0, size, _TILE):
        part = np.dot(rounded, _measured_columns(P[first : first + _TILE], count, room).T)
        HP[:, first : first + _TILE] = part
    return HP


def _measured_columns(matrix: Floats, count: int, room: Room) -> Room:
    """The columns that `OpenBlock.rows` has, in one piece as BLAS wants them."""
    rows, width = len(matrix), matrix.shape[1] - count
    copy = room[: rows * width].reshape((rows, width))
    copy[:, : 2 * count], copy[:, 2 * count :] = matrix[:, : 2 * count], matrix[:, 3 * count :]
    return copy


@kernel
def _whiten(S: Floats, innovations: Floats, variances: Floats, inverse: Floats) -> None:
    """Fill `inverse` with L⁻¹, and turn the innovations into L⁻¹·ν.

    Row by row this is the Kalman filter itself, so each reading is tempered as on a short arm.
    """
    rows = len(S)
    for k in range(rows):
        inverse[k, k] = 1.0
        variance = max(S[k, k], 0.0) + variances[k]
        scale = 1 / math.sqrt(max(variance, (innovations[k] / const.GATE_DEVIATIONS) ** 2))
        innovations[k] *= scale
        for c in range(rows):
            S[k, c] *= scale
            inverse[k, c] *= scale
        for r in range(k + 1, rows):
            part = S[k, r]
            innovations[r] -= part * innovations[k]
            for c in range(rows):
                S[r, c] -= part * S[k, c]
                inverse[r, c] -= part * inverse[k, c]


def _carry_rows(block: OpenBlock, matrix: Floats, upper: bool) -> Floats:
    """The voltages' columns of matrix·Fᵀ; if `upper`, only from the diagonal on."""
    count = len(block.by_arm)
    result: Floats = np.dot(matrix[:, 3 * count :], block.by_arm.T)
    _add_banded_rows(block.bands, matrix, upper, result)
    return result


@kernel
def _add_banded_rows(bands: Floats, matrix: Floats, upper: bool, result: Floats) -> None:
    count = bands.shape[2]
    for r in range(len(matrix)):
        for run in range(3):
            for d in range(DIAGONALS):
                shift = d - SPREAD
                first, end = max((r if upper else 0) - shift, 0), min(count - shift, count)
                total, band = result[r, first + shift :], bands[run, d, first:end]
                source = matrix[r, run * count + first :]
                for j in range(len(band)):
                    total[j] += band[j] * source[j]


@kernel
def _add_banded(bands: Floats, P: Floats, FP: Floats) -> None:
    """Add the module states' part of F·P, with one pass over a row for each run."""
    count = len(FP)
    for j in range(count):
        row = FP[j]
        for run in range(3):
            a, first = _source(bands, P, run, 0, j)
            b, second = _source(bands, P, run, 1, j)
            c, third = _source(bands, P, run, 2, j)
            d, fourth = _source(bands, P, run, 3, j)
            e, fifth = _source(bands, P, run, 4, j)
            f, sixth = _source(bands, P, run, 5, j)
            g, seventh = _source(bands, P, run, 6, j)
            for k in range(len(row)):
                near = c * third[k] + d * fourth[k] + e * fifth[k]
                row[k] += near + (a * first[k] + b * second[k] + f * sixth[k] + g * seventh[k])


@kernel
def _source(bands: Floats, P: Floats, run: int, d: int, j: int) -> tuple[float, Floats]:
    """Diagonal d's entry in row j of F, and the row of P that it multiplies."""
    count, source = bands.shape[2], j + SPREAD - d
    if 0 <= source < count:
        return bands[run, d, source], P[run * count + source]
    return 0.0, P[j]


@kernel
def _add_own_noise(P: Floats, block: OpenBlock, process_noise: Floats) -> None:
    for j in range(len(block.own_variance)):
        P[j, j] += block.own_variance[j]
    for r in range(len(P)):
        P[r, r] += block.progress[0].samples * process_noise[r]


def _downdate(P: Floats, U: Floats, room: Room) -> None:
    """P ← P − Uᵀ·U in the upper triangle, which is then copied to the lower."""
    size = len(P)
    Ut = np.ascontiguousarray(U.T, room.dtype)
    for first in range(0, size, _TILE):
        end = min(first + _TILE, size)
        product = room[: (end - first) * (size - first)].reshape((end - first, size - first))
        np.dot(Ut[first:end], Ut[first:].T, product)
        _subtract_and_mirror(P, first, product)


@kernel
def _subtract_and_mirror(P: Floats, first: int, product: Room) -> None:
    rows, columns = product.shape
    for r in range(rows):
        row, part = P[first + r, first:], product[r]
        for c in range(columns):
            row[c] -= part[c]
    for c in range(columns):
        row = P[first + c, first:]
        for r in range(min(c, rows)):
            row[r] = P[first + r, first + c]
