"""Which arm voltages to believe, and how noisy they are.

The noise has a part that every sample has, and a part for each recent toggle that depends on its
age. Both are learnt. So a sensor that is slower than stated loses only the samples near an edge,
and one that settles at once loses none.
"""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.inputs.clipping import CLIP_FIELDS, is_clipped
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import JUNCTION
from estimator_node.kernels import Record, Records, kernel, record_type

VOLTAGE = record_type(
    "variance",  # of every sample
    "last_v",
    "last_inserted",
    "frozen",
    "known_for",  # samples since a gate was last lost
    "idle_for",  # samples with every gate off
    "open_for",  # of those, how many in a row showed a voltage
    "blocked",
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
def notice_blocking(
    tuning: Record, voltage: Record, level_found: bool, idle: bool, v_arm: float
) -> None:
    """Gates that are all off mean that the modules are bypassed, unless the arm has a voltage.

    Dead time may show one module for a few samples, and a slow sensor shows the last ones.
    """
    if not idle:
        voltage.idle_for = voltage.open_for = voltage.blocked = 0
        return
    voltage.idle_for += 1
    shown_v, count = (
        v_arm - const.GATE_DEVIATIONS * math.sqrt(voltage.variance),
        int(tuning.modules),
    )
    is_open = (
        voltage.idle_for > tuning.toggle_memory
        and shown_v > const.BLOCKED_MODULE_SHARE * tuning.rated_v
    )
    voltage.open_for = (voltage.open_for + 1) * is_open
    several = shown_v > const.MORE_THAN_DEAD_TIME_MODULES * tuning.rated_v or not level_found
    if voltage.open_for > (1 if several else tuning.quarter_cycle):
        voltage.blocked = 1
    if shown_v > const.BLOCKED_LINK_SHARE * count * tuning.rated_v:
        voltage.blocked = 1


@kernel
def shows_modules(
    tuning: Record, voltage: Record, current: Record, x: Floats, v_arm: float
) -> bool:
    """Not while the sensor still follows edges that were lost, nor in a blocked arm at rest.

    That takes any voltage up to the sum of its capacitors'.
    """
    if voltage.known_for <= math.ceil(tuning.voltage_delay + tuning.settling + tuning.dead_share):
        return False
    if not voltage.blocked or (current.start_a > 0 and current.end_a > 0):
        return True
    for j in range(int(tuning.modules)):
        v_arm -= x[j]
    return bool(v_arm > const.GATE_DEVIATIONS * math.sqrt(voltage.variance))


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
    if current.missing or abs(measurement.seen_a) < 3 * math.sqrt(current.variance) + moved_a:
        unsure_signs = measurement.share * count
    # A narrow gate catches a module that is wholly in the other state, and a wide one does not.
    wide = const.GATE_DEVIATIONS**2 * (HPH + voltage.variance) > tuning.rated_v**2 / 4
    modules_squared = measurement.blur_variance if wide or tuning.settling else 0.0
    for j in range(int(measurement.first), int(measurement.end) if wide else 0):
        modules_squared += modules[j].wrong_chance
    if voltage.accepted < const.FIRST_READINGS:
        modules_squared += const.FIRST_READING_VARIANCE * const.FIRST_READING_FADE**voltage.accepted
    doubt = (unsure_signs * x[3 * count + JUNCTION]) ** 2 + modules_squared * tuning.rated_v**2
    edges = 0.0
    for place in range(2 * const.AGE_BINS):
        edges += measurement.toggles_by_age[place] * voltage.variance_by_age[place]
    measurement.edge_variance = edges
    return float(voltage.variance * measurement.noise_share + edges + doubt)


@kernel
def lasting_variance(voltage: Record, measurement: Record) -> float:
    """What the correction adds to R, since an edge's error comes back in every cycle.

    Such errors do not average out as noise does. Those far below the noise are left alone.
    """
    edges = measurement.edge_variance
    return float(
        const.EDGE_RECURRENCE * edges**2 / (edges + voltage.variance * measurement.noise_share)
    )


@kernel
def accept(
    tuning: Record, voltage: Record, innovation_v: float, variance: float, HPH: float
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
    if variance - HPH < 2 * voltage.variance and voltage.idle_for <= tuning.toggle_memory:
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
    return bool(
        modules != 0 and left_v**2 < 9 * variance + (const.MODULE_SPREAD_SHARE * mean_v) ** 2
    )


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
            voltage.learnt_by_age[place] += part
            rate = const.FIRST_EDGE_RATE / (
                1 + voltage.learnt_by_age[place] / const.EDGE_HALVING_READINGS
            )
            own *= 1 + max(rate, const.LAST_EDGE_RATE) * part * (surprise - 1)
            voltage.variance_by_age[place] = min(max(own, least), tuning.rated_v**2)
