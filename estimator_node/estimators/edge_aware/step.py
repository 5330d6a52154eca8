"""The filter's cycle, once for each sample: place the edges, predict, correct, judge, report."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.adaptation import changes, charging, dormant, restarting
from estimator_node.estimators.edge_aware.correcting import correct
from estimator_node.estimators.edge_aware.diagnosis import pull, switch_faults, symptoms, trust
from estimator_node.estimators.edge_aware.inputs import blocking, screening
from estimator_node.estimators.edge_aware.inputs.current import (
    sign_is_sure,
    take_current,
    widen_range,
)
from estimator_node.estimators.edge_aware.kalman import covariance, steps
from estimator_node.estimators.edge_aware.kalman.guesses import lasting
from estimator_node.estimators.edge_aware.memory import (
    WAITING_CURRENT,
    WAITING_REFERENCE,
    WAITING_VOLTAGE,
    FilterConstants,
    FilterScratch,
    FilterState,
)
from estimator_node.estimators.edge_aware.model import measurement
from estimator_node.estimators.edge_aware.model.circuit import integrate
from estimator_node.estimators.edge_aware.model.circuit_by_clamp import integrate_by_clamp
from estimator_node.estimators.edge_aware.model.clamps import soften_clamps
from estimator_node.estimators.edge_aware.model.transition import linearise
from estimator_node.estimators.edge_aware.modulator import carrier, polarity, reference, switching
from estimator_node.estimators.edge_aware.modulator.edges import find_phase_shifted
from estimator_node.estimators.edge_aware.modulator.sorted_edges import find_sorted
from estimator_node.estimators.edge_aware.output.reporting import (
    FilterOutputs,
    read_covariance,
    report,
)
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.estimators.edge_aware.setup.states import (
    CURRENT_LAG,
    CURRENT_OFFSET,
    INDEX_ERROR,
    LEVEL_ERROR,
    PROCESS_NOISE,
    VARIANCE,
    Gates,
)
from estimator_node.kernels import Record, Records, kernel


class FilterInputs(NamedTuple):
    """A block's samples, as in `ArmSamples`. An absent signal is an empty array."""

    v_arm: Floats
    v_group: Floats
    i_arm: Floats
    gates: NDArray[np.int8]
    levels: Floats
    duty: Floats
    reference: Floats
    signed_offset: Floats
    level_adjustment: Floats


