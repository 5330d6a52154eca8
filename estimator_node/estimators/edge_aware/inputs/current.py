"""The arm current at both ends of an interval: as read, or from its harmonics if it cannot be."""

import math

from estimator_node.estimators.edge_aware.inputs.clipping import CLIP_FIELDS, is_clipped
from estimator_node.estimators.edge_aware.inputs.scale import bow
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, kernel, record_type

CURRENT = record_type(
    "start_a",  # the true current, as far as it is known, at the interval's start
    "end_a",
    "slope_a",  # its rise in a sample, without the ripple
    "measured_a",  # the latest finite reading, which the modulator takes its sign from
    "read_a",  # the latest reading that was believed, or its stand-in
    "rise_a",
    "variance",  # of its noise and ripple
    "offset_variance",  # of the filter's estimate of the sensor's offset
    "range_a",  # the largest current that the sensor is known to be there for
    "guess_variance",  # of the stand-in, or 0
    "missed_a",  # times a sample: the charge that a stand-in has just turned out to have missed
    "flows",  # whether it is taken to flow at all
    "squares",
    "periodic_a",
    "aperiodic_a",  # what the harmonics leave unexplained
    "aperiodic_slope_a",
    "aperiodic_squares",
    "count",
    "missing",
    "repeats",
    *CLIP_FIELDS,
    harmonics=(const.CURRENT_HARMONICS, 2),
)


@kernel
def sign_variance(current: Record) -> float:
    """Of what a current may seem to be that is really zero. A clipped one is far from it."""
    guess_variance = 0.0 if current.clipped else current.guess_variance
    return float(current.variance + current.offset_variance + guess_variance)


@kernel
def ripple_squares(tuning: Record, current: Record) -> float:
    """The mean square of a module's ripple, which is about I/(2·ω·C)."""
    per_ampere = tuning.period_s * tuning.per_farad / (2 * tuning.step_rad)
    return float(per_ampere**2 * (current.squares + current.variance))


@kernel
def sign_is_sure(current: Record, current_a: float) -> bool:
    return bool(current_a**2 > const.SURE_SIGN_DEVIATIONS**2 * sign_variance(current))


@kernel
def reading_is_signed(tuning: Record, current: Record, current_a: float) -> bool:
    """The same at the sample's own instant, where the ripple was measured along with the rest."""
    variance = min(
        tuning.stated_current_variance + tuning.unseen_ripple * current.variance, current.variance
    )
    variance += current.offset_variance
    return bool(
        current_a**2 > (const.SURE_SIGN_DEVIATIONS + 1) ** 2 * variance and not current.missing
    )


@kernel
def take_current(
    tuning: Record,
    current: Record,
    reading_a: float,
    idle: bool,
    blocked: bool,
    offset_a: float,
    lag: float,
) -> None:
    """Set `start_a` and `end_a`. The sensor has this offset, and is `lag` samples late.

    In an `idle` arm, whose gates are all off, the current may really stand still.
    """
    periodic_rise_a, former_a = _turn_harmonics(tuning, current), current.read_a
    clipped = is_clipped(current, reading_a, tuning.least_reading_a, tuning.most_reading_a, idle)
    i_arm = reading_a * tuning.per_current_gain
    i_arm -= bow(tuning.current_bow, tuning.current_curve, i_arm)
    frozen = current.repeats >= const.FROZEN_CURRENT_SAMPLES
    at_rest = blocked or (idle and not frozen)
    current.repeats = current.repeats + 1 if i_arm == current.measured_a and not at_rest else 0
    if math.isfinite(i_arm):
        current.measured_a = i_arm
    current.missed_a, current.flows = 0.0, 1
    if _is_believable(tuning, current, i_arm, blocked) and not clipped:
        if current.missing and current.count:
            _end_guess(tuning, current, i_arm)
        former_a = former_a if current.count else i_arm
        _learn(tuning, current, i_arm)
    else:
        _guess(tuning, current, i_arm, clipped)
    unexplained_a = current.read_a - former_a - periodic_rise_a
    current.aperiodic_slope_a += const.SLOPE_RATE * (unexplained_a - current.aperiodic_slope_a)
    current.slope_a = periodic_rise_a + current.aperiodic_slope_a
    shift_a = lag * current.slope_a - offset_a
    current.start_a, current.end_a = former_a + shift_a, current.read_a + shift_a


