"""A short arm's covariance: one whole matrix."""

from estimator_node.estimators.base import Floats
from estimator_node.kernels import kernel


@kernel
def add_shared(P: Floats, first: int, end: int, variance: float) -> None:
    for r in range(first, end):
        P_r = P[r, first:end]
        for c in range(len(P_r)):
            P_r[c] += variance


@kernel
def add_exchange(P: Floats, by_charge: Floats, j: int, variance: float) -> None:
    """A charge of this variance has gone from module j + 1 to j."""
    top, bottom = by_charge[j], by_charge[j + 1]
    P[j, j] += variance * top * top
    P[j + 1, j + 1] += variance * bottom * bottom
    P[j, j + 1] = P[j + 1, j] = P[j, j + 1] - variance * top * bottom


@kernel
def reset(P: Floats, first: int, end: int, variances: Floats) -> None:
    for r in range(first, end):
        for c in range(len(P)):
            P[r, c] = P[c, r] = 0.0
        P[r, r] = variances[r]


@kernel
def measure_state(x: Floats, P: Floats, PH: Floats, r: int, value: float, variance: float) -> None:
    size, per_variance, innovation = len(x), 1 / (P[r, r] + variance), value - x[r]
    for c in range(size):
        PH[c] = P[r, c]
        x[c] += PH[c] * per_variance * innovation
    for row in range(size):
        weight = PH[row]
        for c in range(size):
            P[row, c] -= weight * PH[c] * per_variance
