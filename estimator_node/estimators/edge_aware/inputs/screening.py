"""Which arm voltages to believe, and how noisy they are.

The noise has a part that every sample has, and a part for each recent toggle that depends on its
age. Both are learnt. So a sensor that is slower than stated loses only the samples near an edge,
and one that settles at once loses none.
"""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.inputs.clipping import CLIP_FIELDS, is_clipped
from estimator_node.estimators.edge_aware.inputs.current import sign_variance
from estimator_node.estimators.edge_aware.kalman.guesses import lasting
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import JUNCTION
from estimator_node.kernels import Record, Records, kernel, record_type

VOLTAGE = record_type(
    "variance",  # of every sample
    "last_v",
    "last_used_v",
    "last_inserted",
    "frozen",
    "known_for",  # samples since a gate was last lost
    "unknown_for",  # and for which several have been
    "unsigned_for",  # readings for which the current's sign has been in doubt
    "offered",
    "accepted",
    "worth",  # of the accepted samples. One on an edge has hardly any.
    "innovation_squares",  # each times its sample's worth
    "normalised_squares",
    *CLIP_FIELDS,
    variance_by_age=2 * const.AGE_BINS,
    learnt_by_age=2 * const.AGE_BINS,
)
"""The first is the whole arm's. Any others are the groups', and serve only `is_live`."""


@kernel
def is_live(tuning: Record, voltage: Record, inserted: float, reading_v: float) -> bool:
    """Not if it is impossible or clipped, or has stayed just the same while modules switched."""
    if reading_v != voltage.last_v:
        voltage.last_v, voltage.last_inserted, voltage.frozen = reading_v, inserted, 0
    elif inserted != voltage.last_inserted:
        voltage.frozen = 1
    idle = inserted == 0
    clipped = is_clipped(voltage, reading_v, tuning.least_reading_v, tuning.most_reading_v, idle)
    return not (voltage.frozen or clipped) and abs(reading_v) < tuning.most_v


@kernel
def noise_variance(
    tuning: Record,
    voltage: Record,
    measurement: Record,
    current: Record,
    modules: Records,
    x: Floats,
    HPH: float,
) -> float:
    """R, which holds all that is doubtful about this reading."""
    count, unsure_signs = len(modules), const.HELD_JUNCTION_DROPS * measurement.unsure_signs
    # A sensor that lags also shows the junctions' drops of a moment ago.
    moved_a = min(tuning.lag_in_ripples, 1.0) * tuning.ripple_a
    moved_a += tuning.voltage_mean_lag * abs(current.slope_a)
    measurement.unsigned = abs(measurement.seen_a) < 3 * math.sqrt(sign_variance(current)) + moved_a
    if measurement.unsigned:
        unsure_signs = measurement.share * count
    # A narrow gate catches a module that is wholly in the other state, and a wide one does not.
    wide = const.GATE_DEVIATIONS**2 * (HPH + voltage.variance) > tuning.rated_v**2 / 4
    modules_squared = measurement.blur_variance if wide or tuning.settling else 0.0
    for j in range(int(measurement.first), int(measurement.end) if wide else 0):
        modules_squared += modules[j].wrong_chance
    # Wrong signs lead the learnt drop toward zero, which must not make them seem harmless.
    junction_v = max(abs(x[3 * count + JUNCTION]), tuning.junction_v)
    measurement.junction_variance = (unsure_signs * junction_v) ** 2
    ohm = abs(measurement.inserted) * tuning.esr_ohm + measurement.share * count * tuning.switch_ohm
    ohm += tuning.across_arm / tuning.ripple_a_per_v  # L/T
    doubt = measurement.junction_variance + ohm**2 * current.guess_variance
    doubt += modules_squared * tuning.rated_v**2
    edges = 0.0
    for place in range(2 * const.AGE_BINS):
        edges += measurement.toggles_by_age[place] * voltage.variance_by_age[place]
    measurement.edge_variance = edges
    return float(voltage.variance * measurement.noise_share + edges + doubt)


@kernel
def lasting_variance(tuning: Record, voltage: Record, measurement: Record) -> float:
    """What the correction adds to R for errors that last or recur, and so do not average out.

    Those of edges that are far below the noise are left alone.
    """
    edges, junctions = measurement.edge_variance, measurement.junction_variance
    edges *= edges / (edges + voltage.variance * measurement.noise_share)
    # A current that only passes through zero leaves its sign in doubt briefly. One that rests there
    # makes the same error again and again.
    resting_for = max(voltage.unsigned_for - tuning.recurrence, 0.0)
    junctions = lasting(tuning, junctions, resting_for + tuning.crossing) - junctions
    return float(tuning.recurrence * edges + junctions)


@kernel
def accept(
    tuning: Record,
    voltage: Record,
    measurement: Record,
    innovation_v: float,
    variance: float,
    HPH: float,
    switching: bool,
) -> bool:
    """Whether the sample is no outlier. If so, the sensor's noise is learnt from it."""
    voltage.offered += 1
    if innovation_v**2 > max(const.GATE_DEVIATIONS**2 * variance, tuning.least_gate_v**2):
        return False
    surprise = min(innovation_v**2 / variance, const.GATE_DEVIATIONS**2)
    voltage.accepted += 1
    voltage.worth += voltage.variance / variance
    voltage.innovation_squares += innovation_v**2 * voltage.variance / variance
    voltage.normalised_squares += surprise
    if variance - HPH < 2 * voltage.variance and switching:
        # Steer log R until ν²/S averages 1. Quickly at first, since the first guess may be far off.
        rate = max(8 / (voltage.accepted + 100), 1 / const.NOISE_MEMORY_SAMPLES)
        factor = 1 + rate * math.sqrt(voltage.variance / variance) * (surprise - 1)
        factor = max(factor, tuning.least_voltage_variance / voltage.variance)
        voltage.variance *= factor
        for place in range(2 * const.AGE_BINS if voltage.accepted < const.GUESSING_SAMPLES else 0):
            if voltage.variance_by_age[place] < voltage.variance:  # it was guessed from R
                voltage.variance_by_age[place] *= factor
    return True


@kernel
def is_whole_modules(innovation_v: float, variance: float, mean_v: float) -> bool:
    """Whether an outlier is just what a module in the other state would give."""
    modules = np.rint(innovation_v / mean_v)
    left_v = innovation_v - modules * mean_v
    reach = const.TELLING_DEVIATIONS**2 * variance + (const.FAULT_MODEL_ERROR * mean_v) ** 2
    return bool(modules != 0 and left_v**2 < reach)


@kernel
def learn_edges(
    tuning: Record,
    voltage: Record,
    measurement: Record,
    innovation_v: float,
    variance: float,
    bins: int,
) -> None:
    """Steer the variances of the first `bins` ages as R is steered."""
    surprise = min(innovation_v**2 / variance, const.GATE_DEVIATIONS**2)
    least = const.LEAST_EDGE_SHARE * voltage.variance / tuning.modules
    for place in range(2 * const.AGE_BINS):
        if measurement.toggles_by_age[place] and place % const.AGE_BINS < bins:
            own = voltage.variance_by_age[place]
            part = math.sqrt(measurement.toggles_by_age[place] * own / variance)
            voltage.learnt_by_age[place] += 1
            rate = const.FIRST_EDGE_RATE / (
                1 + voltage.learnt_by_age[place] / const.EDGE_HALVING_READINGS
            )
            own *= 1 + max(rate, const.LAST_EDGE_RATE) * part * (surprise - 1)
            voltage.variance_by_age[place] = min(max(own, least), tuning.rated_v**2)