@kernel
def run_filter(
    constants: FilterConstants,
    state: FilterState,
    scratch: FilterScratch,
    signals: FilterInputs,
    results: FilterOutputs,
) -> None:
    """Fill one row of `results` for each sample."""
    tuning, voltage, count = constants.tuning[0], state.voltage[0], len(state.modules)
    for k in range(len(signals.v_arm)):
        gates, now = signals.gates[k], int(state.measurement[0].now)
        inserted, lost, missing = _count_gates(gates)
        column = signals.reference[k] if len(signals.reference) else math.nan
        column = _waited(state.waiting[WAITING_REFERENCE], now, column, tuning.reference_wait)
        i_arm = _waited(state.waiting[WAITING_CURRENT], now, signals.i_arm[k], tuning.current_wait)
        v_arm, live = _read_voltage(tuning, state, signals, k, missing <= 1)

        _follow_modulator(constants, state, signals, k, column, -1 if missing else inserted)
        idle = inserted == 0 and missing < count
        _follow_current(tuning, state, i_arm, idle)
        shows_modules = _follow_blocking(tuning, state, idle, v_arm if live else math.nan)
        toggles = _switch(tuning, state, scratch, gates, signals.duty[k])
        due = tuning.every == 1 or now % int(tuning.every) == 0
        pull.note_corrections(tuning, state.trust[0], state.modules, state.x)
        _predict(constants, state, scratch.toggles[:toggles], live, due)
        pull.note_prediction(state.modules, state.x)

        # A sensor goes on following edges that were lost.
        voltage.known_for = voltage.known_for + 1 if missing <= 1 else 0
        voltage.unknown_for = 0 if missing <= 1 else voltage.unknown_for + 1
        settled = voltage.known_for > math.ceil(
            tuning.voltage_delay + tuning.settling + tuning.dead_share
        )
        if due and live and settled and shows_modules:
            results.innovation_v[k] = correct(constants, state, scratch, v_arm, lost)
        # At first a long arm's blocks are short, since P then changes quickly.
        block_samples = min(tuning.block, 1 + now // const.SAMPLES_PER_BLOCK_SAMPLE)
        steps.end_sample(state.x, state.P, state.F, constants.prior[PROCESS_NOISE], block_samples)
        if due and steps.is_up_to_date(state.P):
            _adapt(constants, state, scratch.PH)
        results.doubt[k] = _judge(tuning, state)
        report(tuning, state, results, k)


@kernel
def _count_gates(gates: Gates) -> tuple[float, int, int]:
    """How many are on; the last that is lost, or −1; and how many are lost."""
    inserted, lost, missing = 0.0, -1, 0
    for j in range(len(gates)):
        if gates[j] < 0:
            lost, missing = j, missing + 1
        else:
            inserted += gates[j]
    return inserted, lost, missing


@kernel
def _read_voltage(
    tuning: Record, state: FilterState, signals: FilterInputs, k: int, has_gates: bool
) -> tuple[float, bool]:
    """The arm's voltage, and whether it can be used."""
    now, grouped = int(state.measurement[0].now), len(state.voltage) > 1
    total_v, live = 0.0, has_gates
    for sensor in range(int(grouped), len(state.voltage)):
        seen = state.measurement[sensor]
        reading_v = signals.v_group[k, sensor - 1] if grouped else signals.v_arm[k]
        ring = state.waiting[WAITING_VOLTAGE + sensor]
        reading_v = _waited(ring, now, reading_v, tuning.voltage_wait)
        if has_gates:
            inserted, _, _ = _count_gates(signals.gates[k, int(seen.first) : int(seen.end)])
            live &= screening.is_live(tuning, state.voltage[sensor], inserted, reading_v)
        total_v += reading_v
    return total_v * tuning.per_voltage_gain, live


@kernel
def _waited(ring: Floats, now: int, reading: float, wait: float) -> float:
    """Keep a reading, and return the one from `wait` samples ago."""
    if wait == 0:
        return reading
    ring[now % len(ring)], whole = reading, int(wait)
    newer, older = ring[(now - whole) % len(ring)], ring[(now - whole - 1) % len(ring)]
    return float(newer if wait == whole else newer + (wait - whole) * (older - newer))


@kernel
def _follow_modulator(
    constants: FilterConstants,
    state: FilterState,
    signals: FilterInputs,
    k: int,
    column: float,
    inserted: float,
) -> None:
    tuning, modulator, comparators = constants.tuning[0], state.modulator[0], state.comparators
    levels, net = signals.levels[k], inserted
    if tuning.full_bridges:
        net = polarity.net_level(signals.gates[k], levels)
    if tuning.phase_shifted:
        level = signals.level_adjustment[k] if len(signals.level_adjustment) else math.nan
        offsets, measured_a = signals.signed_offset[k], state.current[0].measured_a
        reference.take_commands(tuning, modulator, comparators, offsets, level, measured_a, state.x)
    for j in range(len(comparators)):
        by_rank = -1.0 if inserted < 0 else 1.0 * (j < inserted)
        comparators[j].wanted = signals.gates[k, j] if tuning.phase_shifted else by_rank
    if tuning.turns_per_sample == 0 and inserted >= 0:  # held gates are their own reference
        column = net / len(comparators)
    carrier.advance(tuning, modulator)
    reference.take_reference(tuning, modulator, column)
    if tuning.latches and tuning.turns_per_sample:
        reference.latch(tuning, modulator, comparators)
    if tuning.full_bridges:
        polarity.take_polarities(
            tuning, modulator, comparators, state.modules, levels, signals.duty[k], net
        )
    if tuning.turns_per_sample == 0:
        return
    if inserted > 0:
        modulator.stopped = 0
    elif inserted == 0 and not modulator.stopped:
        wanted = carrier.wants_a_module(tuning, modulator, comparators)
        modulator.stopped = wanted or state.blocking[0].blocked > 0
    if inserted >= 0 and not modulator.stopped:
        carrier.observe(tuning, modulator, comparators)
    if modulator.surprised:
        modulator.surprised = 0
        for r in range(3 * len(comparators) + INDEX_ERROR, 3 * len(comparators) + LEVEL_ERROR + 1):
            lost = constants.prior[VARIANCE, r] - covariance.variance(state.P, r)
            covariance.add_own(state.P, r, max(lost, 0.0))


@kernel
def _follow_current(tuning: Record, state: FilterState, i_arm: float, idle: bool) -> None:
    current, arm = state.current[0], 3 * len(state.modules)
    current.offset_variance = covariance.variance(state.P, arm + CURRENT_OFFSET)
    offset_a, lag = state.x[arm + CURRENT_OFFSET], tuning.current_lag + state.x[arm + CURRENT_LAG]
    take_current(tuning, current, i_arm, idle, state.blocking[0].blocked > 0, offset_a, lag)
    covariance.add_own(state.P, arm + CURRENT_OFFSET, widen_range(current))


@kernel
def _follow_blocking(tuning: Record, state: FilterState, idle: bool, v_arm: float) -> bool:
    """Whether the arm's voltage, which is NaN if it cannot be used, shows its modules'."""
    arm, current, count = state.blocking[0], state.current[0], len(state.modules)
    if not (idle or arm.idle_for):
        return True
    sum_v = least_v = 0.0
    for j in range(count):
        sum_v += state.x[j]
        least_v += max(state.x[j] - 3 * math.sqrt(state.modules[j].variance), 0.0)
    noise_v = const.GATE_DEVIATIONS * math.sqrt(state.voltage[0].variance)
    noise_v += 2 * count * tuning.junction_v
    reverse = v_arm < 0 if math.isfinite(v_arm) else current.end_a < 0
    arm.direction = -1.0 if tuning.full_bridges and reverse else 1.0
    v_arm, charging_a = arm.direction * v_arm, arm.direction * (current.start_a + current.end_a) / 2
    was_blocked = arm.blocked > 0
    blocking.notice(tuning, arm, idle, v_arm - noise_v, sum_v)
    if not arm.blocked:
        # Until it is sure that the modules are bypassed, the current may be charging them.
        arm.uncounted_coulomb += idle * max(charging_a, 0.0) * tuning.period_s
        unsure = arm.idle_for > 0 and not v_arm < noise_v + sum_v / count
        if unsure and charging_a > 0:
            chance = min(arm.idle_for / tuning.quarter_cycle, 1.0)
            step_v = chance * charging_a * tuning.period_s * tuning.per_farad
            covariance.add_shared(state.P, 0, count, lasting(tuning, step_v**2, arm.idle_for))
        # With no current to tie it, an arm that has long been idle may show any small voltage.
        floats = arm.idle_for > tuning.quarter_cycle and not sign_is_sure(current, current.end_a)
        return not (arm.open_for > 0 or floats)
    if arm.idle_for > 2 * tuning.quarter_cycle:  # inverted gates seem blocked for less
        trust.forget_misfit(state.trust[0])
    may_conduct = not v_arm + noise_v < const.WHOLE_ARM_SHARE * least_v
    blocking.keep_charging_current(tuning, arm, current, may_conduct)
    if not was_blocked:  # since some time in the first idle interval
        for j in range(count):
            state.x[j] += arm.uncounted_coulomb * state.modules[j].per_farad
        step_v = max(charging_a, 0.0) * tuning.period_s * tuning.per_farad
        covariance.add_shared(state.P, 0, count, (arm.idle_for * step_v / 2) ** 2)
    charges = current.start_a != 0 and current.end_a != 0 and not arm.freewheels
    return bool(charges or v_arm - noise_v > sum_v)


@kernel
def _switch(
    tuning: Record, state: FilterState, scratch: FilterScratch, gates: Gates, duty: Floats
) -> int:
    """List the interval's toggles, and count them."""
    modulator, current, modules = state.modulator[0], state.current[0], state.modules
    comparators, edges, toggles, total = state.comparators, scratch.edges, scratch.toggles, 0
    if state.blocking[0].blocked:
        switching.block_all(modules, state.blocking[0].direction, state.blocking[0].freewheels > 0)
        modulator.shared_duty_variance = modulator.guessed = 0.0
    else:
        if modulator.stopped and len(duty) == 0:
            switching.stop_all(modules, edges)
            modulator.shared_duty_variance = modulator.guessed = 0.0
        elif tuning.phase_shifted:
            find_phase_shifted(tuning, modulator, comparators, modules, gates, duty, edges)
        else:
            arm_a = (current.start_a + current.end_a) / 2
            find_sorted(
                tuning, modulator, comparators, modules, state.x, gates, duty, arm_a, edges, toggles
            )
        if tuning.full_bridges:
            polarity.add_reversals(tuning, modules, duty, edges)
        total = switching.find_toggles(tuning, current, modules, edges, toggles)
        if not tuning.block:
            switching.sort_toggles(toggles[:total])
    measurement.remember(tuning, state.measurement[0], modules, toggles[:total], state.recent)
    return total


@kernel
def _predict(
    constants: FilterConstants,
    state: FilterState,
    toggles: Records,
    live: bool,
    due: bool,
) -> None:
    tuning, x, P, modules = constants.tuning[0], state.x, state.P, state.modules
    count, current = len(modules), state.current[0]
    blind_for = max(current.missing, state.voltage[0].unknown_for)
    if not live and blind_for * tuning.cycles_per_sample > const.COASTING_CYCLES:
        # The voltages are held, and could by now be anywhere in their ripple.
        for j in range(count):
            modules[j].inserted, modules[j].due = modules[j].gate * modules[j].polarity, math.inf
            modules[j].extra_coulomb = 0.0
        if steps.is_up_to_date(P):
            restarting.forget_voltages(tuning, P, constants.prior)
        return
    if tuning.block:
        integrate_by_clamp(tuning, current, modules, x, toggles)
    else:
        integrate(tuning, current, modules, x, toggles)
    soften_clamps(modules, x)
    linearise(tuning, current, modules, state.modulator[0].shared_duty_variance, state.F)
    if due:
        steps.propagate(P, state.F, constants.prior[PROCESS_NOISE], tuning.every)


@kernel
def _adapt(constants: FilterConstants, state: FilterState, PH: Floats) -> None:
    """Reopen, close or forget parameters. For this, x and P must be of the same instant."""
    tuning, x, P = constants.tuning[0], state.x, state.P
    noticed, sleepers, now = state.changes[0], state.dormant[0], state.measurement[0].now
    if state.switch_watch[0].changed:
        switch_faults.pay_for_delay(state.switch_watch[0], state.modules, x, P)
        trust.forget_misfit(state.trust[0])
    while noticed.accepted >= noticed.next_closing:
        changes.close_least_suspect(tuning, noticed, x, P, state.former, PH)
    if tuning.block and noticed.next_closing < math.inf:
        changes.bound_gained_capacitances(x, len(state.modules))
    if now >= sleepers.next_check:
        sleepers.next_check += tuning.waking_every
        dormant.wake_if_needed(tuning, sleepers, x, P, constants.prior[VARIANCE], PH)
    if charging.has_moved(tuning, state.charging[0], x, now):
        restarting.forget_parameters(tuning, x, P, constants.prior)
        for j in range(len(state.modules)):
            covariance.add_own(P, j, (const.MODEL_ERROR_SHARE * tuning.rated_v) ** 2)
        changes.begin_again(tuning, noticed, state.former)
        dormant.put_to_sleep(sleepers)
        state.trust[0].unlearnt = 1.0
    if not restarting.keep_physical(
        tuning, state.modules, x, P, constants.prior, state.trust[0].clamp_a
    ):
        dormant.put_to_sleep(sleepers)
        trust.note_restart(tuning, state.trust[0])
    read_covariance(tuning, state)


@kernel
def _judge(tuning: Record, state: FilterState) -> int:
    verdict, current, watch, modules = (
        state.trust[0],
        state.current[0],
        state.switch_watch[0],
        state.modules,
    )
    trust.note_interval(tuning, verdict, current, modules)
    symptoms.find_symptoms(
        tuning, verdict, state.modulator[0], state.voltage[0], current, watch, modules, state.x
    )
    widest_variance = 0.0
    for j in range(len(modules)):
        widest_variance = max(widest_variance, modules[j].variance)
    return trust.judge(tuning, verdict, watch, widest_variance)
