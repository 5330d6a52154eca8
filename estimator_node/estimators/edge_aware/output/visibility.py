"""Count how often modules are inserted together. That says whether the gates hide any."""

import math

import numpy as np

from estimator_node.estimators import observability
from estimator_node.estimators.edge_aware.memory import FilterState
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, kernel


@kernel
def note_gates(tuning: Record, state: FilterState, sample: int) -> None:
    """`sample` counts from the start of a long arm's block, whose gates are summed at its end."""
    modules = state.modules
    for j in range(len(modules)):
        level = modules[j].gate * modules[j].polarity
        if tuning.block:
            state.block_gates[sample, j] = level
        elif level:
            for c in range(len(modules)):
                state.coincidence[j, c] += level * modules[c].gate * modules[c].polarity


def sum_block(state: FilterState, samples: int) -> None:
    """Once blocks have their full length, one in a few stands for the others."""
    gates = state.block_gates
    stands_for = 1 if samples < len(gates) else const.BLOCKS_PER_COUNTED_BLOCK
    if state.measurement["now"][0] // samples % stands_for == 0:
        state.coincidence[...] += stands_for * np.dot(gates[:samples].T, gates[:samples])
    gates[:] = 0.0


def visibility(state: FilterState) -> float:
    """Among the modules that were ever inserted: a bypassed one hides no other."""
    used = np.flatnonzero(state.coincidence.diagonal())
    if not len(used):
        return math.nan
    coincidence = state.coincidence[np.ix_(used, used)]
    return observability.visibility(coincidence / state.voltage["offered"][0])
