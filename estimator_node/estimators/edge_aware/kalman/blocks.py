"""What a long arm's filter gathers in O(N) a sample, so that P is touched only once a block.

P stays as it was at the block's start, and the transition F since then is carried instead. An
error spreads only through the clamps, so F has a few diagonals for each run of module states.
Each sample leaves a row H·F, its innovation and its noise for `block_update.py`.
"""

from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import covariance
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
    STIFFENING,
    VOLTAGE,
    VOLTAGE_LAG,
    VOLTAGE_OFFSET,
)
from estimator_node.kernels import Record, Records, kernel, record_type

SPREAD = 3
"""Over how many modules to either side an error is followed within a block."""
DIAGONALS = 2 * SPREAD + 1
_RAMP = 8
"""At first a block spans this share of the samples so far, since P then changes quickly."""

PROGRESS = record_type(
    "samples",
    "rows",
    "blocks",  # that have been closed
    "current_variance",  # of the sum of the current's errors
    "drift_variance",  # what the current's noise has added to the mean voltage
    "guessed",  # whether the next three have been set in this block
    "guessed_variance",  # H·P·Hᵀ of one sample
    "guessed_inserted",
    "shared_variance",  # of the mean voltage
)
TO_TOP, FROM_BOTTOM, WEIGHT = range(3)
"""The rows of `Block.padded`, whose column SPREAD + j is module j's."""


class Block(NamedTuple):
    """The block so far."""

    progress: Records
    bands: Floats
    """[run, d, j] is ∂V/∂x of module j + d − SPREAD's voltage, by module j's state in that run."""
    by_arm: Floats
    """[j, place] is ∂V_j/∂x by one of the arm's states."""
    padded: Floats
    drifts: Floats
    """Each voltage's covariance with the sum of the current's errors."""
    gates: Floats
    """Of each sample that was measured, and zero for the rest."""
    rows: Floats
    """H·F by the voltages, the elastances and the arm's states. A leak does not show so soon."""
    innovations: Floats
    variances: Floats


def new_block(modules: int, arm_states: int, samples: int, sensors: int) -> Block:
    """`samples` is the longest block, or 0 for a short arm, which needs no room."""
    count, samples = (modules, samples) if samples else (1, 1)
    block = Block(
        progress=np.zeros(1, PROGRESS),
        bands=np.zeros((3, DIAGONALS, count)),
        by_arm=np.zeros((count, arm_states)),
        padded=np.zeros((3, count + 2 * SPREAD)),
        drifts=np.zeros(count),
        gates=np.zeros((samples, count)),
        rows=np.zeros((samples * sensors, 2 * count + arm_states)),
        innovations=np.zeros(samples * sensors),
        variances=np.zeros(samples * sensors),
    )
    block.bands[VOLTAGE, SPREAD] = 1.0
    return block


