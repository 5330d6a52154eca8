"""Use all the readings of a block, on x and P as they were at its start.

Write the error as Wᵀ·u + e, where u is white and e has the covariance D. Given u, the sections'
readings are independent, so each is solved alone. One small system in u then joins them:

    L·Lᵀ = H·D·Hᵀ + R        U = L⁻¹·H·D        Y = L⁻¹·H·Wᵀ        C·Cᵀ = I + Σ Yᵀ·Y
    W ← C⁻¹·(W − Yᵀ·U)       P = Wᵀ·W + D − Uᵀ·U

The innovations ride along as one more column of Y, so that W's last row becomes the change of x.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.grouped import GroupedCovariance, new_row
from estimator_node.estimators.edge_aware.kalman.matrices import (
    add_multiple,
    add_product,
    add_transposed,
    factorise,
    finish_row,
    reduce_row,
    solve,
)
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import kernel


@kernel
def use_readings(P: GroupedCovariance) -> None:
    """U is left in the room, and is not yet taken off D."""
    groups, room, counts = P.layout.groups, P.room, P.block.counts
    _move_arm_into_rows(P)
    change = new_row(P)
    information = room.information[: change + 1]
    information[:] = 0.0
    for section in range(len(counts)):
        _whiten(P, section)
        Y = room.Y[section, : int(counts[section])]
        add_transposed(information, 1.0, Y, 0, Y)
    for k in range(change):
        information[k, k] += 1
    factorise(information)
    information[change, change] = 1.0
    for g in range(len(groups)):
        W, section = P.W[g, : change + 1], int(groups[g].section)
        if section >= 0:
            add_transposed(W, -1.0, room.Y[section], 0, room.U[g, : int(counts[section])])
        solve(information, W)


@kernel
def _move_arm_into_rows(P: GroupedCovariance) -> None:
    """Every section sees the arm's states, so none of their variance may stay in D."""
    D = P.D[-1]
    for c in range(int(P.layout.groups[-1].size)):
        if D[c, c] > 0:
            k = new_row(P)
            P.W[-1, k, c] = math.sqrt(D[c, c])
    D[:] = 0.0


@kernel
def _whiten(P: GroupedCovariance, section: int) -> None:
    """Fill in a section's U and Y. Of the groups beside it, only W counts."""
    layout, room, block, rank = P.layout, P.room, P.block, int(P.rank[0])
    count, H = int(block.counts[section]), block.readings[section]
    if not count:
        return
    seen = layout.seen[layout.first_seen[section] : layout.first_seen[section + 1]]
    S, WH, Y = room.S[:count], room.WH[:rank], room.Y[section, :count]
    S[:] = WH[:] = Y[:] = 0.0
    for g in range(len(room.U)):
        if layout.groups[g].section == section:
            room.U[g, :count] = 0.0
    for each in range(len(seen)):
        g, column, row = int(seen[each].group), int(seen[each].column), int(seen[each].row)
        rows = H[row : row + int(seen[each].length)]
        add_product(WH, 1.0, P.W[g], column, rows)
        if layout.groups[g].section == section:
            add_transposed(room.U[g, :count], 1.0, rows, 0, P.D[g, column : column + len(rows)])
    for each in range(len(seen)):
        g, column, row = int(seen[each].group), int(seen[each].column), int(seen[each].row)
        if layout.groups[g].section == section:
            add_product(S, 1.0, room.U[g], column, H[row : row + int(seen[each].length)])
    for k in range(count):
        for c in range(rank):
            Y[k, c] = WH[c, k]
        S[k, k] = max(S[k, k], 0.0) + block.variances[section, k]
    _temper(S, Y, WH, block.innovations[section], room.whole_S[:count], room.whitened)
    for k in range(count):
        Y[k, rank - 1] = -block.innovations[section, k]
    factorise(S)
    solve(S, Y)
    for g in range(len(room.U)):
        if layout.groups[g].section == section:
            solve(S, room.U[g, :count])


@kernel
def _temper(
    S: Floats, Y: Floats, WH: Floats, innovations: Floats, whole: Floats, whitened: Floats
) -> None:
    """Raise a reading's noise in S if it is past the gate, so that it moves x as one on it would.

    Row by row, the Cholesky factor of the whole H·P·Hᵀ + R is the Kalman filter itself. So each
    reading is judged after those before it, as on a short arm.
    """
    whole[:] = 0.0
    add_product(whole, 1.0, Y, 0, WH)
    for k in range(len(S)):
        add_multiple(whole[k], 1.0, S[k])
    for k in range(len(S)):
        reduce_row(whole, k)
        innovation = innovations[k]
        for above in range(k):
            innovation -= whole[above, k] * whitened[above]
        added = max((innovation / const.GATE_DEVIATIONS) ** 2 - whole[k, k], 0.0)
        S[k, k] += added
        whole[k, k] += added
        finish_row(whole, k)
        whitened[k] = innovation / whole[k, k]
