"""Find modules whose switches have failed, from innovations of a whole module's voltage.

Each module is in one of four conditions. For every condition that the model does not now have, the
hypothesis "it is in that one" predicts an innovation: −V while a shorted module's gate is on, the
same under a negative current if its upper switch is open, and +V while its gate is off under a
positive current if its lower switch is open. When one hypothesis wins, the model takes it up. So a
second fault is found as the first was, and so is a switch that works again.

A full bridge's four switches fail in the same two ways: one kind lowers its level under a negative
current, and the other raises it under a positive one.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import SwitchFault
from estimator_node.estimators.edge_aware.inputs.current import reading_is_signed
from estimator_node.estimators.edge_aware.kalman import covariance
from estimator_node.estimators.edge_aware.kalman.covariance import Covariance
from estimator_node.estimators.edge_aware.modulator.switching import (
    FaultCode,
    least_level,
    most_level,
)
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Count, Record, Records, kernel, record_type

CONDITIONS = 4
"""Column k of the evidence is for the `SwitchFault` k, and so the first for a sound module."""
SCORE, REFUTED, MISSED = range(3)
"""The evidence on each hypothesis, in readings: those that speak for it, less a multiple of those
against it; those against it since the suspicion began; and the recent outliers that it misses."""

SWITCH_WATCH = record_type(
    "suspicion",  # the best score
    "outliers",  # the recent readings that were off by about a module
    "surplus_v",  # what an open switch can have added to its module since the suspicion began
    Count("last_time"),  # of the last reading that was weighed
    Count("look_until"),  # on a long arm, the time up to which readings are weighed
    "likely_for",  # samples for which some fault has been likely
    "changed",  # the module, counted from 1, whose voltage has yet to pay for a new condition
    "failed",  # how many modules the model has as failed
)


@kernel
def weigh_reading(
    tuning: Record,
    watch: Record,
    evidence: Floats,
    current: Record,
    modules: Records,
    x: Floats,
    measurements: Records,
    innovation_v: float,
    variance: float,
    in_doubt: bool,
) -> None:
    """Take one reading, and keep each module's `fault` up to date.

    A fault must explain the readings better than edges that have been learnt to be noisy do. On an
    arm that is `in_doubt` already, or has a failed switch, it must also do so for longer.
    """
    seen = measurements[0]
    if tuning.full_bridges and watch.failed and not seen.near_an_edge:
        _watch_level_zero(tuning, watch, evidence, modules, seen.seen_a > 0)
    variance += (const.FAULT_MODEL_ERROR * tuning.rated_v) ** 2
    plain_variance = variance - seen.edge_variance
    if not watch.suspicion and innovation_v**2 < plain_variance:
        return  # nothing is wrong, and no score has anything to lose
    if tuning.block and not _calls_for_a_look(watch, evidence, seen, innovation_v, plain_variance):
        return
    elapsed, watch.last_time = seen.now - watch.last_time, seen.now
    keep = math.exp(-elapsed / tuning.fault_memory)
    # Near an edge a sound module may be in the other state too, and on a long arm one often is.
    worth = 1.0 if not seen.near_an_edge else const.NEAR_AN_EDGE_WORTH / (3 if tuning.block else 1)
    reach = const.TELLING_DEVIATIONS**2 * variance
    plain_reach = const.TELLING_DEVIATIONS**2 * plain_variance
    is_outlier = innovation_v**2 > plain_reach
    watch.outliers = keep * watch.outliers + worth * is_outlier
    charging, sure, best = seen.seen_a > 0, reading_is_signed(tuning, current, seen.seen_a), 0.0
    since = keep * min(watch.suspicion, 1.0)  # what came before the fault says nothing of it
    fading = max(1 - elapsed / (8 * tuning.fault_memory), 0.0)  # or a suspicion could last for ever
    missed_v = abs(seen.seen_a) * min(elapsed, 2.0) * tuning.period_s * tuning.per_farad / 2
    watch.surplus_v = watch.surplus_v * since + missed_v
    # Behind a sensor for each group, even an open switch's surplus stands out of the noise.
    loudest = _loudest_sensor(measurements) if tuning.block else 0
    loud_v, share = measurements[loudest].innovation_v, measurements[loudest].noise_share
    own_reach = reach - (1 - share) * plain_reach  # its group may hold all the recent edges
    for j in range(len(modules)):
        module = modules[j]
        fault, weight, module_v = int(module.fault), module.weight, x[j]
        if not is_suspected(watch):
            module.unsuspected_v = module_v
        level = module.gate * module.polarity if fault else weight
        shows = fault > 0 or module_v > const.LEAST_TELLING_VOLTAGE * tuning.rated_v
        for condition in range(CONDITIONS):
            if not _may_follow(fault, condition):
                continue
            # With no current, an open switch leaves any voltage between those of both signs.
            least = least_level(tuning, condition, level, charging and sure) - weight
            most = most_level(condition, level, charging or not sure) - weight
            # An open switch charges its module more than the model has it, and a mended one less.
            unknown_v = max(most + weight, 0.0) * watch.surplus_v
            most_v = most * module_v + (unknown_v if condition > SwitchFault.SHORTED.value else 0.0)
            least_v = least * module_v - (unknown_v if fault > SwitchFault.SHORTED.value else 0.0)
            left_v = innovation_v - min(max(innovation_v, least_v), most_v)
            refuted, gain = left_v**2 > reach, -const.REFUTED_COST * worth
            if not refuted:
                explained = min((innovation_v**2 - left_v**2) / (2 * variance), 1.0)
                # Noise would pass for the surplus, and a misplaced edge for a fault.
                if least == most == 0 or module.on_an_edge:
                    explained = 0.0
                gain = max(explained - const.VAGUE_PREDICTION_COST * (most - least), gain)
            score = min(max(evidence[SCORE, j, condition] * fading + gain, 0.0), const.MOST_SCORE)
            evidence[SCORE, j, condition] = score = score if shows else 0.0
            if loudest:  # a module can explain only its own sensor's reading
                own_v = min(max(loud_v, least_v), most_v) if module.sensor == loudest else 0.0
                refuted |= (loud_v - own_v) ** 2 > own_reach
            against = worth if refuted else 0.0
            evidence[REFUTED, j, condition] = evidence[REFUTED, j, condition] * since + against
            missed = worth if is_outlier and left_v**2 > plain_reach / 2 else 0.0
            evidence[MISSED, j, condition] = keep * evidence[MISSED, j, condition] + missed
            best = max(best, score)
    watch.suspicion = best * (best > 0.1)
    if best >= const.NAMED_SCORE:
        _decide(tuning, watch, evidence, modules, elapsed, in_doubt)
    else:
        watch.likely_for = 0


@kernel
def _may_follow(fault: FaultCode, condition: int) -> bool:
    """A failed module must be sound again before its lower switch is found open.

    That hypothesis fits a mended full bridge as well as the sound one does.
    """
    return condition != fault and not (fault > 0 and condition == SwitchFault.LOWER_OPEN.value)


@kernel
def _watch_level_zero(
    tuning: Record, watch: Record, evidence: Floats, modules: Records, charging: bool
) -> None:
    """A full bridge's fault may show only at level 0, where no single reading refutes it.

    It is over if it did show there, and then fails to in half a cycle's worth of such readings.
    """
    for j in range(len(modules)):
        module = modules[j]
        least = least_level(tuning, module.fault, 0.0, charging)
        if least < most_level(module.fault, 0.0, charging) and not module.gate:
            module.spared_for = 1 if module.exposed else module.spared_for + (module.spared_for > 0)
            if module.spared_for > 2 * tuning.quarter_cycle:
                _set_condition(watch, evidence, modules, j, SwitchFault.NONE.value)


@kernel
def _loudest_sensor(measurements: Records) -> int:
    """The group whose innovation is largest, or 0 if the arm has one sensor."""
    loudest = min(1, len(measurements) - 1)
    for sensor in range(2, len(measurements)):
        if abs(measurements[sensor].innovation_v) > abs(measurements[loudest].innovation_v):
            loudest = sensor
    return loudest


@kernel
def _calls_for_a_look(
    watch: Record, evidence: Floats, seen: Record, innovation_v: float, variance: float
) -> bool:
    """A long arm's noise nearly always fits one of its hypotheses, so it takes an outlier."""
    if innovation_v**2 > const.TELLING_DEVIATIONS**2 * variance:
        watch.look_until = seen.now + const.LOOK_AFTER_OUTLIER_SAMPLES
    if seen.now < watch.look_until or is_suspected(watch):
        return True
    if watch.suspicion:
        watch.suspicion = watch.outliers = evidence[:] = 0.0
    return False