@kernel
def is_due(tuning: Record, progress: Record, now: float) -> bool:
    return bool(progress.samples >= min(tuning.block, 1 + now // _RAMP))


@kernel
def clear(block: Block, modules: Records) -> None:
    """Begin a block: F = I."""
    progress = block.progress[0]
    for j in range(len(modules)):
        module = modules[j]
        module.own_variance = module.exchange_variance = module.spread_variance = 0.0
        block.drifts[j] = 0.0
        for place in range(block.by_arm.shape[1]):
            block.by_arm[j, place] = 0.0
    for run in range(3):
        for d in range(DIAGONALS):
            for j in range(len(modules)):
                block.bands[run, d, j] = run == VOLTAGE and d == SPREAD
    for sample in range(len(block.gates)):
        for j in range(len(modules)):
            block.gates[sample, j] = 0.0
    progress.samples = progress.rows = progress.guessed = 0.0
    progress.current_variance = progress.drift_variance = 0.0


@kernel
def carry(
    tuning: Record, current: Record, modules: Records, block: Block, shared_duty_variance: float
) -> None:
    """Add one interval to F and Q. It stands for `covariance.propagate`."""
    count, progress, bands, by_arm = len(modules), block.progress[0], block.bands, block.by_arm
    to_top, from_bottom = block.padded[TO_TOP], block.padded[FROM_BOTTOM]
    current_variance, unknown = covariance.current_doubt(tuning, current, shared_duty_variance)
    mean_per_ampere = 0.0
    for j in range(count):
        module, row = modules[j], by_arm[j]
        per_ampere, per_duty = covariance.per_current(tuning, current, module)
        bands[ELASTANCE, SPREAD, j] += module.coulomb * tuning.per_farad
        bands[LEAKAGE, SPREAD, j] -= module.leaking_s * module.per_farad
        row[STIFFENING] += module.coulomb * module.per_farad * module.surplus
        row[CURRENT_OFFSET] -= per_ampere
        row[CURRENT_LAG] += per_ampere * current.slope_a
        row[INDEX_ERROR] += per_duty * module.duty_per_index
        row[ANGLE_ERROR] += per_duty * module.duty_per_angle
        row[LEVEL_ERROR] += per_duty * module.duty_per_level
        block.drifts[j] += current_variance * per_ampere
        mean_per_ampere += per_ampere
        module.own_variance += covariance.own_noise(
            tuning, current, module, current_variance, unknown
        )
    progress.current_variance += current_variance
    progress.drift_variance += current_variance * (mean_per_ampere / count) ** 2
    if not tuning.clamps:
        return
    for j in range(count - 1):
        module = modules[j]
        to_top[SPREAD + j] = up = module.clamp_coulomb_per_v * module.per_farad
        from_bottom[SPREAD + j] = down = module.clamp_coulomb_per_v * modules[j + 1].per_farad
        spread = module.exchange_variance * (1 - (1 - up - down) ** 2)
        module.exchange_variance += module.clamp_variance - spread
        module.spread_variance += spread
        if up > 0:
            for place in range(CURRENT_OFFSET, LEVEL_ERROR + 1):
                apart = by_arm[j + 1, place] - by_arm[j, place] - (place == CLAMP_DROP)
                by_arm[j, place] += up * apart
                by_arm[j + 1, place] -= down * apart
    for run in range(3):
        for d in range(DIAGONALS - 1):
            _even_out(bands[run, d], bands[run, d + 1], to_top[d:], from_bottom[d:])


@kernel
def _even_out(top: Floats, bottom: Floats, to_top: Floats, from_bottom: Floats) -> None:
    for j in range(len(top)):
        apart = bottom[j] - top[j]
        top[j] += to_top[j] * apart
        bottom[j] -= from_bottom[j] * apart


@kernel
def guess_variance(
    progress: Record, measurement: Record, modules: Records, P: Floats, PH: Floats
) -> float:
    """About H·P·Hᵀ, from the block's first sample. It only judges samples, and weighs none."""
    if not progress.guessed:
        count, total = len(modules), 0.0
        for r in range(count):
            total += P[r, r]
            for c in range(r):
                total += 2 * P[r, c]
        progress.guessed, progress.shared_variance = 1, total / count**2
        progress.guessed_variance = covariance.project(measurement, modules, P, PH)
        progress.guessed_inserted = measurement.inserted
    more = max(measurement.inserted**2 - progress.guessed_inserted**2, 0.0)
    drift = measurement.inserted**2 * progress.drift_variance
    return float(progress.guessed_variance + more * progress.shared_variance + drift)


@kernel
def add_row(
    block: Block, measurement: Record, modules: Records, innovation_v: float, variance: float
) -> None:
    """Keep one sensor's reading. Its `variance` gains the process noise since the block's start."""
    count, progress, weights = len(modules), block.progress[0], block.padded[WEIGHT]
    row = int(progress.rows)
    by_modules, by_arm = block.rows[row], block.rows[row, 2 * count :]
    for place in range(len(by_arm)):
        by_arm[place] = measurement.first_sensor <= place - VOLTAGE_OFFSET < measurement.end_sensor
    by_arm[JUNCTION] = measurement.junction_signs
    by_arm[RESISTANCE] = measurement.share * measurement.seen_a
    by_arm[ESR_ERROR] = measurement.inserted * measurement.seen_a
    by_arm[VOLTAGE_LAG], by_arm[INDEX_ERROR] = measurement.per_lag_v, measurement.per_index_v
    by_arm[ANGLE_ERROR], by_arm[LEVEL_ERROR] = measurement.per_angle_v, measurement.per_level_v
    variance += measurement.inserted**2 * progress.drift_variance
    for j in range(count):
        weights[SPREAD + j] = modules[j].weight * (measurement.first <= j < measurement.end)
        by_modules[j] = by_modules[count + j] = 0.0
    for j in range(int(measurement.first), int(measurement.end)):
        module, weight = modules[j], weights[SPREAD + j]
        exchanged = (weight - weights[SPREAD + j + 1]) * module.per_farad
        variance += weight**2 * module.own_variance + exchanged**2 * module.exchange_variance
        if weight != 0:
            for place in range(CURRENT_OFFSET, LEVEL_ERROR + 1):
                by_arm[place] += weight * block.by_arm[j, place]
    for run in range(VOLTAGE, ELASTANCE + 1):
        for d in range(DIAGONALS):
            _add_product(by_modules[run * count :], block.bands[run, d], weights[d:])
    block.innovations[row], block.variances[row] = innovation_v, variance
    progress.rows += 1


@kernel
def _add_product(total: Floats, first: Floats, second: Floats) -> None:
    for j in range(len(first)):
        total[j] += first[j] * second[j]
