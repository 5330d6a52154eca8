"""Judge, sample by sample and with no true voltage, whether the estimates can be trusted."""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.diagnosis.switch_faults import is_likely, is_suspected
from estimator_node.estimators.edge_aware.inputs.current import sign_is_sure
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    CLAMP_DROP,
    CURRENT_LAG,
    ELASTANCE,
    JUNCTION,
    LEAKAGE,
)
from estimator_node.kernels import Record, Records, kernel, record_type

TRUST = record_type(
    # Recent means
    "rejected",  # with no edge near
    "stray",
    "clipped",
    "edge_share",
    "innovation_squares",
    "edge_slope_squares",
    "unsure_sign",  # of the current
    "clamp_a",
    "offered",
    "restarted_for",  # samples for which the last restart still counts
    # The verdict
    "amiss_for",  # it counts up while something is amiss, and down while nothing is
    "named",
    "implausible",  # whether the capacitances are
    "junction_error_v",
    "widening_variance",
    samples_by_doubt=len(Doubt),
)


@kernel
def note_sample(
    tuning: Record,
    trust: Record,
    voltage: Record,
    measurement: Record,
    innovation_v: float,
    accepted: bool,
) -> None:
    trust.offered += 1
    rate = max(tuning.cycles_per_sample / const.TRUST_MEMORY_CYCLES, 1 / (trust.offered + 20))
    edge_share = measurement.edge_variance / (measurement.edge_variance + voltage.variance)
    trust.rejected += rate * ((not (accepted or measurement.near_an_edge)) - trust.rejected)
    stray = abs(innovation_v) > tuning.rated_v / 2 + const.GATE_DEVIATIONS * math.sqrt(
        voltage.variance
    )
    trust.stray += rate * ((stray and not measurement.near_an_edge) - trust.stray)
    trust.edge_share += rate * (edge_share - trust.edge_share)
    trust.innovation_squares += rate * (innovation_v**2 - trust.innovation_squares)


@kernel
def note_edge_slope(tuning: Record, trust: Record, per_lag_v: float, worth: float) -> None:
    """How much an error in the edges' times moves the samples, each counted by its `worth`."""
    rate = tuning.cycles_per_sample / const.TRUST_MEMORY_CYCLES
    trust.edge_slope_squares += rate * worth * (per_lag_v**2 - trust.edge_slope_squares)


@kernel
def rejects_many(trust: Record) -> bool:
    return bool(trust.rejected > const.REJECTED_SHARE)


@kernel
def note_restart(tuning: Record, trust: Record) -> None:
    trust.restarted_for = 2 * const.CYCLES_TO_NAME / tuning.cycles_per_sample


