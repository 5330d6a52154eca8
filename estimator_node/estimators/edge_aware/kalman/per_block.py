"""What a long arm's filter gathers in O(N) a sample, so that P is touched only once a block.

P stays as it was at the block's start, and the product of the samples' F is carried instead. An
error spreads only through the exchanges, so that has a few diagonals for each run of states. Each
reading leaves its H·F, its innovation and its noise for `block_update.py`.
"""

from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman.groups import SPREAD, GroupLayout
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.estimators.edge_aware.kalman.matrices import (
    add_multiple,
    dot,
    new_matrices,
    sum_of,
)
from estimator_node.kernels import Record, Records, kernel, record_type

DIAGONALS = 2 * SPREAD + 1

PROGRESS = record_type(
    "samples",
    "spread",  # over how many modules an error may have spread: none until a clamp has conducted
    "shared_variance",  # of the sum of the shared noises
    "drift_variance",  # what they have added to the mean voltage
    "has_first",  # whether the next three have been set in this block
    "first_variance",  # H·P·Hᵀ of the block's first reading
    "first_weight",  # its Σ H over the voltages
    "mean_variance",  # of the mean voltage
)
TO_TOP, FROM_BOTTOM, WEIGHT, SEEN = range(4)
"""The rows of `OpenBlock.padded`, whose column SPREAD + j is module j's."""


class OpenBlock(NamedTuple):
    """The block so far."""

    progress: Records
    bands: Floats
    """[run, d, j] is ∂V/∂x of module j + d − SPREAD's voltage, by module j's state in that run."""
    by_arm: Floats
    """[place, j] is ∂V_j/∂x by one of the arm's first states."""
    padded: Floats
    drifts: Floats
    """Each voltage's covariance with the sum of the shared noises."""
    own_variance: Floats
    exchange_variance: Floats
    spread_variance: Floats
    """The part of an exchange's noise that has since spread to other modules."""
    counts: Floats
    """How many readings each section has."""
    readings: Floats
    """[section, :, reading] is H·F, in the rows of `GroupLayout.seen`. The third run is left out,
    since it does not show so soon."""
    innovations: Floats
    variances: Floats


def new_block(layout: GroupLayout, moving_states: int, samples: int) -> OpenBlock:
    """With room for this many samples."""
    count, sections = int(layout.sensors["end"][-1]), len(layout.first_seen) - 1
    readings = samples * int(np.bincount(layout.sensors["section"].astype(int)).max())
    rows = int(max(layout.seen["row"] + layout.seen["length"]))
    block = OpenBlock(
        progress=np.zeros(1, PROGRESS),
        bands=np.zeros((3, DIAGONALS, count)),
        by_arm=np.zeros((moving_states + 1, count)),
        padded=np.zeros((4, count + 2 * SPREAD)),
        drifts=np.zeros(count),
        own_variance=np.zeros(count),
        exchange_variance=np.zeros(count),
        spread_variance=np.zeros(count),
        counts=np.zeros(sections),
        readings=new_matrices(sections, rows, readings),
        innovations=np.zeros((sections, readings)),
        variances=np.zeros((sections, readings)),
    )
    block.bands[0, SPREAD] = 1.0
    return block


@kernel
def begin(block: OpenBlock) -> None:
    """F = I and Q = 0."""
    progress = block.progress[0]
    block.own_variance[:] = block.exchange_variance[:] = block.spread_variance[:] = 0.0
    block.drifts[:] = block.by_arm[:] = block.bands[:] = block.counts[:] = block.readings[:] = 0.0
    block.bands[0, SPREAD] = 1.0
    progress.samples = progress.spread = progress.has_first = 0.0
    progress.shared_variance = progress.drift_variance = 0.0


