"""Decide, sample by sample and with no true voltage, whether the estimates can be trusted.

They can while the model fits. A clipped current, a lost modulator and a stated sensor's edges are
guesses that have paid into P and R, so they end the trust only if they leave σ too wide to use.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.diagnosis import switch_faults, symptoms
from estimator_node.estimators.edge_aware.inputs.current import sign_is_sure
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import JUNCTION
from estimator_node.kernels import Record, Records, kernel, record_type

TRUST = record_type(
    # Means over the last cycles
    "rejected",  # the share of readings that were outliers, with no edge near
    "stray",  # and that were off by a module
    "clipped",
    "edge_share",  # of a reading's noise, what the edges add
    "innovation_squares",
    "innovation_v",  # its size, up to one module
    "edge_slope_squares",
    "unsure_sign",  # the share of samples whose current has no sure sign
    "clamp_a",
    "unlearnt",  # 1 when learning begins, and then fading with each cycle
    "pull_variance",  # the largest that `pull.py` has found, fading
    # The modules' mean voltage
    "is_checked",  # whether a reading has fitted since it was last noted
    "checked_v",  # when one last did
    "unchecked_v",  # how far the model alone has moved it since
    # Means over the last milliseconds
    "just_rejected",
    "just_innovation_v",
    # The verdict
    "readings",
    "restarted_for",  # samples for which the last restart still counts
    "implausible",  # whether the capacitances are
    "amiss_for",  # it counts up while something is amiss, and down while nothing is
    "named",
    "verdict",
    shows=len(Doubt),  # whether each cause's symptoms do
    samples_by_verdict=len(Doubt),
    samples_by_cause=len(Doubt),  # of those that were trusted all the same
)


@kernel
def note_reading(
    tuning: Record,
    trust: Record,
    voltage: Record,
    seen: Record,
    innovation_v: float,
    accepted: bool,
) -> None:
    trust.readings += 1
    trust.is_checked += accepted
    rate, size_v = max(tuning.memory_rate, 1 / (trust.readings + 20)), abs(innovation_v)
    clear = not seen.near_an_edge
    stray = size_v > tuning.rated_v / 2 + const.GATE_DEVIATIONS * math.sqrt(voltage.variance)
    edge_share = seen.edge_variance / (seen.edge_variance + voltage.variance)
    trust.rejected += rate * ((clear and not accepted) - trust.rejected)
    trust.stray += rate * ((clear and stray) - trust.stray)
    trust.edge_share += rate * (edge_share - trust.edge_share)
    trust.innovation_squares += rate * (size_v**2 - trust.innovation_squares)
    size_v = min(size_v, tuning.rated_v)
    trust.innovation_v += rate * (size_v - trust.innovation_v)
    trust.just_innovation_v += tuning.prompt_rate * (size_v - trust.just_innovation_v)
    trust.just_rejected += tuning.prompt_rate * ((not accepted) - trust.just_rejected)


@kernel
def note_edge_slope(tuning: Record, trust: Record, per_lag_v: float, worth: float) -> None:
    """How much an error in the edges' times moves the readings, each counted by its `worth`."""
    trust.edge_slope_squares += (
        tuning.memory_rate * worth * (per_lag_v**2 - trust.edge_slope_squares)
    )


@kernel
def note_mean(trust: Record, mean_v: float) -> None:
    if trust.is_checked or not trust.readings:
        trust.checked_v, trust.is_checked = mean_v, 0
    trust.unchecked_v = mean_v - trust.checked_v


@kernel
def forget_misfit(trust: Record) -> None:
    """For when the recent outliers have been explained, by a switch or by blocking."""
    trust.rejected = trust.just_rejected = trust.stray = trust.innovation_squares = 0.0


@kernel
def note_restart(tuning: Record, trust: Record) -> None:
    trust.restarted_for = 2 * tuning.named_after


