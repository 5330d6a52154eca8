"""The covariance P. Code outside this folder reads and changes it only through these.

It is dense on a short arm and grouped on a long one. The choice is made when a kernel is built.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import dense, grouped
from estimator_node.estimators.edge_aware.kalman.grouped import GroupedCovariance
from estimator_node.estimators.edge_aware.kalman.groups import GroupLayout
from estimator_node.kernels import kernel

Covariance = Floats | GroupedCovariance
Shared = Sequence[tuple[slice, float]]
"""Runs of states that are all off by the same unknown amount, and its variance."""


def new_dense(variances: Floats, shared: Shared) -> Covariance:
    P = np.diag(variances)
    for states, variance in shared:
        P[states, states] += variance
    return P


def new_grouped(
    variances: Floats, shared: Shared, layout: GroupLayout, moving_states: int, block_samples: int
) -> Covariance:
    P = grouped.new_diagonal(layout, variances, moving_states, block_samples)
    for row, (states, variance) in enumerate(shared):
        P.W[layout.group_of[states], row, layout.column_of[states]] = math.sqrt(variance)
        P.diagonal[layout.group_of[states], layout.column_of[states]] += variance
    P.rank[0] = len(shared)
    return P


def live_arrays(P: Covariance) -> dict[str, Floats]:
    """What a checkpoint must hold."""
    if not isinstance(P, GroupedCovariance):
        return {"P": P}
    arrays = {"W": P.W, "rank": P.rank, "D": P.D, "diagonal": P.diagonal} | P.block._asdict()
    return {f"P.{name}": array for name, array in arrays.items()}


@kernel
def variance(P: Covariance, r: int) -> float:
    if isinstance(P, GroupedCovariance):
        return grouped.variance(P, r)
    return float(P[r, r])


@kernel
def between(P: Covariance, r: int, c: int) -> float:
    """The covariance of a module's state with its neighbour's, or with one of the arm's."""
    if isinstance(P, GroupedCovariance):
        return grouped.between(P, r, c)
    return float(P[r, c])


@kernel
def add_own(P: Covariance, r: int, variance: float) -> None:
    """State r may be off by an unknown amount."""
    if isinstance(P, GroupedCovariance):
        grouped.add_own(P, r, variance)
    else:
        P[r, r] += variance


@kernel
def add_shared(P: Covariance, first: int, end: int, variance: float) -> None:
    """These states may all be off by the same unknown amount."""
    if isinstance(P, GroupedCovariance):
        grouped.add_shared(P, first, end, variance)
    else:
        dense.add_shared(P, first, end, variance)


@kernel
def reset(P: Covariance, first: int, end: int, variances: Floats) -> None:
    """Give these states those variances, and untie them from all others."""
    if isinstance(P, GroupedCovariance):
        grouped.reset(P, first, end, variances)
    else:
        dense.reset(P, first, end, variances)


@kernel
def measure_state(
    x: Floats, P: Covariance, PH: Floats, r: int, value: float, variance: float
) -> None:
    """Take `value` as a measurement of state r. A negative variance takes one back."""
    if isinstance(P, GroupedCovariance):
        grouped.measure_state(x, P, r, value, variance)
    else:
        dense.measure_state(x, P, PH, r, value, variance)
