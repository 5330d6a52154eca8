"""The Kalman filter's algebra. F and H are sparse, so each step costs O(N²), not O(N³)."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import (
    CLAMP_DROP,
    CURRENT_OFFSET,
    ELASTANCE,
    INDEX_ERROR,
    JUNCTION,
    LEAKAGE,
    LEVEL_ERROR,
    RESISTANCE,
    RIPPLE,
    VOLTAGE_OFFSET,
)
from estimator_node.estimators.records import Record, Records

_SHARED_SPREAD = 0.12
"""The first deviation that all modules share: of ripple in voltage, and of a batch in elastance."""
_CURRENT_WEIGHT = 0.15
"""Of the current's second differences, which hold ripple that the model already explains."""
_LOAD_CHANGE = 0.1
_UNSHARED_CURRENT_ERROR = 0.005
_DUTY_VARIANCE = 1e-6


@subkernel
def restart(tuning: Record, count: int, states: int, prior_variance: Floats, P: Floats) -> None:
    """Give the first `states` states their prior variance back, and untie them from the rest."""
    for r in range(states):
        shared = _SHARED_SPREAD * (tuning.rated_v if r < count else r < LEAKAGE * count)
        for c in range(len(P)):
            P[r, c] = P[c, r] = shared**2 if c // count == r // count else 0.0
        P[r, r] += prior_variance[r]


@subkernel
def _transition(tuning: Record, arm: Record, modules: Records, P: Floats, columns: int) -> None:
    """P ← F·P in the first `columns`. Only the voltages' rows change."""
    count = len(modules)
    offset, ripple = P[3 * count + CURRENT_OFFSET], P[3 * count + RIPPLE]
    index, level = P[3 * count + INDEX_ERROR], P[3 * count + LEVEL_ERROR]
    for j in range(count):
        module = modules[j]
        row, elastance, leakage = P[j], P[ELASTANCE * count + j], P[LEAKAGE * count + j]
        per_elastance = module.coulomb * tuning.per_farad
        per_leakage = module.leaking_s * module.per_farad
        per_offset = module.inserted_s * module.per_farad
        per_ripple = module.ripple_coulomb * module.per_farad
        per_duty = arm.end_a * tuning.period_s * module.per_farad
        per_index, per_level = per_duty * module.duty_per_index, per_duty * module.duty_per_level
        for c in range(columns):
            own = per_elastance * elastance[c] - per_leakage * leakage[c]
            current = per_ripple * ripple[c] - per_offset * offset[c]
            row[c] += own + current + (per_index * index[c] + per_level * level[c])
    # A conducting clamp evens out its two modules, and so their errors.
    drop = P[3 * count + CLAMP_DROP]
    for j in range(count - 1):
        per_v = modules[j].clamp_coulomb_per_v
        if per_v > 0:
            top, bottom = P[j], P[j + 1]
            to_top, from_bottom = per_v * modules[j].per_farad, per_v * modules[j + 1].per_farad
            for c in range(columns):
                apart = bottom[c] - top[c] - drop[c]
                top[c] += to_top * apart
                bottom[c] -= from_bottom * apart


@subkernel
def propagate(tuning: Record, arm: Record, modules: Records, P: Floats, wander: Floats) -> None:
    """P ← F·P·Fᵀ + Q, as F·(F·P)ᵀ + Q."""
    count, size = len(modules), len(P)
    _transition(tuning, arm, modules, P, size)
    for j in range(count):
        for r in range(j):
            P[r, j], P[j, r] = P[j, r], P[r, j]
        for r in range(count, size):
            P[r, j] = P[j, r]
    _transition(tuning, arm, modules, P, count)

    # An error in the current moves all inserted modules together. While the current is missing
    # the error lasts, and the variance of its integral grows with the square of time.
    lasting = min(arm.current_missing, tuning.quarter_cycle)
    unknown = min((3 * lasting * tuning.step_rad) ** 2, 1.0)
    unknown *= arm.aperiodic_squares + _LOAD_CHANGE**2 * arm.current_squares
    noise = max(_CURRENT_WEIGHT * arm.current_variance, tuning.least_current_variance)
    current_variance = (noise + unknown) * (1 + 2 * lasting)
    current_variance += 4 * arm.shared_duty_variance * arm.end_a**2  # a module is in half the time
    for j in range(count):
        module = modules[j]
        per_ampere = module.inserted_s * module.per_farad
        for r in range(j):
            together = current_variance * per_ampere * modules[r].inserted_s * modules[r].per_farad
            P[j, r] = P[r, j] = P[r, j] + together
        P[j, j] += current_variance * per_ampere**2 * (1 + _UNSHARED_CURRENT_ERROR)
        swing = (arm.end_a**2 + unknown) * (tuning.period_s * module.per_farad) ** 2
        P[j, j] += (module.duty_variance + _DUTY_VARIANCE) * swing
    for j in range(count - 1):
        top, bottom, variance = (
            modules[j].per_farad,
            modules[j + 1].per_farad,
            modules[j].clamp_variance,
        )
        P[j, j] += variance * top * top
        P[j + 1, j + 1] += variance * bottom * bottom
        P[j, j + 1] = P[j + 1, j] = P[j, j + 1] - variance * top * bottom
    for r in range(size):
        P[r, r] += wander[r]


@subkernel
def project(arm: Record, modules: Records, P: Floats, PH: Floats) -> float:
    """Fill in P·Hᵀ, and return H·P·Hᵀ."""
    first, size, signs, arm_a = 3 * len(modules), len(P), arm.junction_signs, arm.end_a
    junction, resistance, offset = first + JUNCTION, first + RESISTANCE, first + VOLTAGE_OFFSET
    for c in range(size):
        PH[c] = signs * P[junction, c] + arm_a * P[resistance, c] + P[offset, c]
    for j in range(len(modules)):
        if modules[j].inserted:
            for c in range(size):
                PH[c] += P[j, c]
    total: float = signs * PH[junction] + arm_a * PH[resistance] + PH[offset]
    for j in range(len(modules)):
        total += modules[j].inserted * PH[j]
    return total


@subkernel
def correct(x: Floats, P: Floats, PH: Floats, innovation: float, variance: float) -> None:
    """x ← x + K·ν and P ← P − u·uᵀ with u = P·Hᵀ/√S, which keeps P exactly symmetric."""
    size, scale = len(x), 1 / math.sqrt(variance)
    for c in range(size):
        PH[c] *= scale
        x[c] += PH[c] * (innovation * scale)
    for r in range(size):
        weight = PH[r]
        for c in range(size):
            P[r, c] -= weight * PH[c]
