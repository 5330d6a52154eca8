"""The Kalman filter's steps, taken at once on a short arm and a block at a time on a long one."""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import jacobians, per_block, per_sample
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.estimators.edge_aware.kalman.per_block import OpenBlock
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import kernel


@kernel
def propagate(
    P: Covariance, block: OpenBlock, F: Transition, process_noise: Floats, samples: float
) -> None:
    """Carry P through F and Q, which span this many samples, and then clear those."""
    if len(block.rows):
        per_block.propagate(block, F)
    else:
        per_sample.propagate(P, F, process_noise, samples)
    jacobians.clear(F)


@kernel
def project(P: Covariance, block: OpenBlock, H: Observation, PH: Floats) -> float:
    """H·P·Hᵀ. It readies `PH` for `correct`."""
    if len(block.rows):
        return per_block.project(block, P, H, PH)
    return per_sample.project(P, H, PH)


@kernel
def correct(
    x: Floats,
    P: Covariance,
    block: OpenBlock,
    F: Transition,
    H: Observation,
    PH: Floats,
    innovation: float,
    HPH: float,
    noise: float,
) -> None:
    """Use a reading whose noise has this variance. One past the gate moves x as one on it would."""
    if len(block.rows):
        per_block.add_reading(block, F, H, innovation, noise)
    else:
        variance = max(HPH + noise, (innovation / const.GATE_DEVIATIONS) ** 2)
        per_sample.correct(x, P, PH, innovation, variance)


@kernel
def pending_variance(block: OpenBlock, j: int) -> float:
    """What module j's voltage has gained since P was brought up to date."""
    if len(block.rows):
        return float(block.own_variance[j] + block.progress[0].drift_variance)
    return 0.0
