"""A long arm's covariance: P = Wᵀ·W + D, where D has one dense block for each group of modules.

A few sums z = Aᵀ·x of the states carry all that ties one group to another. Wᵀ·W is the part of P
that they explain, and D is the covariance given them. Both parts are positive, so P stays so.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.groups import GroupLayout
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation
from estimator_node.estimators.edge_aware.kalman.matrices import add_multiple, dot, new_matrices
from estimator_node.estimators.edge_aware.kalman.per_block import OpenBlock, new_block
from estimator_node.kernels import kernel

_SHARED_ROWS = 4
"""The rows of W that `add_shared` can take within one block."""


class ClosingRoom(NamedTuple):
    """What the closing of a block fills, and the next one does not need."""

    U: Floats
    """[group, reading] is L⁻¹·H·D."""
    Y: Floats
    """[section, reading] is L⁻¹·H·Wᵀ."""
    WH: Floats
    S: Floats
    whole_S: Floats
    whitened: Floats
    information: Floats
    F: Floats
    """One group's Fᵀ, in the columns of its voltages."""
    by_arm: Floats
    moved: Floats
    FD: Floats
    WA: Floats
    UA: Floats
    AP: Floats
    APA: Floats
    vectors: Floats
    """Two that have an element for each column of each group."""
    by_row: Floats
    """One that has an element for each row of W."""


class GroupedCovariance(NamedTuple):
    """P as it was when the open block began. The margins of W and D are zero between closings."""

    layout: GroupLayout
    W: Floats
    """[group, row] is that group's part of a row."""
    rank: Floats
    """How many rows of W are in use. It holds one number."""
    D: Floats
    """The arm's own block is diagonal. It holds only what was added since the last closing."""
    diagonal: Floats
    block: OpenBlock
    room: ClosingRoom


def new_diagonal(
    layout: GroupLayout, variances: Floats, moving_states: int, samples: int
) -> GroupedCovariance:
    """For blocks of at most this many samples."""
    block, groups = new_block(layout, moving_states, samples), len(layout.groups)
    sections, readings = block.innovations.shape
    size, sums = int(layout.groups["size"].max()), int(layout.summed["row"].max()) + 1
    voltages = int(max(layout.groups["high"] - layout.groups["low"]))
    rank = sums + _SHARED_ROWS + int(layout.groups["size"][-1]) + 1
    D, diagonal = new_matrices(groups, size, size), new_matrices(groups, size)
    D[layout.group_of, layout.column_of, layout.column_of] = variances
    diagonal[layout.group_of, layout.column_of] = variances
    room = ClosingRoom(
        U=new_matrices(groups - 1, readings, size),
        Y=new_matrices(sections, readings, rank),
        WH=new_matrices(rank, readings),
        S=new_matrices(readings, readings),
        whole_S=new_matrices(readings, readings),
        whitened=np.zeros(readings),
        information=new_matrices(rank, rank),
        F=new_matrices(size, voltages),
        by_arm=new_matrices(len(block.by_arm), voltages),
        moved=new_matrices(max(rank, readings, voltages), voltages),
        FD=new_matrices(voltages, size),
        WA=new_matrices(rank, sums),
        UA=new_matrices(sections, readings, sums),
        AP=new_matrices(groups, sums, size),
        APA=new_matrices(sums, sums),
        vectors=new_matrices(2, groups, size),
        by_row=np.zeros(rank),
    )
    W = new_matrices(groups, rank, size)
    return GroupedCovariance(layout, W, np.zeros(1), D, diagonal, block, room)


@kernel
def variance(P: GroupedCovariance, r: int) -> float:
    return float(P.diagonal[P.layout.group_of[r], P.layout.column_of[r]])


@kernel
def between(P: GroupedCovariance, r: int, c: int) -> float:
    group, other = P.layout.group_of[r], P.layout.group_of[c]
    first, second, mine, theirs = (
        P.layout.column_of[r],
        P.layout.column_of[c],
        P.W[group],
        P.W[other],
    )
    total = P.D[group, first, second] if group == other else 0.0
    for k in range(int(P.rank[0])):
        total += mine[k, first] * theirs[k, second]
    return float(total)


@kernel
def add_own(P: GroupedCovariance, r: int, variance: float) -> None:
    group, column = P.layout.group_of[r], P.layout.column_of[r]
    P.D[group, column, column] += variance
    P.diagonal[group, column] += variance


