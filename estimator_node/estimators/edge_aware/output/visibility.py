"""Count how often modules are inserted together. That says whether the gates hide any."""

import math

import numpy as np

from estimator_node.estimators import observability
from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.memory import FilterState
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel

_GOLDEN = (math.sqrt(5) - 1) / 2


@kernel
def note_gates(tuning: Record, state: FilterState) -> None:
    """Call it once for each reading that was offered."""
    modules = state.modules
    if tuning.block:
        _keep_gates(state.kept_gates, modules, state.voltage[0].offered)
        return
    for j in range(len(state.coincidence)):  # an export has no use for it
        if modules[j].gate:
            for c in range(len(modules)):
                state.coincidence[j, c] += (
                    modules[c].gate * modules[c].polarity * modules[j].polarity
                )


@kernel
def _keep_gates(kept: Floats, modules: Records, offered: float) -> None:
    """Every sample is as likely to be kept. A golden ratio cannot fall in step with a carrier."""
    row = offered - 1 if offered <= len(kept) else offered * _GOLDEN % 1 * offered
    if row < len(kept):
        for number in range(kept.shape[1]):
            first, bits = number * const.GATES_PER_NUMBER, 0.0
            for j in range(min(first + const.GATES_PER_NUMBER, len(modules)) - 1, first - 1, -1):
                bits = 2 * bits + (modules[j].gate != 0)
            kept[int(row), number] = bits


def _mean_coincidence(state: FilterState) -> Floats:
    offered = int(state.voltage["offered"][0])
    if not len(state.kept_gates):
        return state.coincidence / offered
    kept, count = state.kept_gates[:offered].astype(np.int64), len(state.modules)
    number, bit = np.divmod(np.arange(count), const.GATES_PER_NUMBER)
    total = np.zeros((count, count))
    for part in np.array_split(kept, math.ceil(len(kept) / count)):
        gates = (part[:, number] >> bit & 1).astype(np.float32)  # its sums are still exact
        total += gates.T @ gates
    sensor = state.modules["sensor"]  # modules under different sensors cannot hide each other
    return np.where(sensor[:, None] == sensor, total / len(kept), 0.0)


def visibility(state: FilterState) -> float:
    """Among the modules that were ever inserted: a bypassed one hides no other."""
    coincidence = _mean_coincidence(state)
    used = np.flatnonzero(coincidence.diagonal())
    return observability.visibility(coincidence[np.ix_(used, used)]) if len(used) else math.nan
