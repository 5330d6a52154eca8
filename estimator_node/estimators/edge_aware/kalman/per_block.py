"""What a long arm's filter gathers in O(N) a sample, so that P is touched only once a block.

P stays as it was at the block's start, and the product of the samples' F is carried instead. An
error spreads only through the exchanges, so that has a few diagonals for each run of states. Each
reading leaves a row H·F, its innovation and its noise for `block_closing.py`.
"""

from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import per_sample
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Records, kernel, record_type

SPREAD = 3
"""Over how many modules to either side an error is followed within a block."""
DIAGONALS = 2 * SPREAD + 1

PROGRESS = record_type(
    "samples",
    "rows",
    "shared_variance",  # of the sum of the shared noises
    "drift_variance",  # what they have added to the mean voltage
    "has_first",  # whether the next three have been set in this block
    "first_variance",  # H·P·Hᵀ of the block's first reading
    "first_weight",  # its Σ H over the voltages
    "mean_variance",  # of the mean voltage
)
TO_TOP, FROM_BOTTOM, WEIGHT = range(3)
"""The rows of `OpenBlock.padded`, whose column SPREAD + j is module j's."""


class OpenBlock(NamedTuple):
    """The block so far. On a short arm it has no modules."""

    progress: Records
    bands: Floats
    """[run, d, j] is ∂V/∂x of module j + d − SPREAD's voltage, by module j's state in that run."""
    by_arm: Floats
    """[j, place] is ∂V_j/∂x by one of the arm's states."""
    padded: Floats
    drifts: Floats
    """Each voltage's covariance with the sum of the shared noises."""
    own_variance: Floats
    exchange_variance: Floats
    spread_variance: Floats
    """The part of an exchange's noise that has since spread to other modules."""
    rows: Floats
    """H·F by the first two runs and by the arm's states. The third run does not show so soon."""
    innovations: Floats
    variances: Floats


def new_block(modules: int, arm_states: int, readings: int) -> OpenBlock:
    """`readings` is the most that a block holds, or 0 for a short arm."""
    count = modules if readings else 0
    block = OpenBlock(
        progress=np.zeros(1, PROGRESS),
        bands=np.zeros((3, DIAGONALS, count)),
        by_arm=np.zeros((count, arm_states)),
        padded=np.zeros((3, count and count + 2 * SPREAD)),
        drifts=np.zeros(count),
        own_variance=np.zeros(count),
        exchange_variance=np.zeros(count),
        spread_variance=np.zeros(count),
        rows=np.zeros((readings, 2 * count + arm_states)),
        innovations=np.zeros(readings),
        variances=np.zeros(readings),
    )
    block.bands[0, SPREAD] = 1.0
    return block


