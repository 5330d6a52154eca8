"""Notice where, and how often, the signals were really taken."""

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import Recording, settled_from
from orchestrator.calibration.data.smoothing import bridged, regress, spread
from orchestrator.calibration.gates.spectra import phasors
from orchestrator.calibration.working_model import WorkingModel

_LEAST_DROP_SHARE = 0.002  # of the link: a smaller drop at twice the output's frequency is no test
_ABSENT_SHARE = 0.15  # of that drop: what unlike sensors may leave of it in the arms' sum
_STEADY_SHARE = 0.1  # of a module: a sum that scatters less holds no switching steps
_DERIVED_SHARE = 0.5  # of the sum's roughness; a real drop takes less of it away


def spans_inductors(model: WorkingModel, recording: Recording) -> bool:
    """Whether each leg's readings add up to the link itself, without the inductors' drop."""

    def lacks_drop(upper: int, lower: int) -> bool:
        sum_v, drop_v = _leg(model, recording, upper, lower)
        seen_v, due_v = np.abs(phasors(np.column_stack([sum_v, drop_v]), 2 / model.cycle))
        return bool(
            due_v > _LEAST_DROP_SHARE * model.converter.dc_link_v
            and seen_v < _ABSENT_SHARE * due_v
            and sum_v.std() < _STEADY_SHARE * model.converter.rated_module_v
        )

    return bool(recording.legs()) and all(lacks_drop(*leg) for leg in recording.legs())


def is_derived(model: WorkingModel, recording: Recording) -> bool:
    """Whether the inductors' drop was taken off by arithmetic, which brings the current's noise."""
    legs = [_leg(model, recording, *leg) for leg in recording.legs()]
    return any(
        spread(np.diff(sum_v + drop_v)) < _DERIVED_SHARE * spread(np.diff(sum_v))
        for sum_v, drop_v in legs
    )


def gate_stride(recording: Recording) -> int:
    """The gates change only once in so many samples."""
    gates = recording.block.gates
    changed = (gates[1:] != gates[:-1]) & (gates[1:] >= 0) & (gates[:-1] >= 0)
    return int(np.gcd.reduce(np.diff(np.flatnonzero(changed.any(axis=(1, 2))))))


def _leg(
    model: WorkingModel, recording: Recording, upper: int, lower: int
) -> tuple[Floats, Floats]:
    """How v_u + v_l varies, less what unlike gains explain, and (R + L·d/dt)·(i_u + i_l)."""
    block, converter = recording.block.rows(settled_from(len(recording))), model.converter
    upper_v, lower_v = bridged(block.v_arm[:, upper]), bridged(block.v_arm[:, lower])
    sum_a = bridged(block.i_arm[:, upper] + block.i_arm[:, lower])
    drop_v = converter.arm_inductance_h * model.sample_hz * np.gradient(sum_a)
    columns = np.column_stack([np.ones(len(block)), lower_v - upper_v])
    return regress(columns, upper_v + lower_v)[1], drop_v + converter.arm_resistance_ohm * sum_a
