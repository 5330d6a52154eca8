"""The Kalman filter's algebra. F and H are sparse, so each step costs O(N²), not O(N³)."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup.states import (
    ANGLE_ERROR,
    CLAMP_DROP,
    CURRENT_LAG,
    CURRENT_OFFSET,
    ELASTANCE,
    ESR_ERROR,
    INDEX_ERROR,
    JUNCTION,
    LEAKAGE,
    LEVEL_ERROR,
    RESISTANCE,
    RIPPLE,
    STIFFENING,
    VOLTAGE_LAG,
    VOLTAGE_OFFSET,
)
from estimator_node.kernels import Record, Records, kernel

SHARED_SPREAD = 0.12
"""The first σ that all modules share: of ripple in voltage, and of a batch in elastance."""
_CURRENT_WEIGHT = 0.15
"""Of the current's second differences, which hold ripple that the model already explains."""
_LOAD_CHANGE = 0.1
"""By what share the current may change unseen while its sensor is out."""
_UNSHARED_CURRENT_ERROR = 0.005
"""The part of the current's variance that differs between modules inserted at different times."""
_DUTY_VARIANCE = 1e-6
"""What no duty is known better than."""


@kernel
def restart(tuning: Record, first: int, end: int, prior_variance: Floats, P: Floats) -> None:
    """Give these states their prior variance back, and untie them from the rest."""
    count = int(tuning.modules)
    for r in range(first, end):
        shared = SHARED_SPREAD * (tuning.rated_v if r < count else float(r < LEAKAGE * count))
        for c in range(len(P)):
            P[r, c] = P[c, r] = shared**2 if c // count == r // count else 0.0
        P[r, r] += prior_variance[r]


@kernel
def per_current(tuning: Record, current: Record, module: Record) -> tuple[float, float]:
    """By how much the interval's voltage step moves with the current, and with the duty."""
    per_duty = current.end_a * tuning.period_s * module.per_farad * tuning.every
    return module.inserted_s * module.per_farad, per_duty


@kernel
def current_doubt(
    tuning: Record, current: Record, shared_duty_variance: float
) -> tuple[float, float]:
    """The variance of a white current that moves all inserted modules, and its unseen part.

    While the current is missing its error lasts, so its integral's variance grows with t².
    """
    lasting = min(current.missing, tuning.quarter_cycle)
    unknown = min((3 * lasting * tuning.step_rad) ** 2, 1.0)
    unknown *= current.aperiodic_squares + _LOAD_CHANGE**2 * current.squares
    noise = max(_CURRENT_WEIGHT * current.variance, tuning.least_current_variance)
    variance = (noise + unknown) * (1 + 2 * lasting)
    variance += 4 * shared_duty_variance * current.end_a**2  # a module is in half the time
    return variance, unknown


@kernel
def own_noise(
    tuning: Record, current: Record, module: Record, current_variance: float, unknown: float
) -> float:
    """The variance that a module's voltage gains alone in this interval."""
    swing = (current.end_a**2 + unknown) * (tuning.period_s * module.per_farad) ** 2 * tuning.every
    unshared = _UNSHARED_CURRENT_ERROR * (module.inserted_s * module.per_farad) ** 2
    return float(current_variance * unshared + (module.duty_variance + _DUTY_VARIANCE) * swing)


@kernel
def _transition(tuning: Record, current: Record, modules: Records, P: Floats, columns: int) -> None:
    """P ← F·P in the first `columns`. Only the voltages' rows change."""
    count = len(modules)
    offset, ripple = P[3 * count + CURRENT_OFFSET], P[3 * count + RIPPLE]
    stiffening = P[3 * count + STIFFENING]
    lag, angle = P[3 * count + CURRENT_LAG], P[3 * count + ANGLE_ERROR]
    index, level = P[3 * count + INDEX_ERROR], P[3 * count + LEVEL_ERROR]
    for j in range(count):
        module = modules[j]
        row, elastance, leakage = P[j], P[ELASTANCE * count + j], P[LEAKAGE * count + j]
        per_elastance = module.coulomb * tuning.per_farad
        per_stiffening = module.coulomb * module.per_farad * module.surplus
        per_leakage = module.leaking_s * module.per_farad
        per_offset, per_duty = per_current(tuning, current, module)
        per_lag = per_offset * current.slope_a
        per_ripple = module.ripple_coulomb * module.per_farad
        per_index, per_level = per_duty * module.duty_per_index, per_duty * module.duty_per_level
        per_angle = per_duty * module.duty_per_angle
        for c in range(columns):
            own = per_elastance * elastance[c] - per_leakage * leakage[c]
            row[c] += own + per_stiffening * stiffening[c]
        if per_offset != 0:
            for c in range(columns):
                row[c] += per_ripple * ripple[c] - per_offset * offset[c] + per_lag * lag[c]
        if per_index != 0 or per_angle != 0 or per_level != 0:
            for c in range(columns):
                row[c] += per_index * index[c] + per_angle * angle[c] + per_level * level[c]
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


@kernel
def add_exchange(modules: Records, P: Floats, j: int, variance: float) -> None:
    """Clamp j has moved a charge of this variance."""
    top, bottom = modules[j].per_farad, modules[j + 1].per_farad
    P[j, j] += variance * top * top
    P[j + 1, j + 1] += variance * bottom * bottom
    P[j, j + 1] = P[j + 1, j] = P[j, j + 1] - variance * top * bottom


