"""Give P = Wᵀ·W + D − Uᵀ·U its grouped form back, with A·P kept exact for the sums z = A·x.

    L·Lᵀ = A·P·Aᵀ        W ← L⁻¹·A·P        D ← the groups' blocks of P − Wᵀ·W

This is the only approximation that groups bring: given z, they are taken to be independent.
"""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.block_transition import (
    hand_over,
    hand_over_margins,
)
from estimator_node.estimators.edge_aware.kalman.grouped import GroupedCovariance
from estimator_node.estimators.edge_aware.kalman.matrices import (
    add_multiple,
    add_square,
    add_transposed,
    factorise,
    mirror,
    solve,
    sum_of,
)
from estimator_node.kernels import Record, kernel


@kernel
def regroup(P: GroupedCovariance) -> None:
    layout, room, rank = P.layout, P.room, int(P.rank[0])
    _find_new_rows(P)
    for g in range(len(room.U)):
        group = layout.groups[g]
        for j in range(int(group.low), int(group.high)):
            own = layout.group_of[j]
            if own != g and layout.groups[own].section == group.section:
                hand_over(layout, room.U, _readings(P, g), g, j)
    for g in range(len(room.U)):
        D = P.D[g, : int(layout.groups[g].size)]
        add_square(D, 1.0, P.W[g, :rank])
        add_square(D, -1.0, room.AP[g])
        add_square(D, -1.0, room.U[g, : _readings(P, g)])
        mirror(D)
    for g in range(len(room.U)):
        group = layout.groups[g]
        _hand_over_corner(P, g, int(group.low), int(group.first))
        _hand_over_corner(P, g, int(group.end), int(group.high))
    P.D[-1], P.rank[0] = 0.0, len(room.APA)
    for g in range(len(P.W)):
        diagonal = P.diagonal[g]
        for c in range(P.D.shape[1]):
            diagonal[c] = P.D[g, c, c]
        for k in range(len(room.APA)):
            row, new = P.W[g, k], room.AP[g, k]
            for c in range(len(row)):
                row[c] = new[c]
                diagonal[c] += new[c] ** 2


@kernel
def _readings(P: GroupedCovariance, g: int) -> int:
    """How many rows group g's U has."""
    return int(P.block.counts[int(P.layout.groups[g].section)])


@kernel
def _find_new_rows(P: GroupedCovariance) -> None:
    """Leave L⁻¹·A·P in the room's `AP`."""
    layout, room, rank = P.layout, P.room, int(P.rank[0])
    room.WA[:] = room.UA[:] = room.AP[:] = room.APA[:] = 0.0
    for each in range(len(layout.summed)):
        piece = layout.summed[each]
        g, first = int(piece.group), int(piece.column)
        _add_sums(room.WA, P.W[g, :rank], piece)
        if g < len(room.U):
            UA = room.UA[int(layout.groups[g].section)]
            _add_sums(UA, room.U[g, : _readings(P, g)], piece)
        for c in range(first, first + int(piece.length)):
            add_multiple(room.AP[g, int(piece.row)], 1.0, P.D[g, c])
    for g in range(len(P.W)):
        add_transposed(room.AP[g], 1.0, room.WA, 0, P.W[g, :rank])
        if g < len(room.U):
            UA = room.UA[int(layout.groups[g].section)]
            add_transposed(room.AP[g], -1.0, UA, 0, room.U[g, : _readings(P, g)])
    hand_over_margins(layout, room.AP, len(room.APA))
    for each in range(len(layout.summed)):
        _add_sums(room.APA, room.AP[int(layout.summed[each].group)], layout.summed[each])
    factorise(room.APA)
    for g in range(len(P.W)):
        solve(room.APA, room.AP[g])


@kernel
def _add_sums(sums: Floats, rows: Floats, piece: Record) -> None:
    """Add each row's piece to its sum."""
    first, number = int(piece.column), int(piece.row)
    for k in range(len(rows)):
        sums[k, number] += sum_of(rows[k, first : first + int(piece.length)])


@kernel
def _hand_over_corner(P: GroupedCovariance, g: int, first: int, end: int) -> None:
    """Move the block of one margin's voltages to their own group, and clear the margin."""
    D, low, column_of = P.D[g], int(P.layout.groups[g].low), P.layout.column_of
    for j in range(first, end):
        for other in range(first, end):
            P.D[P.layout.group_of[j], column_of[j], column_of[other]] += D[j - low, other - low]
    for j in range(first, end):
        for c in range(len(D)):
            D[j - low, c] = D[c, j - low] = 0.0