@kernel
def propagate(block: OpenBlock, F: Transition) -> None:
    """Add one interval to the block's F and Q."""
    moving, count = F.by_arm.shape
    progress, shared_variance = block.progress[0], F.shared_variance[0]
    for run in range(1, 3):
        add_multiple(block.bands[run, SPREAD], 1.0, F.by_own[run - 1])
    for place in range(moving):
        add_multiple(block.by_arm[place], 1.0, F.by_arm[place])
    add_multiple(block.drifts, shared_variance, F.by_shared_noise)
    add_multiple(block.own_variance, 1.0, F.own_variance)
    progress.shared_variance += shared_variance
    progress.drift_variance += shared_variance * (sum_of(F.by_shared_noise) / count) ** 2
    if sum_of(F.to_top) + sum_of(F.exchange_variance) > 0:
        progress.spread = SPREAD
        _exchange(block, F)


@kernel
def _exchange(block: OpenBlock, F: Transition) -> None:
    moving, count = F.by_arm.shape
    to_top, from_bottom, bands = block.padded[TO_TOP], block.padded[FROM_BOTTOM], block.bands
    for j in range(count - 1):
        to_top[SPREAD + j] = up = F.to_top[j]
        from_bottom[SPREAD + j] = down = F.from_bottom[j]
        spread = block.exchange_variance[j] * (1 - (1 - up - down) ** 2)
        block.exchange_variance[j] += F.exchange_variance[j] - spread
        block.spread_variance[j] += spread
    apart = block.padded[SEEN, : count - 1]
    for place in range(moving + 1):
        by_state, threshold = block.by_arm[place], 1.0 if place == moving else 0.0
        for j in range(count - 1):
            apart[j] = by_state[j + 1] - by_state[j] - threshold
        _add_products(by_state, 1.0, apart, F.to_top)
        _add_products(by_state[1:], -1.0, apart, F.from_bottom)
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
def add_reading(
    block: OpenBlock,
    layout: GroupLayout,
    sensor: int,
    by_charge: Floats,
    H: Observation,
    innovation: float,
    variance: float,
) -> None:
    """Keep one reading. Its `variance` gains the process noise since the block's start."""
    span = layout.sensors[sensor]
    section, first, end = int(span.section), int(span.first), int(span.end)
    reading, readings = int(block.counts[section]), block.readings[section]
    weights = block.padded[WEIGHT, SPREAD:]
    block.padded[WEIGHT, max(first - SPREAD, 0) : end + 3 * SPREAD] = 0.0
    add_multiple(weights[first:end], 1.0, H.by_voltage[first:])
    total_weight = 0.0
    for j in range(max(first - 1, 0), end):
        exchanged = (weights[j] - weights[j + 1]) * by_charge[j]
        variance += weights[j] ** 2 * block.own_variance[j] + (
            exchanged**2 * block.exchange_variance[j]
        )
        total_weight += weights[j]
    _add_modules(block, span, layout.reach, readings, reading)
    shared, by_arm = int(layout.groups[-1].size), readings[2 * layout.reach :]
    for place in range(shared):
        by_arm[place, reading] = H.by_arm[place]
    for place in range(len(block.by_arm)):
        by_arm[place, reading] += dot(weights[first:end], block.by_arm[place, first:])
    if span.offset_row >= 0:
        readings[int(span.offset_row), reading] = H.by_arm[shared + sensor]
    block.innovations[section, reading] = innovation
    block.variances[section, reading] = (
        variance + total_weight**2 * block.progress[0].drift_variance
    )
    block.counts[section] += 1


@kernel
def _add_modules(
    block: OpenBlock, span: Record, reach: int, readings: Floats, reading: int
) -> None:
    """H·F by the first two runs, from the weights in `padded`."""
    spread = int(block.progress[0].spread)
    low, high = max(int(span.first) - spread, 0), min(int(span.end) + spread, len(block.drifts))
    seen = block.padded[SEEN, low:high]
    for run in range(2):
        seen[:] = 0.0
        for d in range(SPREAD - spread, SPREAD + spread + 1):
            _add_products(seen, 1.0, block.bands[run, d, low:high], block.padded[WEIGHT, low + d :])
        rows = readings[run * reach + low - int(span.low) :]
        for j in range(len(seen)):
            rows[j, reading] = seen[j]


@kernel
def _add_products(total: Floats, sign: float, first: Floats, second: Floats) -> None:
    for j in range(len(first)):
        total[j] += sign * first[j] * second[j]
