"""The Kalman filter's steps, taken at once on a short arm and a block at a time on a long one."""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.kalman import grouped, jacobians, per_block, per_sample
from estimator_node.estimators.edge_aware.kalman.block_transition import carry
from estimator_node.estimators.edge_aware.kalman.block_update import use_readings
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.kalman.grouped import GroupedCovariance
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, Transition
from estimator_node.estimators.edge_aware.kalman.regrouping import regroup
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import kernel


@kernel
def propagate(P: Covariance, F: Transition, process_noise: Floats, samples: float) -> None:
    """Carry P through F and Q, which span this many samples, and then clear those."""
    if isinstance(P, GroupedCovariance):
        per_block.propagate(P.block, F)
    else:
        per_sample.propagate(P, F, process_noise, samples)
    jacobians.clear(F)


@kernel
def project(P: Covariance, H: Observation, PH: Floats) -> float:
    """H·P·Hᵀ. It readies `PH` for `correct`."""
    if isinstance(P, GroupedCovariance):
        return grouped.project(P, H)
    return per_sample.project(P, H, PH)


@kernel
def correct(
    x: Floats,
    P: Covariance,
    F: Transition,
    sensor: int,
    H: Observation,
    PH: Floats,
    innovation: float,
    HPH: float,
    noise: float,
) -> None:
    """Use a reading whose noise has this variance. One past the gate moves x as one on it would."""
    if isinstance(P, GroupedCovariance):
        per_block.add_reading(P.block, P.layout, sensor, F.by_charge, H, innovation, noise)
    else:
        variance = max(HPH + noise, (innovation / const.GATE_DEVIATIONS) ** 2)
        per_sample.correct(x, P, PH, innovation, variance)


@kernel
def end_sample(
    x: Floats, P: Covariance, F: Transition, process_noise: Floats, block_samples: float
) -> None:
    """Close a long arm's block, if it now has this many samples."""
    if isinstance(P, GroupedCovariance):
        P.block.progress[0].samples += 1
        if P.block.progress[0].samples >= block_samples:
            use_readings(P)
            carry(x, P, F.by_charge, process_noise)
            regroup(P)
            per_block.begin(P.block)


@kernel
def is_up_to_date(P: Covariance) -> bool:
    """Whether P is of the same instant as x."""
    if isinstance(P, GroupedCovariance):
        return bool(P.block.progress[0].samples == 0)
    return True


@kernel
def pending_variance(P: Covariance, j: int) -> float:
    """What module j's voltage has gained since P was brought up to date."""
    if isinstance(P, GroupedCovariance):
        return float(P.block.own_variance[j] + P.block.progress[0].drift_variance)
    return 0.0


@kernel
def uncorrected_for(P: Covariance) -> float:
    """For how many samples no reading has moved x. Its error stays in every innovation since."""
    if isinstance(P, GroupedCovariance):
        return float(P.block.progress[0].samples)
    return 0.0