@kernel
def _decide(
    tuning: Record,
    watch: Record,
    evidence: Floats,
    modules: Records,
    elapsed: float,
    in_doubt: bool,
) -> None:
    """Take up the hypothesis that has been refuted least, once its rivals have been more so."""
    refuted, best, chosen = evidence[REFUTED], -1, 0
    for j in range(len(modules)):
        for condition in range(CONDITIONS):
            scores = evidence[SCORE, j, condition] >= const.NAMED_SCORE
            if scores and (best < 0 or refuted[j, condition] < refuted[best, chosen]):
                best, chosen = j, condition
    # A sensor or a model that is simply wrong leaves outliers that no one fault explains.
    if evidence[MISSED, best, chosen] + 0.5 > const.MOST_MISSED_SHARE * watch.outliers:
        watch.likely_for = 0
        return
    watch.likely_for += elapsed if watch.likely_for else 1
    module_lead = condition_lead = math.inf
    for j in range(len(modules)):
        for condition in range(CONDITIONS):
            lead = refuted[j, condition] - refuted[best, chosen]
            if not _may_follow(modules[j].fault, condition):
                continue
            if j != best:
                module_lead = min(module_lead, lead)
            elif condition != chosen:
                condition_lead = min(condition_lead, lead)
    # Neighbours' gates may differ in one sample a cycle, so in the end one reading must decide.
    waited = watch.likely_for / tuning.fault_memory
    is_further = watch.failed > 0 and chosen != SwitchFault.NONE.value
    if (in_doubt or is_further) and waited < 1:
        return
    needed = max(const.CLEAR_LEAD * (1 - waited), 0.5)
    if module_lead >= needed and (condition_lead >= needed or waited >= 1):
        either = condition_lead < needed and chosen in (
            SwitchFault.SHORTED.value,
            SwitchFault.UPPER_OPEN.value,
        )
        if condition_lead >= needed or either:
            _set_condition(watch, evidence, modules, best, chosen)
        if either:
            modules[best].named = SwitchFault.SHORTED_OR_UPPER_OPEN.value


