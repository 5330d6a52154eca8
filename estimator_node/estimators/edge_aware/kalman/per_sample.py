"""A short arm's Kalman steps. F and H are sparse, so each costs O(N²), not O(N³)."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.dense import add_exchange
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.kernels import kernel


@kernel
def _times_f(F: Transition, P: Floats, columns: int) -> None:
    """P ← F·P in the first `columns`. Only the voltages' rows change."""
    moving, count = F.by_arm.shape
    arm, own = P[3 * count :], F.by_own
    for j in range(count):
        row = P[j, :columns]
        _add_three(
            row, own[0, j], P[count + j], own[1, j], P[2 * count + j], F.by_arm[0, j], arm[0]
        )
        for place in range(1, moving, 3):
            second, third = min(place + 1, moving - 1), min(place + 2, moving - 1)
            a = F.by_arm[place, j]
            b = F.by_arm[second, j] if second > place else 0.0
            c = F.by_arm[third, j] if third > second else 0.0
            if a != 0 or b != 0 or c != 0:
                _add_three(row, a, arm[place], b, arm[second], c, arm[third])
    threshold = arm[moving]
    for j in range(count - 1):
        to_top, from_bottom = F.to_top[j], F.from_bottom[j]
        if to_top > 0:
            top, bottom = P[j], P[j + 1]
            for column in range(columns):
                apart = bottom[column] - top[column] - threshold[column]
                top[column] += to_top * apart
                bottom[column] -= from_bottom * apart


@kernel
def _add_three(
    total: Floats, a: float, first: Floats, b: float, second: Floats, c: float, third: Floats
) -> None:
    """One pass over `total` for three rows takes half the time of three passes."""
    for column in range(len(total)):
        total[column] += a * first[column] + b * second[column] + c * third[column]


@kernel
def propagate(P: Floats, F: Transition, process_noise: Floats, samples: float) -> None:
    """P ← F·P·Fᵀ + Q, as F·(F·P)ᵀ + Q. Each state also gains its `process_noise` a sample."""
    count, size = len(F.to_top), len(P)
    _times_f(F, P, size)
    for j in range(count):
        for r in range(j):
            P[r, j], P[j, r] = P[j, r], P[r, j]
        for r in range(count, size):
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
def _add_rows(total: Floats, weights: Floats, rows: Floats) -> None:
    for r in range(len(weights)):
        weight, row = weights[r], rows[r]
        if weight != 0:
            for c in range(len(total)):
                total[c] += weight * row[c]


@kernel
def correct(x: Floats, P: Floats, PH: Floats, innovation: float, variance: float) -> None:
    """x ← x + K·ν and P ← P − u·uᵀ with u = P·Hᵀ/√S, which keeps P exactly symmetric."""
    size, scale = len(x), 1 / math.sqrt(variance)
    for c in range(size):
        PH[c] *= scale
        x[c] += PH[c] * (innovation * scale)
    for r in range(size):
        weight, row = PH[r], P[r]
        for c in range(size):
            row[c] -= weight * PH[c]