@kernel
def note_interval(tuning: Record, trust: Record, current: Record, modules: Records) -> None:
    rate, clamp_coulomb = tuning.memory_rate, 0.0
    for j in range(int(tuning.clamps)):
        clamp_coulomb = max(clamp_coulomb, modules[j].clamp_coulomb)
    trust.clamp_a += rate * (clamp_coulomb / tuning.period_s - trust.clamp_a)
    trust.unsure_sign += rate * (1 - sign_is_sure(current, current.end_a) - trust.unsure_sign)
    trust.unlearnt *= 1 - 2 * tuning.cycles_per_sample
    trust.clipped += rate * (current.clipped - trust.clipped)
    trust.restarted_for = max(trust.restarted_for - 1, 0.0)


@kernel
def _is_amiss(tuning: Record, trust: Record, widest_variance: float) -> bool:
    shows, edges_are_paid = (
        trust.shows,
        tuning.sensor_is_stated > 0 and trust.stray <= const.STRAY_SHARE,
    )
    for cause in range(len(shows)):
        paid = cause in (Doubt.CLIPPING.value, Doubt.MODULATOR.value)
        paid |= edges_are_paid and cause == Doubt.SENSOR_TIMING.value
        if shows[cause] and not (
            paid and widest_variance < (const.USEFUL_STD_SHARE * tuning.rated_v) ** 2
        ):
            return True
    return False


@kernel
def judge(tuning: Record, trust: Record, watch: Record, widest_variance: float) -> int:
    """This sample's `Doubt`, from the symptoms and the largest variance of a voltage."""
    is_first = 0 < trust.readings < const.FIRST_READINGS and trust.unlearnt > 0.1
    amiss, cause = _is_amiss(tuning, trust, widest_variance), symptoms.likeliest_cause(trust)
    trust.amiss_for = min(max(trust.amiss_for + (1 if amiss else -1), 0.0), tuning.named_after)
    if watch.failed:
        trust.named, trust.amiss_for = Doubt.SWITCH.value, tuning.named_after
    elif trust.amiss_for == 0:
        trust.named = Doubt.NONE.value
    elif trust.amiss_for == tuning.named_after:
        trust.named = cause
    trust.verdict = trust.named
    if not trust.named and (trust.amiss_for or switch_faults.is_suspected(watch) or is_first):
        trust.verdict = Doubt.PASSING.value
    trust.samples_by_verdict[int(trust.verdict)] += 1
    trust.samples_by_cause[cause] += not trust.named
    return int(trust.verdict)


@kernel
def junction_error_v(tuning: Record, trust: Record, x: Floats) -> float:
    """With little load the junctions' sign follows the gates, and their drops look like voltage."""
    drops_v = tuning.modules * abs(x[3 * int(tuning.modules) + JUNCTION])
    return float(const.UNSURE_JUNCTION_SHARE * trust.unsure_sign * drops_v)


@kernel
def absorbed_variance(tuning: Record, trust: Record) -> float:
    """Of the error that `pull.py` has found. Small innovations show that it has gone."""
    most_v = const.MOST_PULL_INNOVATIONS * trust.just_innovation_v
    least_v = const.LEAST_BIAS_SHARE * tuning.rated_v
    return float(max(min(trust.pull_variance, most_v**2) - least_v**2, 0.0))


@kernel
def unseen_variance(tuning: Record, trust: Record, voltage: Record, x: Floats) -> float:
    """What every voltage's variance gains for the errors that P cannot hold."""
    variance = (
        trust.edge_slope_squares * tuning.edge_error**2 + junction_error_v(tuning, trust, x) ** 2
    )
    # Weighed as the filter weighs them, the readings have the noise R / (1 − edge_share).
    noise = voltage.variance / max(1 - trust.edge_share, const.LEAST_EDGE_SHARE)
    variance += (const.EDGE_BIAS_SHARE * trust.edge_share) ** 2 * noise
    variance += absorbed_variance(tuning, trust)
    unchecked_v = max(abs(trust.unchecked_v) - const.MODEL_ERROR_SHARE * tuning.rated_v, 0.0)
    variance += (const.UNCHECKED_SHARE * unchecked_v) ** 2
    # The innovations hold the model's errors. These average out over cycles, unless it misfits.
    misfit_v = const.MISFIT_SHARE * max(trust.innovation_v, trust.just_innovation_v)
    if trust.verdict:
        variance += misfit_v**2 + (const.MODEL_ERROR_SHARE * tuning.rated_v) ** 2
    else:
        variance += misfit_v**2 * trust.unlearnt
    return float(variance)