@kernel
def _guess(tuning: Record, current: Record, i_arm: float, clipped: bool) -> None:
    """Put a stand-in for a reading, and say how wrong that may be."""
    current.aperiodic_a *= 1 - 2 * tuning.harmonic_rate
    stand_in_a = current.periodic_a + current.aperiodic_a
    if clipped and (stand_in_a - i_arm) * i_arm < 0:  # it is at least what was read
        stand_in_a = i_arm
    current.rise_a, current.read_a = stand_in_a - current.read_a, stand_in_a
    current.missing += 1
    # The harmonics take a cycle to learn, and before the first reading nothing is known.
    unlearnt = math.exp(-current.count * tuning.harmonic_rate)
    reach = current.aperiodic_squares + current.aperiodic_a**2 + unlearnt * tuning.rated_a**2
    reach += const.UNSEEN_CURRENT_SHARE**2 * current.squares
    if clipped:  # a peak that the harmonics expect is known well, and a surge is not
        unexpected_a = max((i_arm - current.periodic_a) * math.copysign(1.0, i_arm), 0.0)
        reach += min(unexpected_a / const.UNSEEN_CURRENT_SHARE, abs(stand_in_a)) ** 2
    # It strays at the pace of the harmonics, or of what they did not explain.
    rate = (3 * tuning.step_rad) ** 2 * reach + current.aperiodic_slope_a**2
    current.guess_variance = min(rate * current.missing**2, reach)


@kernel
def _end_guess(tuning: Record, current: Record, i_arm: float) -> None:
    """The first reading shows how wrong its stand-in was."""
    wrong_a = i_arm - current.read_a - current.rise_a
    current.missed_a = wrong_a * min(current.missing + 1, tuning.quarter_cycle) / 2
    if current.missing <= const.LONGEST_SPIKE_SAMPLES:  # it was a kink, so the slope has changed
        current.rise_a += wrong_a / (current.missing + 1)


@kernel
def _turn_harmonics(tuning: Record, current: Record) -> float:
    """Move them on by one sample, and return by how much their sum rose."""
    harmonics, before_a, after_a, cos, sin = current.harmonics, 0.0, 0.0, 1.0, 0.0
    for n in range(const.CURRENT_HARMONICS):
        value, quadrature = harmonics[n, 0], harmonics[n, 1]
        harmonics[n, 0] = cos * value + sin * quadrature
        harmonics[n, 1] = cos * quadrature - sin * value
        before_a, after_a = before_a + value, after_a + harmonics[n, 0]
        cos, sin = (
            cos * tuning.step_cos - sin * tuning.step_sin,
            sin * tuning.step_cos + cos * tuning.step_sin,
        )
    current.periodic_a = after_a
    return after_a - before_a


@kernel
def _is_believable(tuning: Record, current: Record, i_arm: float, blocked: bool) -> bool:
    """Not if it is impossible, frozen or a spike. A blocked arm's voltage tells a spike later."""
    believed = abs(i_arm) < tuning.most_a and current.repeats < const.FROZEN_CURRENT_SAMPLES
    if current.count > const.SAMPLES_TO_JUDGE_SPIKES and not blocked:
        rise_a, spike_a = (
            i_arm - current.read_a,
            const.SPIKE_DEVIATIONS * math.sqrt(current.variance),
        )
        believed &= abs(rise_a) < tuning.most_rise_a * (current.missing + 1) + spike_a
        believed &= (
            abs(rise_a - current.rise_a) < spike_a or current.missing >= const.LONGEST_SPIKE_SAMPLES
        )
    return bool(believed)


@kernel
def _learn(tuning: Record, current: Record, i_arm: float) -> None:
    """Take a reading, and learn the current's noise and shape from it."""
    rate, rise_a = tuning.harmonic_rate, i_arm - current.read_a
    if current.count and not current.missing:
        # The second difference of white noise has six times its variance. Ripple counts as noise.
        weight = 1 / min(current.count + 1, const.NOISE_MEMORY_SAMPLES)
        squared = (rise_a - current.rise_a) ** 2
        if current.count > const.SAMPLES_TO_JUDGE_SPIKES:
            squared = min(squared, const.SPIKE_DEVIATIONS**2 * current.variance)
        current.variance += weight * (squared / 6 - current.variance)
        current.variance = max(current.variance, tuning.least_current_variance)
        current.rise_a = rise_a
    current.read_a, current.missing, current.guess_variance = i_arm, 0, 0.0
    current.count += 1
    if not current.repeats:
        current.aperiodic_a = i_arm - current.periodic_a
        for n in range(const.CURRENT_HARMONICS):  # least mean squares, with a memory of one cycle
            current.harmonics[n, 0] += (2 if n else 1) * rate * current.aperiodic_a
    weight = max(1 / current.count, rate)
    current.squares += weight * (i_arm**2 - current.squares)
    current.aperiodic_squares += weight * (current.aperiodic_a**2 - current.aperiodic_squares)


@kernel
def widen_range(current: Record) -> float:
    """The variance that the offset gains, if the sensor has shown a larger current than ever."""
    before = current.range_a**2
    current.range_a = max(current.range_a, 2 * math.sqrt(current.squares))
    return float(const.CURRENT_OFFSET_SHARE**2 * (current.range_a**2 - before))
