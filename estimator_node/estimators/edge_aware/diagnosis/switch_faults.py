"""Find a module whose switch has failed, from innovations of a whole module's voltage.

Each fault of each module predicts the innovation: −V while a shorted module's gate is on, the
same under a negative current if its upper switch is open, and +V while its gate is off under a
positive current if its lower switch is open. Each prediction keeps a score: the log of how much
likelier it makes the samples than a healthy arm does, never below zero.
"""

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import SwitchFault
from estimator_node.estimators.edge_aware.inputs.current import reading_is_signed
from estimator_node.estimators.edge_aware.modulator.switching import conducts
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel, record_type

KINDS = 3
"""Column k of the scores is for the `SwitchFault` k + 1."""

SWITCH_WATCH = record_type(
    "suspected",  # the best score
    "too_high",  # samples that were so by half a module, away from any edge
    "too_low",
    "module",  # the failed one, counted from 1, or 0
    "found_for",  # samples
    "named",  # the fault, once its kind is clear
)


@kernel
def score_faults(
    tuning: Record,
    watch: Record,
    current: Record,
    modules: Records,
    x: Floats,
    scores: Floats,
    measurement: Record,
    innovation_v: float,
    variance: float,
) -> None:
    """Take one sample, and keep the failed module's `fault` up to date."""
    variance += (const.FAULT_MODEL_ERROR * tuning.rated_v) ** 2
    if not (watch.suspected or watch.module) and innovation_v**2 < variance:
        return  # nothing is wrong, and no score has anything to lose
    if not watch.suspected:
        watch.too_high, watch.too_low = (
            const.SIDES_FADE * watch.too_high,
            const.SIDES_FADE * watch.too_low,
        )
    clear = tuning.block > 0 or not measurement.near_an_edge  # a long arm is always near some edge
    if clear and not watch.module and abs(innovation_v) > tuning.rated_v / 2:
        watch.too_high += innovation_v > 0
        watch.too_low += innovation_v < 0
    seen_a = measurement.seen_a
    refuted = const.REFUTED_NEAR_AN_EDGE_COST if measurement.near_an_edge else const.REFUTED_COST
    if tuning.block and measurement.near_an_edge:
        refuted = const.REFUTED_ON_A_LONG_ARM_COST
    charging, sure, failed = (
        seen_a > 0,
        reading_is_signed(tuning, current, seen_a),
        int(watch.module) - 1,
    )
    if failed >= 0:  # back to what a healthy arm would have left
        innovation_v += (modules[failed].weight - modules[failed].gate) * x[failed]
    healthy_gain, best = _gain(innovation_v, variance, 0.0, 0.0, refuted), 0.0
    for j in range(len(modules)):
        module = modules[j]
        weight = module.gate if j == failed else module.weight
        for kind in range(KINDS if x[j] > const.LEAST_TELLING_VOLTAGE * tuning.rated_v else 0):
            # With no current, an open switch leaves any voltage between those of both signs.
            least = conducts(kind + 1.0, weight, charging and sure) - weight
            most = conducts(kind + 1.0, weight, charging or not sure) - weight
            if least or most:
                gain = _gain(innovation_v, variance, least * x[j], most * x[j], refuted)
                gain = max(gain - const.VAGUE_PREDICTION_COST * (most - least), -refuted)
            else:
                gain = healthy_gain
            scores[j, kind] = score = max(scores[j, kind] + gain, 0.0)
            best = max(best, score)
    watch.suspected = best
    if best >= const.NAMED_SCORE or watch.module:
        _decide(tuning, watch, modules, scores)


@kernel
def _gain(
    innovation_v: float, variance: float, least_v: float, most_v: float, refuted: float
) -> float:
    """What one sample adds to the score of a fault that predicts an innovation in this range."""
    left_v = innovation_v - min(max(innovation_v, least_v), most_v)
    if left_v**2 > const.REFUTING_DEVIATIONS**2 * variance:
        return -refuted
    return min((innovation_v**2 - left_v**2) / (2 * variance), 1.0)


@kernel
def _decide(tuning: Record, watch: Record, modules: Records, scores: Floats) -> None:
    best, kind = 0, 0
    for j in range(len(modules)):
        for each in range(KINDS):
            if scores[j, each] > scores[best, kind]:
                best, kind = j, each
    score, other_module, other_kind = scores[best, kind], 0.0, 0.0
    for j in range(len(modules)):
        for each in range(KINDS):
            if j != best:
                other_module = max(other_module, scores[j, each])
            elif each != kind:
                other_kind = max(other_kind, scores[j, each])
    if score > const.MOST_SCORE:  # all give way together, so that the leader keeps its lead
        for j in range(len(modules)):
            for each in range(KINDS):
                scores[j, each] = max(scores[j, each] - (score - const.MOST_SCORE), 0.0)
    failed = int(watch.module) - 1
    if failed < 0 and is_likely(watch) and score - other_module >= const.MODULE_LEAD_SCORE:
        watch.module, watch.found_for, failed = best + 1, 0, best
    if failed < 0:
        return
    if max(scores[failed, 0], scores[failed, 1], scores[failed, 2]) == 0:  # it works again
        modules[failed].fault = modules[failed - 1].held = watch.module = watch.named = 0
    elif best == failed:
        watch.found_for += 1
        modules[failed].fault = kind + 1
        modules[failed - 1].held = failed > 0 and kind + 1 == SwitchFault.LOWER_OPEN.value
        waited = watch.found_for * tuning.cycles_per_sample > const.CYCLES_TO_TELL_KINDS
        if not watch.named and (waited or score - other_kind >= const.KIND_LEAD_SCORE):
            watch.named = kind + 1


@kernel
def withdraw(watch: Record, modules: Records, scores: Floats) -> None:
    """For when the whole arm fits so badly that no one module can be blamed."""
    watch.suspected = watch.module = watch.named = 0
    for j in range(len(modules)):
        modules[j].fault = modules[j].held = 0
        for kind in range(KINDS):
            scores[j, kind] = 0.0


@kernel
def is_floating(watch: Record, modules: Records) -> bool:
    """Whether the clamp takes the failed module's whole current, so that no switch ties it."""
    failed = int(watch.module) - 1
    return bool(failed > 0 and modules[failed - 1].held and modules[failed - 1].clamp_a > 0)


@kernel
def is_suspected(watch: Record) -> bool:
    """Whether a fault may be under way that the filter does not yet allow for."""
    return bool(watch.suspected >= const.SUSPECTED_SCORE and not watch.module)


@kernel
def is_likely(watch: Record) -> bool:
    """Whether some switch has failed, though the samples may not yet tell whose."""
    # A fault errs to one side, and a sensor that is late to both.
    one_sided = min(watch.too_high, watch.too_low) < const.OTHER_SIDE_SHARE * max(
        watch.too_high, watch.too_low
    )
    return bool(watch.suspected >= const.NAMED_SCORE and one_sided)