@kernel
def is_due(block: OpenBlock, longest: float, now: float) -> bool:
    """At first blocks are short, since P then changes quickly."""
    return bool(
        block.progress[0].samples >= min(longest, 1 + now // const.SAMPLES_PER_BLOCK_SAMPLE)
    )


@kernel
def begin(block: OpenBlock) -> None:
    """F = I and Q = 0."""
    progress = block.progress[0]
    block.own_variance[:] = block.exchange_variance[:] = block.spread_variance[:] = 0.0
    block.drifts[:] = block.by_arm[:] = block.bands[:] = 0.0
    block.bands[0, SPREAD] = 1.0
    progress.samples = progress.rows = progress.has_first = 0.0
    progress.shared_variance = progress.drift_variance = 0.0


@kernel
def propagate(block: OpenBlock, F: Transition) -> None:
    """Add one interval to the block's F and Q."""
    moving, count = F.by_arm.shape
    progress, bands, by_arm = block.progress[0], block.bands, block.by_arm
    to_top, from_bottom = block.padded[TO_TOP], block.padded[FROM_BOTTOM]
    shared_variance, total_share, exchanges = F.shared_variance[0], 0.0, False
    for j in range(count):
        bands[1, SPREAD, j] += F.by_own[0, j]
        bands[2, SPREAD, j] += F.by_own[1, j]
        for place in range(moving):
            by_arm[j, place] += F.by_arm[place, j]
        block.drifts[j] += shared_variance * F.by_shared_noise[j]
        block.own_variance[j] += F.own_variance[j]
        total_share += F.by_shared_noise[j]
    progress.shared_variance += shared_variance
    progress.drift_variance += shared_variance * (total_share / count) ** 2
    for j in range(count - 1):
        to_top[SPREAD + j] = up = F.to_top[j]
        from_bottom[SPREAD + j] = down = F.from_bottom[j]
        spread = block.exchange_variance[j] * (1 - (1 - up - down) ** 2)
        block.exchange_variance[j] += F.exchange_variance[j] - spread
        block.spread_variance[j] += spread
        if up > 0:
            exchanges = True
            for place in range(moving + 1):
                apart = by_arm[j + 1, place] - by_arm[j, place] - (place == moving)
                by_arm[j, place] += up * apart
                by_arm[j + 1, place] -= down * apart
    for run in range(3 if exchanges else 0):
        for d in range(DIAGONALS - 1):
            _even_out(bands[run, d], bands[run, d + 1], to_top[d:], from_bottom[d:])


@kernel
def _even_out(top: Floats, bottom: Floats, to_top: Floats, from_bottom: Floats) -> None:
    for j in range(len(top)):
        apart = bottom[j] - top[j]
        top[j] += to_top[j] * apart
        bottom[j] -= from_bottom[j] * apart


@kernel
def project(block: OpenBlock, P: Floats, H: Observation, PH: Floats) -> float:
    """About H·P·Hᵀ, from the block's first reading. It only judges readings, and weighs none."""
    progress, count, weight = block.progress[0], len(H.by_voltage), 0.0
    for j in range(count):
        weight += H.by_voltage[j]
    if not progress.has_first:
        total = 0.0
        for r in range(count):
            total += P[r, r]
            for c in range(r):
                total += 2 * P[r, c]
        progress.has_first, progress.mean_variance = 1, total / count**2
        progress.first_variance, progress.first_weight = per_sample.project(P, H, PH), weight
    more = max(weight**2 - progress.first_weight**2, 0.0)
    drift = weight**2 * progress.drift_variance
    return float(progress.first_variance + more * progress.mean_variance + drift)


@kernel
def add_reading(
    block: OpenBlock, F: Transition, H: Observation, innovation: float, variance: float
) -> None:
    """Keep one reading. Its `variance` gains the process noise since the block's start."""
    moving, count = F.by_arm.shape
    progress, weights, total_weight = block.progress[0], block.padded[WEIGHT], 0.0
    row = int(progress.rows)
    by_modules, by_arm = block.rows[row], block.rows[row, 2 * count :]
    by_modules[: 2 * count] = 0.0
    for place in range(len(by_arm)):
        by_arm[place] = H.by_arm[place]
    for j in range(count):
        weights[SPREAD + j] = H.by_voltage[j]
    for j in range(count):
        weight, below = weights[SPREAD + j], weights[SPREAD + j + 1]
        if weight != 0 or below != 0:
            exchanged = (weight - below) * F.by_charge[j]
            variance += (
                weight**2 * block.own_variance[j] + exchanged**2 * block.exchange_variance[j]
            )
            total_weight += weight
            for place in range(moving + 1):
                by_arm[place] += weight * block.by_arm[j, place]
    for run in range(2):
        for d in range(DIAGONALS):
            _add_product(by_modules[run * count :], block.bands[run, d], weights[d:])
    block.innovations[row] = innovation
    block.variances[row] = variance + total_weight**2 * progress.drift_variance
    progress.rows += 1


@kernel
def _add_product(total: Floats, first: Floats, second: Floats) -> None:
    for j in range(len(first)):
        total[j] += first[j] * second[j]
