"""A short arm's Kalman steps. F and H are sparse, so each costs O(N²), not O(N³)."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.dense import add_exchange
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.estimators.edge_aware.setup.states import MOVING
from estimator_node.kernels import Unshared, kernel


@kernel
def _times_f(F: Transition, P: Floats, columns: int) -> None:
    """P ← F·P in the first `columns`. Only the voltages' rows change."""
    count = len(F.to_top)
    for j in range(count):
        _add_other_states(P[j], columns, F, j, P[count + j], P[2 * count + j], P[3 * count :])
    threshold = P[3 * count + MOVING]
    for j in range(count - 1):
        to_top, from_bottom = F.to_top[j], F.from_bottom[j]
        if to_top > 0:
            top, bottom = P[j], P[j + 1]
            for column in range(columns):
                apart = bottom[column] - top[column] - threshold[column]
                top[column] += to_top * apart
                bottom[column] -= from_bottom * apart


@kernel
def _add_other_states(
    row: Unshared, columns: int, F: Transition, j: int, second: Floats, third: Floats, arm: Floats
) -> None:
    """Add to voltage j's row those of its module's other states and the arm's, in one pass."""
    for c in range(columns):
        total = row[c] + F.by_own[0, j] * second[c] + F.by_own[1, j] * third[c]
        for place in range(MOVING):  # a constant, so that it is unrolled and `c` is vectorised
            total += F.by_arm[place, j] * arm[place, c]
        row[c] = total


@kernel
def propagate(P: Unshared, F: Transition, process_noise: Floats, samples: float) -> None:
    """P ← F·P·Fᵀ + Q, as F·(F·P)ᵀ + Q. Each state also gains its `process_noise` a sample."""
    count, size = len(F.to_top), len(P)
    _times_f(F, P, size)
    for j in range(count):
        for r in range(j):
            P[r, j], P[j, r] = P[j, r], P[r, j]
    for r in range(count, size):
        for j in range(count):
            P[r, j] = P[j, r]
    _times_f(F, P, count)
    for j in range(count):
        shared = F.shared_variance[0] * F.by_shared_noise[j]
        for r in range(j):
            P[j, r] = P[r, j] = P[r, j] + shared * F.by_shared_noise[r]
        P[j, j] += shared * F.by_shared_noise[j] + F.own_variance[j]
    for j in range(count - 1):
        add_exchange(P, F.by_charge, j, F.exchange_variance[j])
    for r in range(size):
        P[r, r] += samples * process_noise[r]


@kernel
def project(P: Floats, H: Observation, PH: Floats) -> float:
    """Fill in P·Hᵀ, and return H·P·Hᵀ."""
    arm = 3 * len(H.by_voltage)
    PH[:] = 0.0
    _add_rows(PH, H.by_arm, P[arm:])
    _add_rows(PH, H.by_voltage, P)
    total = 0.0
    for place in range(len(H.by_arm)):
        total += H.by_arm[place] * PH[arm + place]
    for j in range(len(H.by_voltage)):
        total += H.by_voltage[j] * PH[j]
    return total


@kernel
def _add_rows(total: Unshared, weights: Floats, rows: Floats) -> None:
    for r in range(len(weights)):
        weight, row = weights[r], rows[r]
        if weight != 0:
            for c in range(len(total)):
                total[c] += weight * row[c]


@kernel
def correct(x: Floats, P: Unshared, PH: Unshared, innovation: float, variance: float) -> None:
    """x ← x + K·ν and P ← P − u·uᵀ with u = P·Hᵀ/√S, which keeps P exactly symmetric."""
    size, scale = len(x), 1 / math.sqrt(variance)
    for c in range(size):
        PH[c] *= scale
        x[c] += PH[c] * (innovation * scale)
    for r in range(size):
        weight, row = PH[r], P[r]
        for c in range(size):
            row[c] -= weight * PH[c]
