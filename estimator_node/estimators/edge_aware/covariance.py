"""The Kalman filter's algebra. F and H are sparse, so each step costs O(N²), not O(N³)."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.edge_aware.layout import (
    CLAMP_DROP,
    CURRENT_OFFSET,
    ELASTANCE,
    JUNCTION,
    LEAKAGE,
    RESISTANCE,
    RIPPLE,
    VOLTAGE_OFFSET,
)
from estimator_node.estimators.records import Record, Records


@subkernel
def _transition(tuning: Record, modules: Records, P: Floats, columns: int) -> None:
    """P ← F·P in the first `columns`. Only the voltages' rows change."""
    count = len(modules)
    offset, ripple, drop = (
        P[3 * count + CURRENT_OFFSET],
        P[3 * count + RIPPLE],
        P[3 * count + CLAMP_DROP],
    )
    for j in range(count):
        module = modules[j]
        row, elastance, leakage = P[j], P[ELASTANCE * count + j], P[LEAKAGE * count + j]
        per_elastance = module.coulomb * tuning.per_farad
        per_leakage = tuning.period_s * module.per_farad
        per_offset = module.share * module.per_farad
        per_ripple = module.ripple_coulomb * module.per_farad
        for c in range(columns):
            row[c] += (per_elastance * elastance[c] - per_leakage * leakage[c]) + (
                per_ripple * ripple[c] - per_offset * offset[c]
            )
    # A conducting clamp evens out its two modules, and so their errors.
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
    """P ← F·P·Fᵀ + Q."""
    count, size = len(modules), len(P)
    for j in range(count - 1):
        module = modules[j]
        if module.clamp_coulomb_per_v > 0:
            evened = module.clamp_coulomb_per_v * (module.per_farad + modules[j + 1].per_farad)
            apart = P[j, j] + P[j + 1, j + 1] - 2 * P[j, j + 1]
            trust = tuning.clamp_trust / (1 + apart * tuning.clamp_doubt)
            module.clamp_coulomb_per_v *= trust / (1 + evened)
    _transition(tuning, modules, P, size)
    for j in range(count):
        for r in range(j):
            P[r, j], P[j, r] = P[j, r], P[r, j]
        for r in range(count, size):
            P[r, j] = P[j, r]
    _transition(tuning, modules, P, count)

    # An error in the current moves all inserted modules together. While the current is missing
    # the error lasts, and the variance of its integral grows with the square of time.
    lasting = min(arm.current_missing, tuning.error_memory)
    unknown = min((lasting * tuning.step_rad) ** 2, 1.0) * arm.current_squares
    current_variance = (arm.current_variance * tuning.current_weight + unknown) * (1 + 2 * lasting)
    for j in range(count):
        module = modules[j]
        if P[j, j] > tuning.most_variance:
            for r in range(j):
                P[j, r] = P[r, j]
            continue
        weight = current_variance * module.share * module.per_farad
        for r in range(j):
            P[j, r] = P[r, j] = P[r, j] + weight * modules[r].share * modules[r].per_farad
        per_ampere = tuning.period_s * module.per_farad
        own = (module.duty_error + tuning.duty_noise) * (arm.end_a**2 + unknown)
        P[j, j] += (
            weight * module.share * module.per_farad * (1 + tuning.own_share) + own * per_ampere**2
        )
    for j in range(count - 1):
        if modules[j].clamp_coulomb > 0:
            spread = tuning.clamp_noise * modules[j].clamp_coulomb
            top, bottom = spread * modules[j].per_farad, spread * modules[j + 1].per_farad
            P[j, j] += top * top
            P[j + 1, j + 1] += bottom * bottom
            P[j, j + 1] = P[j + 1, j] = P[j, j + 1] - top * bottom
    for r in range(size):
        P[r, r] += wander[r]


@subkernel
def project(modules: Records, P: Floats, slopes: Floats, PH: Floats) -> float:
    """Fill in P·Hᵀ, and return H·P·Hᵀ."""
    first, size = 3 * len(modules), len(P)
    junction, resistance, offset = (
        P[first + JUNCTION],
        P[first + RESISTANCE],
        P[first + VOLTAGE_OFFSET],
    )
    signs, arm_a = slopes[JUNCTION], slopes[RESISTANCE]
    for c in range(size):
        PH[c] = signs * junction[c] + arm_a * resistance[c] + offset[c]
    for j in range(len(modules)):
        if modules[j].inserted:
            for c in range(size):
                PH[c] += P[j, c]
    total = (
        signs * PH[first + JUNCTION] + arm_a * PH[first + RESISTANCE] + PH[first + VOLTAGE_OFFSET]
    )
    for j in range(len(modules)):
        total += modules[j].inserted * PH[j]
    return float(total)


@subkernel
def correct(x: Floats, P: Floats, PH: Floats, innovation_v: float, variance: float) -> None:
    """x ← x + K·ν and P ← P − u·uᵀ with u = P·Hᵀ/√S, which keeps P exactly symmetric."""
    size, scale = len(x), 1 / math.sqrt(variance)
    for c in range(size):
        PH[c] *= scale
        x[c] += PH[c] * (innovation_v * scale)
    for r in range(size):
        weight = PH[r]
        for c in range(size):
            P[r, c] -= weight * PH[c]
