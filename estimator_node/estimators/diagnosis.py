"""What `edge-aware` tells protection beside its estimates, and the words for it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, Floats


class Doubt(IntEnum):
    """Why an arm's estimates cannot be trusted."""

    NONE = 0
    PASSING = 1
    """Something is amiss, but has not lasted long enough to be named."""
    SWITCH = 2
    NAMEPLATE = 3
    CLIPPING = 4
    MODULATOR = 5
    SENSOR_TIMING = 6
    CLAMPS = 7
    SCATTER = 8
    CURRENT_TIMING = 9
    IDLE = 10


class SwitchFault(IntEnum):
    """How a module has failed."""

    NONE = 0
    SHORTED = 1
    UPPER_OPEN = 2
    LOWER_OPEN = 3
    SHORTED_OR_UPPER_OPEN = 4
    """They differ only under a positive current, which may not come."""


CALIBRATE_ADVICE = "; run `mmc-hil calibrate`"
DOUBT_TEXTS = {
    Doubt.SWITCH: "a switch has failed, so the arm no longer does what its gates say",
    Doubt.NAMEPLATE: "the signals contradict the nameplate; check the sign and scale of each "
    "channel, and converter.capacitance_f" + CALIBRATE_ADVICE,
    Doubt.CLIPPING: "the current sensor clips at the end of its range, so the peaks are guessed",
    Doubt.MODULATOR: "the gates did not fit the modulator; check modulation.kind, carrier_hz, "
    "carrier_order, the reference column, the order of the gates, and that they are logged at "
    "every sample" + CALIBRATE_ADVICE,
    Doubt.SENSOR_TIMING: "the arm voltage does not follow the gates' edges: its sensor is slow, "
    "late or ringing, or the gates are not logged at the same instants, at every sample"
    + CALIBRATE_ADVICE,
    Doubt.CLAMPS: "the modules are further apart than clamps would allow; if the converter has "
    "none, set converter.clamps = false, or else check converter.clamp_drop_v" + CALIBRATE_ADVICE,
    Doubt.SCATTER: "the arm voltage scatters far more around the model than the stated noise "
    "allows; check its sensor, the order of the gates and the nameplate" + CALIBRATE_ADVICE,
    Doubt.CURRENT_TIMING: "the arm current is far later or earlier than the gates"
    + CALIBRATE_ADVICE,
    Doubt.IDLE: "the arm has almost no load, so its current is lost in the noise and the ripple",
}
FAULT_TEXTS = {
    SwitchFault.SHORTED: "the module is shorted: it stays bypassed whatever its gate says",
    SwitchFault.UPPER_OPEN: "the upper switch is open: a negative current bypasses the module",
    SwitchFault.LOWER_OPEN: "the lower switch is open: a positive current inserts the module",
    SwitchFault.SHORTED_OR_UPPER_OPEN: "the module is shorted, or its upper switch is open: it "
    "stays bypassed under a negative current",
}
FULL_BRIDGE_FAULT_TEXTS = FAULT_TEXTS | {
    SwitchFault.UPPER_OPEN: "the left upper or the right lower switch is open: a negative current "
    "lowers the module's level",
    SwitchFault.LOWER_OPEN: "the left lower or the right upper switch is open: a positive current "
    "raises the module's level",
    SwitchFault.SHORTED_OR_UPPER_OPEN: "the module is shorted, or its left upper or right lower "
    "switch is open: it stays bypassed under a negative current",
}


@dataclass(frozen=True, kw_only=True)
class DiagnosedEstimates(ArmEstimates):
    """Estimates that come with a verdict on each sample."""

    doubt: NDArray[np.int8]
    """A `Doubt`, shape (samples,)."""
    switch_fault: NDArray[np.int8]
    """A `SwitchFault`, shape (samples, modules)."""
    innovation_v: Floats
    """The arm's voltage less what was expected, or NaN where none was offered. Shape (samples,)."""
