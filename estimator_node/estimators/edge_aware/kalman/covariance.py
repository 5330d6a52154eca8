"""The covariance P. Code outside this folder reads and changes it only through these."""

from estimator_node.estimators.base import Floats
from estimator_node.kernels import kernel

Covariance = Floats


@kernel
def variance(P: Covariance, r: int) -> float:
    return float(P[r, r])


@kernel
def between(P: Covariance, r: int, c: int) -> float:
    """The covariance of a module's state with its neighbour's, or with one of the arm's."""
    return float(P[r, c])


@kernel
def add_own(P: Covariance, r: int, variance: float) -> None:
    """State r may be off by an unknown amount."""
    P[r, r] += variance


@kernel
def add_shared(P: Covariance, first: int, end: int, variance: float) -> None:
    """These states may all be off by the same unknown amount."""
    for r in range(first, end):
        P_r = P[r, first:end]
        for c in range(len(P_r)):
            P_r[c] += variance


@kernel
def add_exchange(P: Covariance, by_charge: Floats, j: int, variance: float) -> None:
    """A charge of this variance has gone from module j + 1 to j."""
    top, bottom = by_charge[j], by_charge[j + 1]
    P[j, j] += variance * top * top
    P[j + 1, j + 1] += variance * bottom * bottom
    P[j, j + 1] = P[j + 1, j] = P[j, j + 1] - variance * top * bottom


@kernel
def reset(P: Covariance, first: int, end: int, variances: Floats) -> None:
    """Give these states those variances, and untie them from all others."""
    for r in range(first, end):
        for c in range(len(P)):
            P[r, c] = P[c, r] = 0.0
        P[r, r] = variances[r]


@kernel
def measure_state(
    x: Floats, P: Covariance, PH: Floats, r: int, value: float, variance: float
) -> None:
    """Take `value` as a measurement of state r. A negative variance takes one back."""
    size, per_variance, innovation = len(x), 1 / (P[r, r] + variance), value - x[r]
    for c in range(size):
        PH[c] = P[r, c]
        x[c] += PH[c] * per_variance * innovation
    for row in range(size):
        weight = PH[row]
        for c in range(size):
            P[row, c] -= weight * PH[c] * per_variance