@kernel
def _likeliest_doubt(
    tuning: Record,
    trust: Record,
    modulator: Record,
    voltage: Record,
    blocked: bool,
    current: Record,
    watch: Record,
    modules: Records,
    x: Floats,
) -> int:
    """Each cause also brings the signs of those below it, so the first that fits is taken."""
    count, strange, gains_charge = len(modules), 0, False
    for j in range(count):
        strange += (
            not 1 / const.PLAUSIBLE_FACTOR < x[ELASTANCE * count + j] < const.PLAUSIBLE_FACTOR
        )
        reopened = modules[j].leakage_std_a > const.REOPENED_LEAKAGE_PER_S * tuning.drain_a
        most_a = x[LEAKAGE * count + j] + 3 * modules[j].leakage_std_a
        gains_charge |= (
            most_a
            < -(const.REOPENED_LEAKAGE_PER_S if reopened else const.IMPOSSIBLE_LEAKAGE_PER_S)
            * tuning.drain_a
        )
    trust.implausible, link_v = 2 * strange > count, count * tuning.rated_v
    senseless = trust.innovation_squares > (0.3 * link_v) ** 2 and count > 3
    if trust.restarted_for > 0 or trust.implausible or senseless:
        return Doubt.NAMEPLATE.value
    if trust.clipped > const.CLIPPED_SHARE:
        return Doubt.CLIPPING.value
    exact = trust.innovation_squares < (const.EXACT_SHARE * tuning.rated_v) ** 2
    if modulator.guessed and modulator.misfit > const.UNFIT_MISFIT and not (blocked or exact):
        return Doubt.MODULATOR.value
    noise_v = math.sqrt(voltage.variance)
    scatters = rejects_many(trust) or noise_v > const.SCATTER_SHARE * link_v
    if tuning.stated_noise_v > 0 and noise_v > const.LEAST_SCATTER_SHARE * link_v:
        scatters |= noise_v > const.SCATTER_FACTOR * tuning.stated_noise_v
    whole_modules = trust.innovation_squares > (0.05 * tuning.rated_v) ** 2
    if trust.stray > const.STRAY_SHARE:
        return Doubt.SENSOR_TIMING.value
    if whole_modules and (
        trust.edge_share > const.EDGE_NOISE_SHARE or (scatters and trust.edge_share > 0.3)
    ):
        return Doubt.SENSOR_TIMING.value
    if is_likely(watch):
        return Doubt.SWITCH.value
    if x[3 * count + CLAMP_DROP] > tuning.most_clamp_drop_v or (gains_charge and tuning.clamps):
        return Doubt.IDLE.value if trust.unsure_sign > 0.5 else Doubt.CLAMPS.value
    if scatters:
        clamped = trust.clamp_a**2 > const.IMPOSSIBLE_CLAMP_SHARE**2 * current.squares
        return Doubt.CLAMPS.value if clamped else Doubt.SCATTER.value
    if abs(x[3 * count + CURRENT_LAG]) * tuning.step_rad > const.MOST_CURRENT_LAG_RAD:
        return Doubt.CURRENT_TIMING.value
    return Doubt.NONE.value


@kernel
def judge(
    tuning: Record,
    trust: Record,
    modulator: Record,
    voltage: Record,
    blocked: bool,
    current: Record,
    watch: Record,
    modules: Records,
    x: Floats,
) -> int:
    """This sample's `Doubt`. It also sets what the estimates' variances must gain."""
    rate, clamp_coulomb = tuning.cycles_per_sample / const.TRUST_MEMORY_CYCLES, 0.0
    for j in range(len(modules)):
        clamp_coulomb = max(clamp_coulomb, modules[j].clamp_coulomb)
    trust.clamp_a += rate * (clamp_coulomb / tuning.period_s - trust.clamp_a)
    trust.unsure_sign += rate * (1 - sign_is_sure(current, current.end_a) - trust.unsure_sign)
    trust.clipped += rate * (current.clipped - trust.clipped)
    trust.restarted_for = max(trust.restarted_for - 1, 0.0)

    doubt = _likeliest_doubt(tuning, trust, modulator, voltage, blocked, current, watch, modules, x)
    lasting = const.CYCLES_TO_NAME / tuning.cycles_per_sample
    trust.amiss_for = min(max(trust.amiss_for + (1 if doubt else -1), 0.0), lasting)
    if watch.module:
        trust.named, trust.amiss_for = Doubt.SWITCH.value, lasting
    elif trust.amiss_for == 0:
        trust.named = 0
    elif trust.amiss_for == lasting and doubt:
        trust.named = doubt
    verdict = int(trust.named)
    # A modulator that does not fit is already in P, and takes a while to lock on to.
    if not verdict and (is_suspected(watch) or doubt not in (0, Doubt.MODULATOR.value)):
        verdict = Doubt.PASSING.value
    trust.samples_by_doubt[verdict] += 1
    trust.widening_variance = trust.edge_slope_squares * tuning.edge_error**2
    unsure_v = trust.unsure_sign * tuning.modules * x[3 * len(modules) + JUNCTION]
    trust.junction_error_v = const.UNSURE_JUNCTION_SHARE * abs(unsure_v)
    trust.widening_variance += trust.junction_error_v**2
    trust.widening_variance += (const.EDGE_BIAS_SHARE * trust.edge_share) ** 2 * voltage.variance
    if verdict:
        trust.widening_variance += const.UNTRUSTED_INNOVATION_SHARE**2 * trust.innovation_squares
        trust.widening_variance += (const.UNTRUSTED_VOLTAGE_SHARE * tuning.rated_v) ** 2
    return verdict
