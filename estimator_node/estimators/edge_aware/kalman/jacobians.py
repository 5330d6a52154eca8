"""F, Q and H, as the model hands them to the algebra.

x holds three runs of N states, one for each module, and then the arm's. Only the first run, the
voltages V, moves. Each moves with its own module's other two states, with the first few of the
arm's, and through an exchange with each neighbour.
"""

from typing import NamedTuple

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.kernels import kernel


class Transition(NamedTuple):
    """F less the identity, and Q, since they were last cleared. The last axis is the module's."""

    by_own: Floats
    """[run − 1, j] is ∂V_j/∂x by module j's state in that run."""
    by_arm: Floats
    """[place, j] is ∂V_j/∂x by one of the arm's first states."""
    to_top: Floats
    from_bottom: Floats
    """After that, V_j gains `to_top[j]` times V_{j+1} − V_j − θ, and V_{j+1} loses
    `from_bottom[j]` times it. The threshold θ is the arm's state after those of `by_arm`."""
    own_variance: Floats
    by_shared_noise: Floats
    shared_variance: Floats
    """Of one noise that moves every V_j, by `by_shared_noise[j]`. It holds one number."""
    exchange_variance: Floats
    """Of a charge that goes from module j + 1 to j."""
    by_charge: Floats


class Observation(NamedTuple):
    """H of one reading. No other state of a module shows in it at once."""

    by_voltage: Floats
    by_arm: Floats


def new_transition(modules: int, moving_states: int) -> Transition:
    shapes = {"by_own": (2, modules), "by_arm": (moving_states, modules), "shared_variance": (1,)}
    return Transition._make(np.zeros(shapes.get(name, modules)) for name in Transition._fields)


@kernel
def clear(F: Transition) -> None:
    """F = I and Q = 0."""
    F.by_own[:] = F.by_arm[:] = F.to_top[:] = F.from_bottom[:] = 0.0
    F.own_variance[:] = F.by_shared_noise[:] = F.exchange_variance[:] = F.shared_variance[0] = 0.0