@kernel
def _set_condition(
    watch: Record, evidence: Floats, modules: Records, j: int, condition: int
) -> None:
    watch.failed += int(condition > 0) - int(modules[j].fault > 0)
    modules[j].fault = modules[j].named = condition
    modules[j].exposed = condition == SwitchFault.LOWER_OPEN.value
    modules[j].spared_for, watch.changed = 0, j + 1
    modules[j - 1].held = j > 0 and condition == SwitchFault.LOWER_OPEN.value
    watch.surplus_v = watch.suspicion = watch.outliers = watch.likely_for = evidence[:] = 0.0


@kernel
def withdraw(watch: Record, evidence: Floats, modules: Records) -> None:
    """For when the whole arm fits so badly that no one module can be blamed."""
    for j in range(len(modules) if watch.failed or watch.suspicion else 0):
        _set_condition(watch, evidence, modules, j, SwitchFault.NONE.value)


@kernel
def pay_for_delay(watch: Record, modules: Records, x: Floats, P: Covariance) -> None:
    """Until its fault was named, a module's charge was counted as if it were sound."""
    j, watch.changed = int(watch.changed) - 1, 0
    counted_v = x[j] - modules[j].unsuspected_v
    covariance.add_own(P, j, counted_v**2)
    x[j] -= counted_v * (modules[j].fault == SwitchFault.SHORTED.value)


@kernel
def is_floating(modules: Records) -> bool:
    """Whether a clamp takes a failed module's whole current, so that no switch ties it."""
    floating = False
    for j in range(len(modules)):
        floating |= modules[j].held > 0 and modules[j].clamp_a > 0
    return floating


@kernel
def is_suspected(watch: Record) -> bool:
    """Whether a fault may be under way that the model does not yet have."""
    return bool(watch.suspicion >= const.SUSPECTED_SCORE)