@kernel
def add_shared(P: GroupedCovariance, first: int, end: int, variance: float) -> None:
    """It takes a row of W, or adds to the last one if that has just this shape."""
    group_of, column_of, k = P.layout.group_of, P.layout.column_of, int(P.rank[0]) - 1
    former, alike = P.W[group_of[first], max(k, 0), column_of[first]], k >= 0
    for r in range(len(group_of) if alike else 0):
        alike &= P.W[group_of[r], k, column_of[r]] == (former if first <= r < end else 0.0)
    if not alike:
        if k + 1 == len(P.room.APA) + _SHARED_ROWS:  # this is more than they can share
            for r in range(first, end):
                add_own(P, r, (end - first) * variance)
            return
        former, k = 0.0, new_row(P)
    for r in range(first, end):
        P.W[group_of[r], k, column_of[r]] = math.sqrt(former**2 + variance)
        P.diagonal[group_of[r], column_of[r]] += variance


@kernel
def new_row(P: GroupedCovariance) -> int:
    """Give W one more row, of zeros."""
    k = int(P.rank[0])
    for group in range(len(P.W)):
        P.W[group, k] = 0.0
    P.rank[0] += 1
    return k


@kernel
def reset(P: GroupedCovariance, first: int, end: int, variances: Floats) -> None:
    for r in range(first, end):
        group, column = P.layout.group_of[r], P.layout.column_of[r]
        W, D = P.W[group], P.D[group]
        for k in range(len(W)):
            W[k, column] = 0.0
        for c in range(len(D)):
            D[column, c] = D[c, column] = 0.0
        D[column, column] = P.diagonal[group, column] = variances[r]


@kernel
def measure_state(x: Floats, P: GroupedCovariance, r: int, value: float, noise: float) -> None:
    """With d = D's column and w = W's, s = d_r + noise and S = s + wᵀ·w:

    D ← D − d·dᵀ/s        W ← W − w·(d/s + k·(Wᵀ·w − d·wᵀ·w/s))ᵀ        k = 1/(S·(1 + √(s/S)))
    """
    group, column, rank = P.layout.group_of[r], P.layout.column_of[r], int(P.rank[0])
    PH, change, w, D = P.room.vectors[0], P.room.vectors[1], P.room.by_row, P.D[group]
    squares, own = 0.0, D[column, column] + noise
    for k in range(rank):
        w[k] = P.W[group, k, column]
        squares += w[k] ** 2
    total, innovation = own + squares, value - x[r]
    gamma = 1 / (total * (1 + math.sqrt(own / total)))
    PH[:] = change[:] = 0.0
    for g in range(len(PH)):
        for k in range(rank):
            add_multiple(PH[g], w[k], P.W[g, k])
        add_multiple(change[g], gamma, PH[g])
        if g == group:
            add_multiple(change[g], (1 - gamma * squares) / own, D[column])
            add_multiple(PH[g], 1.0, D[column])
        for k in range(rank):
            add_multiple(P.W[g, k], -w[k], change[g])
        for c in range(PH.shape[1]):
            P.diagonal[g, c] -= PH[g, c] ** 2 / total
    for state in range(len(x)):
        x[state] += PH[P.layout.group_of[state], P.layout.column_of[state]] * innovation / total
    d = change[0]
    d[:] = 0.0
    add_multiple(d, 1.0, D[column])
    for c in range(len(D)):
        add_multiple(D[c], -d[c] / own, d)


@kernel
def project(P: GroupedCovariance, H: Observation) -> float:
    """About H·P·Hᵀ, from the block's first reading. It only judges readings, and weighs none."""
    progress, count, weight = P.block.progress[0], len(H.by_voltage), 0.0
    for j in range(count):
        weight += H.by_voltage[j]
    if not progress.has_first:
        group_of, column_of = P.layout.group_of, P.layout.column_of
        h, mean = P.room.vectors[0], P.room.vectors[1]
        h[:] = mean[:] = 0.0
        for j in range(count):
            h[group_of[j], column_of[j]] = H.by_voltage[j]
            mean[group_of[j], column_of[j]] = 1 / count
        for r in range(3 * count, len(group_of)):
            h[group_of[r], column_of[r]] = H.by_arm[r - 3 * count]
        progress.has_first, progress.first_weight = 1, weight
        progress.first_variance = _variance_of(P, h)
        progress.mean_variance = _variance_of(P, mean)
    more = max(weight**2 - progress.first_weight**2, 0.0)
    drift = weight**2 * progress.drift_variance
    return float(progress.first_variance + more * progress.mean_variance + drift)


@kernel
def _variance_of(P: GroupedCovariance, h: Floats) -> float:
    """hᵀ·P·h."""
    rank, total, Wh = int(P.rank[0]), 0.0, P.room.by_row
    Wh[:] = 0.0
    for g in range(len(h)):
        end = h.shape[1]
        while end > 0 and h[g, end - 1] == 0:
            end -= 1
        used = h[g, :end]
        for k in range(rank):
            Wh[k] += dot(used, P.W[g, k])
        for c in range(end):
            if used[c] != 0:
                total += used[c] * dot(used, P.D[g, c])
    return total + dot(Wh[:rank], Wh)