@kernel
def propagate(
    tuning: Record,
    current: Record,
    modules: Records,
    P: Floats,
    wander: Floats,
    shared_duty_variance: float,
) -> None:
    """P ← F·P·Fᵀ + Q, as F·(F·P)ᵀ + Q."""
    count, size = len(modules), len(P)
    _transition(tuning, current, modules, P, size)
    for j in range(count):
        for r in range(j):
            P[r, j], P[j, r] = P[j, r], P[r, j]
        for r in range(count, size):
            P[r, j] = P[j, r]
    _transition(tuning, current, modules, P, count)

    current_variance, unknown = current_doubt(tuning, current, shared_duty_variance)
    current_variance /= tuning.every
    for j in range(count):
        module = modules[j]
        per_ampere = module.inserted_s * module.per_farad
        for r in range(j):
            together = current_variance * per_ampere * modules[r].inserted_s * modules[r].per_farad
            P[j, r] = P[r, j] = P[r, j] + together
        P[j, j] += current_variance * per_ampere**2
        P[j, j] += own_noise(tuning, current, module, current_variance, unknown)
    for j in range(count - 1):
        add_exchange(modules, P, j, modules[j].clamp_variance)
    for r in range(size):
        P[r, r] += wander[r] * tuning.every


@kernel
def pool_intervals(modules: Records, last: bool) -> None:
    """Add an interval to sums that stand for the product of the intervals' F.

    After the `last` one, the sums are put where `propagate` reads an interval's own values.
    """
    for j in range(len(modules)):
        module, pooled = modules[j], modules[j].pooled
        pooled[0] += module.coulomb
        pooled[1] += module.inserted_s
        pooled[2] += module.leaking_s
        pooled[3] += module.ripple_coulomb
        if j + 1 < len(modules):
            left = 1 - module.clamp_coulomb_per_v * (module.per_farad + modules[j + 1].per_farad)
            pooled[4] = pooled[4] * left + module.clamp_coulomb_per_v
            pooled[5] = pooled[5] * left**2 + module.clamp_variance
        if last:
            module.coulomb, module.inserted_s, module.leaking_s = pooled[0], pooled[1], pooled[2]
            module.ripple_coulomb, module.clamp_coulomb_per_v = pooled[3], pooled[4]
            module.clamp_variance = pooled[5]
            pooled[:] = 0.0


@kernel
def project(measurement: Record, modules: Records, P: Floats, PH: Floats) -> float:
    """Fill in P·Hᵀ, and return H·P·Hᵀ."""
    arm, size = 3 * len(modules), len(P)
    junction, resistance = arm + JUNCTION, arm + RESISTANCE
    esr, lag, offset = arm + ESR_ERROR, arm + VOLTAGE_LAG, arm + VOLTAGE_OFFSET
    first_offset = offset + int(measurement.first_sensor)
    end_offset = offset + int(measurement.end_sensor)
    signs, per_lag = measurement.junction_signs, measurement.per_lag_v
    per_ohm = measurement.share * measurement.seen_a
    per_esr = measurement.inserted * measurement.seen_a
    for c in range(size):
        drops = signs * P[junction, c] + per_ohm * P[resistance, c] + per_esr * P[esr, c]
        PH[c] = drops + per_lag * P[lag, c]
    for r in range(first_offset, end_offset):
        for c in range(size):
            PH[c] += P[r, c]
    index, angle, level = arm + INDEX_ERROR, arm + ANGLE_ERROR, arm + LEVEL_ERROR
    per_index, per_angle = measurement.per_index_v, measurement.per_angle_v
    per_level = measurement.per_level_v
    if per_angle != 0 or per_level != 0 or per_index != 0:
        for c in range(size):
            PH[c] += per_index * P[index, c] + per_angle * P[angle, c] + per_level * P[level, c]
    first, end = int(measurement.first), int(measurement.end)
    for j in range(first, end):
        weight = modules[j].weight
        if weight != 0:
            for c in range(size):
                PH[c] += weight * P[j, c]
    total: float = signs * PH[junction] + per_ohm * PH[resistance] + per_esr * PH[esr]
    total += per_lag * PH[lag] + per_index * PH[index] + per_angle * PH[angle]
    total += per_level * PH[level]
    for r in range(first_offset, end_offset):
        total += PH[r]
    for j in range(first, end):
        total += modules[j].weight * PH[j]
    return float(total)


@kernel
def doubt_together(count: int, P: Floats, variance: float) -> None:
    """All voltages may be off by the same unknown amount."""
    for r in range(count):
        for c in range(count):
            P[r, c] += variance


@kernel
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


@kernel
def measure_state(x: Floats, P: Floats, PH: Floats, r: int, value: float, variance: float) -> None:
    """Take `value` as a measurement of state r. A negative variance takes one back."""
    size, per_variance, innovation = len(x), 1 / (P[r, r] + variance), value - x[r]
    for c in range(size):
        PH[c] = P[r, c]
        x[c] += PH[c] * per_variance * innovation
    for row in range(size):
        for c in range(size):
            P[row, c] -= PH[row] * PH[c] * per_variance
