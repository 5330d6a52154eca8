"""Carry the updated x and P = Wᵀ·W + D − Uᵀ·U through a block's F, and add its Q.

Each group is carried alone. What spreads past its ends lands in its margins, so nothing is lost.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.dense import add_exchange
from estimator_node.estimators.edge_aware.kalman.grouped import GroupedCovariance, add_own
from estimator_node.estimators.edge_aware.kalman.groups import SPREAD, GroupLayout
from estimator_node.estimators.edge_aware.kalman.matrices import add_product, add_transposed
from estimator_node.kernels import Record, kernel
from estimator_node.kernels.products import TILE_COLUMNS, TILE_ROWS, multiply_add


@kernel
def carry(x: Floats, P: GroupedCovariance, by_charge: Floats, process_noise: Floats) -> None:
    """W's last row is the change of x. Once that is made, it takes the shared noise."""
    layout, block, last = P.layout, P.block, int(P.rank[0]) - 1
    for g in range(len(layout.groups) - 1):
        _carry_group(P, g, by_charge)
    hand_over_margins(layout, P.W, last + 1)
    progress = block.progress[0]
    per_std = 1 / math.sqrt(max(progress.shared_variance, 1e-300))
    for r in range(len(x)):
        row, column = P.W[layout.group_of[r], last], layout.column_of[r]
        x[r] += row[column]
        row[column] = block.drifts[r] * per_std if r < len(block.drifts) else 0.0
        add_own(P, r, progress.samples * process_noise[r])
    for j in range(len(block.own_variance)):
        add_own(P, j, block.own_variance[j])


@kernel
def _carry_group(P: GroupedCovariance, g: int, by_charge: Floats) -> None:
    group, room, block = P.layout.groups[g], P.room, P.block
    size, voltages, rank = int(group.size), int(group.high - group.low), int(P.rank[0])
    D, moved, U = P.D[g, :size], room.moved, room.U[g, : int(block.counts[int(group.section)])]
    _fill_transition(P, g)
    _move_rows(P, g, P.W[g, :rank])
    add_product(moved[:rank], 1.0, P.W[-1], 0, room.by_arm)
    _set_columns(P.W[g, :rank], voltages, moved)
    _move_rows(P, g, U)
    _set_columns(U, voltages, moved)

    _add_exchanges(D, group, by_charge, block.spread_variance)  # F spreads this noise
    FD, corner = room.FD[:voltages], moved[:voltages]
    _move_columns(P, g, D, FD)
    _set_columns(D[:voltages], size, FD)
    for c in range(size):
        row = D[c]
        for r in range(voltages):
            row[r] = FD[r, c]
    _move_columns(P, g, D, corner)
    _set_columns(D[:voltages], voltages, corner)
    _add_exchanges(D, group, by_charge, block.exchange_variance)


@kernel
def _fill_transition(P: GroupedCovariance, g: int) -> None:
    """The group's Fᵀ, by its own states and by the arm's."""
    group, block, F, by_arm = P.layout.groups[g], P.block, P.room.F, P.room.by_arm
    first, end, low, high = int(group.first), int(group.end), int(group.low), int(group.high)
    count = len(block.drifts)
    F[:] = by_arm[:] = 0.0
    for run in range(3):
        # The voltage below the group holds the noise of the clamp between them.
        for j in range(first, end if run else min(end + 1, count)):
            row = F[P.layout.column_of[run * count + j] if run else j - low]
            for to in range(max(j - SPREAD, low), min(j + SPREAD + 1, high)):
                row[to - low] = block.bands[run, to - j + SPREAD, j]
    for place in range(len(by_arm)):
        for j in range(first, end):
            by_arm[place, j - low] = block.by_arm[place, j]


@kernel
def _sources(P: GroupedCovariance, g: int, run: int, first: int, end: int) -> tuple[int, int]:
    """The columns of a run that move the voltages in columns `first` up to `end`."""
    group, spread, count = P.layout.groups[g], int(P.block.progress[0].spread), len(P.block.drifts)
    low, own = int(group.low), int(group.first)
    first = max(low + first - spread, own)
    end = min(low + end + spread, int(group.end) + (run == 0), count)
    shift = P.layout.column_of[run * count + own] - own
    return first + shift, max(end, first) + shift


@kernel
def _move_rows(P: GroupedCovariance, g: int, rows: Floats) -> None:
    """Put the voltages' columns of rows·Fᵀ at the top of the room's `moved`."""
    moved, group = P.room.moved[: len(rows)], P.layout.groups[g]
    moved[:] = 0.0
    for column in range(0, int(group.high - group.low), TILE_COLUMNS):
        for run in range(3):
            first, end = _sources(P, g, run, column, column + TILE_COLUMNS)
            F = P.room.F[first:end]
            multiply_add(moved, 1.0, rows, first, False, F, column, column + TILE_COLUMNS)


@kernel
def _move_columns(P: GroupedCovariance, g: int, D: Floats, moved: Floats) -> None:
    """The voltages' rows of F·D, in as many columns as `moved` has."""
    moved[:] = 0.0
    for row in range(0, len(moved), TILE_ROWS):
        for run in range(3):
            first, end = _sources(P, g, run, row, row + TILE_ROWS)
            add_transposed(
                moved[row : row + TILE_ROWS], 1.0, P.room.F[first:end], row, D[first:end]
            )


@kernel
def _set_columns(rows: Floats, columns: int, moved: Floats) -> None:
    for k in range(len(rows)):
        row, new = rows[k], moved[k]
        for c in range(columns):
            row[c] = new[c]


@kernel
def _add_exchanges(D: Floats, group: Record, by_charge: Floats, variances: Floats) -> None:
    """Of the clamps below the group's modules."""
    low = int(group.low)
    for j in range(int(group.first), min(int(group.end), len(variances) - 1)):
        add_exchange(D, by_charge[low:], j - low, variances[j])


@kernel
def hand_over_margins(layout: GroupLayout, matrices: Floats, rows: int) -> None:
    """In each group's first `rows`, move what its margins hold to the voltages' own groups."""
    for g in range(len(layout.groups) - 1):
        for j in range(int(layout.groups[g].low), int(layout.groups[g].high)):
            if layout.group_of[j] != g:
                hand_over(layout, matrices, rows, g, j)


@kernel
def hand_over(layout: GroupLayout, matrices: Floats, rows: int, g: int, j: int) -> None:
    """The same for module j in group g's margin."""
    margin, own = matrices[g], matrices[layout.group_of[j]]
    column, own_column = j - int(layout.groups[g].low), layout.column_of[j]
    for k in range(rows):
        own[k, own_column] += margin[k, column]
        margin[k, column] = 0.0
