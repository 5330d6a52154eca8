"""Dense algebra on small matrices, whose rows are padded for the vector instructions."""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.kernels import kernel
from estimator_node.kernels.products import TILE_COLUMNS, TILE_ROWS, multiply_add

_LINE = 8
"""Numbers in a line of the processor's cache."""


def new_matrices(*shape: int) -> Floats:
    """Zeros. A row has whole tiles and one line more, so that a column spreads over the cache."""
    shape = (*shape[:-1], math.ceil(shape[-1] / TILE_COLUMNS) * TILE_COLUMNS + _LINE)
    room = np.zeros(math.prod(shape) + _LINE)
    first = -room.ctypes.data // room.itemsize % _LINE
    return room[first : first + math.prod(shape)].reshape(shape)


@kernel
def add_product(total: Floats, scale: float, left: Floats, first: int, right: Floats) -> None:
    """total += scale·left[:, first:]·right, with as much of each as fits."""
    multiply_add(total, scale, left, first, False, right, 0, total.shape[1] - _LINE)


@kernel
def add_transposed(total: Floats, scale: float, left: Floats, first: int, right: Floats) -> None:
    """total += scale·left[:, first:]ᵀ·right, with as much of each as fits."""
    multiply_add(total, scale, left, first, True, right, 0, total.shape[1] - _LINE)


@kernel
def add_square(total: Floats, scale: float, rows: Floats) -> None:
    """total += scale·rowsᵀ·rows in the lower triangle. The upper one is spoilt."""
    for first in range(0, len(total), TILE_COLUMNS):
        end = first + TILE_COLUMNS
        multiply_add(total[first:end], scale, rows, first, True, rows, 0, end)


@kernel
def mirror(matrix: Floats) -> None:
    """Fill the upper triangle from the lower one."""
    for r in range(len(matrix)):
        row = matrix[r]
        for c in range(r + 1, len(matrix)):
            row[c] = matrix[c, r]


@kernel
def add_multiple(total: Floats, scale: float, other: Floats) -> None:
    for c in range(len(total)):
        total[c] += scale * other[c]


@kernel
def factorise(matrix: Floats) -> None:
    """Turn the upper triangle of L·Lᵀ into Lᵀ. A row that adds nothing to those above drops out."""
    for k in range(len(matrix)):
        reduce_row(matrix, k)
        finish_row(matrix, k)


@kernel
def reduce_row(matrix: Floats, k: int) -> None:
    """The first half of a step of `factorise`. It leaves the square of the pivot at [k, k]."""
    first = k - k % TILE_ROWS
    if k == first:
        add_transposed(matrix[k : k + TILE_ROWS], -1.0, matrix, k, matrix[:k])
    for above in range(first, k):
        add_multiple(matrix[k, k : len(matrix)], -matrix[above, k], matrix[above, k:])


@kernel
def finish_row(matrix: Floats, k: int) -> None:
    pivot = math.inf if matrix[k, k] <= 0 else math.sqrt(matrix[k, k])
    _scale(matrix[k, k : len(matrix)], 1 / pivot)
    matrix[k, k], matrix[k, :k] = pivot, 0.0


@kernel
def solve(factor: Floats, rows: Floats) -> None:
    """rows ← L⁻¹·rows, with the `factor` that `factorise` has left."""
    for first in range(0, len(rows), TILE_ROWS):
        add_transposed(rows[first : first + TILE_ROWS], -1.0, factor, first, rows[:first])
        for k in range(first, min(first + TILE_ROWS, len(rows))):
            row = rows[k, :-_LINE]
            for above in range(first, k):
                add_multiple(row, -factor[above, k], rows[above])
            _scale(row, 1 / factor[k, k])


@kernel
def _scale(row: Floats, scale: float) -> None:
    for c in range(len(row)):
        row[c] *= scale


@kernel
def dot(first: Floats, second: Floats) -> float:
    """In four sums, which need not wait for each other."""
    a = b = c = d = 0.0
    whole = len(first) - len(first) % 4
    for j in range(0, whole, 4):
        a, b = a + first[j] * second[j], b + first[j + 1] * second[j + 1]
        c, d = c + first[j + 2] * second[j + 2], d + first[j + 3] * second[j + 3]
    for j in range(whole, len(first)):
        a += first[j] * second[j]
    return (a + b) + (c + d)


@kernel
def sum_of(row: Floats) -> float:
    """As `dot` does it."""
    a = b = c = d = 0.0
    whole = len(row) - len(row) % 4
    for j in range(0, whole, 4):
        a, b, c, d = a + row[j], b + row[j + 1], c + row[j + 2], d + row[j + 3]
    for j in range(whole, len(row)):
        a += row[j]
    return (a + b) + (c + d)
