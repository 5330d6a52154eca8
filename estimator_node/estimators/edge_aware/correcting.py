"""Take one sample's voltages, and all that their innovation says of faults and of the sensor.

With a sensor for each group of modules, their sum is judged as one sensor's reading would be. If
it passes, each group's reading corrects the state. On a long arm each also tells of its own faults.
"""

import math

import numpy as np

from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.adaptation import changes, voltage_steps
from estimator_node.estimators.edge_aware.diagnosis import switch_faults, trust
from estimator_node.estimators.edge_aware.inputs import screening
from estimator_node.estimators.edge_aware.inputs.current import sign_is_sure
from estimator_node.estimators.edge_aware.kalman import steps
from estimator_node.estimators.edge_aware.kalman.guesses import lasting
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation
from estimator_node.estimators.edge_aware.memory import FilterConstants, FilterScratch, FilterState
from estimator_node.estimators.edge_aware.model import measurement
from estimator_node.estimators.edge_aware.modulator.switching import least_level, most_level
from estimator_node.estimators.edge_aware.output import visibility
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, kernel


@kernel
def correct(
    constants: FilterConstants,
    state: FilterState,
    scratch: FilterScratch,
    v_arm: float,
    lost: int,
) -> float:
    """Return the innovation. On a long arm the readings only join the block.

    `lost` is the module whose gate is lost, or −1.
    """
    tuning, x, P, modules = constants.tuning[0], state.x, state.P, state.modules
    seen, voltage, current = state.measurement[0], state.voltage[0], state.current[0]
    watch = state.switch_watch[0]
    if watch.failed and switch_faults.is_floating(modules):
        return math.nan
    measurement.weigh_modules(
        tuning, state.measurement, modules, x, state.recent, constants.response
    )
    innovation_v = v_arm - measurement.expected_voltage(
        tuning, seen, current, modules, x, scratch.H
    )
    if _settle_open_levels(tuning, state, lost, innovation_v):
        innovation_v = v_arm - measurement.expected_voltage(
            tuning, seen, current, modules, x, scratch.H
        )
    HPH = steps.project(P, scratch.H, scratch.PH)
    variance = HPH + screening.noise_variance(tuning, voltage, seen, current, modules, x, HPH)
    for sensor in range(1, len(state.measurement) if tuning.block else 0):
        own_v = _group_innovation(tuning, state, sensor, scratch.H)
        state.measurement[sensor].innovation_v = own_v
    voltage.unsigned_for = (voltage.unsigned_for + 1) * seen.unsigned
    if state.trust[0].implausible:
        switch_faults.withdraw(watch, state.switch_evidence, modules)
    if watch.failed and not sign_is_sure(current, seen.seen_a):
        return math.nan  # an open switch holds the current at zero, with any voltage across it
    if lost < 0:
        _look_for_failed_switches(tuning, state, innovation_v, variance)
    switching = state.blocking[0].idle_for <= tuning.toggle_memory
    accepted = screening.accept(tuning, voltage, seen, innovation_v, variance, HPH, switching)
    whole = not accepted and screening.is_whole_modules(innovation_v, variance, seen.mean_v)
    _learn_edges(tuning, state, innovation_v, variance, accepted, whole)
    trust.note_reading(tuning, state.trust[0], voltage, seen, innovation_v, accepted)
    visibility.note_gates(tuning, state)

    # The same reading again is no more evidence, nor is one that a switch or blocking may explain.
    telling = v_arm != voltage.last_used_v and not state.blocking[0].idle_for
    telling &= not switch_faults.is_suspected(watch)
    voltage.last_used_v = v_arm
    # Past its range the current may be any size. And whatever the current, a blocked arm shows no
    # more than its modules hold.
    holds_more = state.blocking[0].blocked > 0 and innovation_v * seen.inserted > 0
    if holds_more or ((telling or current.clipped > 0) and not seen.unsigned):
        voltage_steps.note_level(tuning, state.steps[0], P, seen, innovation_v)
    if accepted:
        _take_reading(tuning, state, scratch, innovation_v, variance, HPH)
    elif telling and lost < 0 and not whole:
        _take_outlier(tuning, state, scratch, innovation_v, variance, HPH)
    return innovation_v


@kernel
def _look_for_failed_switches(
    tuning: Record, state: FilterState, innovation_v: float, variance: float
) -> None:
    watch, blocking, verdict = state.switch_watch[0], state.blocking[0], state.trust[0]
    may_be_blocked = blocking.blocked > 0 or blocking.idle_for > tuning.fault_memory / 4
    # A suspicion stops the edges' noise from being learnt, so that must come first.
    is_first = verdict.readings < const.READINGS_BEFORE_FAULTS
    if may_be_blocked or verdict.implausible > 0 or is_first:
        return
    in_doubt = verdict.amiss_for > tuning.fault_memory and not watch.failed
    switch_faults.weigh_reading(
        tuning, watch, state.switch_evidence, state.current[0], state.modules, state.x,
        state.measurement, innovation_v, variance, in_doubt,
    )  # fmt: skip


@kernel
def _learn_edges(
    tuning: Record,
    state: FilterState,
    innovation_v: float,
    variance: float,
    accepted: bool,
    whole: bool,
) -> None:
    """A rare outlier is put down only to the nearest edges, since it costs nothing as it is.

    One of `whole` modules teaches nothing: the gate catches the next one just as well.
    """
    watch, bins = state.switch_watch[0], 0 if whole else const.NEAR_BINS
    if switch_faults.is_suspected(watch) or watch.failed > 0:
        return
    if accepted or state.trust[0].rejected > const.REJECTED_SHARE:
        bins = const.AGE_BINS
    screening.learn_edges(
        tuning, state.voltage[0], state.measurement[0], innovation_v, variance, bins
    )


@kernel
def _take_reading(
    tuning: Record,
    state: FilterState,
    scratch: FilterScratch,
    innovation_v: float,
    variance: float,
    HPH: float,
) -> None:
    seen, voltage = state.measurement[0], state.voltage[0]
    voltage_steps.note_reading(tuning, state.steps[0], state.modules, voltage.variance / variance)
    variance += screening.lasting_variance(tuning, voltage, seen)
    if tuning.settling > 0 and state.modulator[0].margin_variance > const.SETTLED_MARGIN**2:
        variance += tuning.recurrence * seen.blur_variance * tuning.rated_v**2  # edges err alike
    trust.note_edge_slope(tuning, state.trust[0], seen.per_lag_v, voltage.variance / variance)
    _use_readings(tuning, state, scratch, innovation_v, HPH, variance - HPH)
    _look_for_changes(tuning, state, scratch, innovation_v, variance, HPH)


@kernel
def _take_outlier(
    tuning: Record,
    state: FilterState,
    scratch: FilterScratch,
    innovation_v: float,
    variance: float,
    HPH: float,
) -> None:
    """It moves no estimate, but may be the sign of a step or of a changed module."""
    seen, voltage = state.measurement[0], state.voltage[0]
    worth = voltage.variance / (voltage.variance + seen.edge_variance)
    voltage_steps.note_outlier(
        tuning, state.steps[0], state.modules, state.P, seen, innovation_v, worth
    )
    at_gate_v = math.copysign(const.GATE_DEVIATIONS * math.sqrt(variance), innovation_v)
    variance += screening.lasting_variance(tuning, voltage, seen)
    _look_for_changes(tuning, state, scratch, at_gate_v, variance, HPH)


@kernel
def _look_for_changes(
    tuning: Record,
    state: FilterState,
    scratch: FilterScratch,
    innovation_v: float,
    variance: float,
    HPH: float,
) -> None:
    """Not while the signals themselves are in doubt, since any bias may then be theirs."""
    x, noticed = state.x, state.changes[0]
    if state.current[0].missing > tuning.quarter_cycle or state.trust[0].named in (
        Doubt.SWITCH.value,
        Doubt.MODULATOR.value,
        Doubt.SENSOR_TIMING.value,
    ):
        return
    if tuning.block and state.switch_watch[0].likely_for:
        return  # until a long arm names the switch, open parameters would absorb its signs
    model_error_v = trust.junction_error_v(tuning, state.trust[0], x)
    state_variance = lasting(tuning, HPH, steps.uncorrected_for(state.P))
    variance += state_variance - HPH
    # Among hundreds of modules, one shows far sooner to its own sensor than in the sum of all.
    by_group = tuning.block > 0 and len(state.measurement) > 1
    sensors = state.measurement[int(by_group) : len(state.measurement) if by_group else 1]
    voltage, current, inserted = state.voltage[0], state.current[0], state.measurement[0].inserted
    for sensor in range(len(sensors) if by_group else 0):
        # One group may hold all the recent edges, and most of the inserted modules.
        seen = sensors[sensor]
        own = screening.noise_variance(tuning, voltage, seen, current, state.modules, x, HPH)
        own += screening.lasting_variance(tuning, voltage, seen)
        own += state_variance * abs(seen.inserted) / max(abs(inserted), 1.0)
        seen.variance = max(own, seen.noise_share * variance)
    if changes.innovations_are_biased(
        tuning, noticed, current, state.modules, x, state.biases, scratch.PH, innovation_v,
        variance, model_error_v, sensors,
    ):  # fmt: skip
        changes.reopen(tuning, noticed, x, state.P, state.former)


@kernel
def _take_likeliest_level(
    module: Record, least: float, most: float, innovation_v: float, module_v: float
) -> bool:
    """The arm's voltage shows which of these levels a module has. Return whether it is another."""
    level = min(max(module.inserted + np.rint(innovation_v / max(module_v, 1e-9)), least), most)
    if level == module.inserted:
        return False
    module.inserted = module.weight = level
    module.due = math.inf
    return True


@kernel
def _settle_open_levels(tuning: Record, state: FilterState, lost: int, innovation_v: float) -> bool:
    """Mend the first module whose gate is lost, or whose fault leaves its level open."""
    modules, charging = state.modules, state.current[0].end_a > 0
    if lost >= 0:
        module = modules[lost]
        moved = _take_likeliest_level(
            module, -tuning.full_bridges, 1.0, innovation_v, state.x[lost]
        )
        if moved:
            module.gate, module.polarity = abs(module.inserted), module.inserted or module.polarity
        return moved
    for j in range(len(modules) if tuning.full_bridges and state.switch_watch[0].failed else 0):
        module = modules[j]
        least = least_level(tuning, module.fault, 0.0, charging)
        most = most_level(module.fault, 0.0, charging)
        if least < most and not module.gate:
            moved = _take_likeliest_level(module, least, most, innovation_v, state.x[j])
            module.exposed = abs(module.inserted)
            if moved:
                return True
    return False


@kernel
def _group_innovation(tuning: Record, state: FilterState, sensor: int, H: Observation) -> float:
    """It fills in H."""
    seen, current = state.measurement[sensor], state.current[0]
    expected_v = measurement.expected_voltage(tuning, seen, current, state.modules, state.x, H)
    return float(state.voltage[sensor].last_v * tuning.per_voltage_gain - expected_v)


@kernel
def _use_readings(
    tuning: Record,
    state: FilterState,
    scratch: FilterScratch,
    innovation_v: float,
    HPH: float,
    noise: float,
) -> None:
    """`innovation_v`, `HPH` and the variance `noise` are the whole arm's."""
    x, P, modules, current = state.x, state.P, state.modules, state.current[0]
    voltage, grouped, H, PH = state.voltage[0], len(state.measurement) > 1, scratch.H, scratch.PH
    for sensor in range(int(grouped), len(state.measurement)):
        seen = state.measurement[sensor]
        if grouped:
            innovation_v = _group_innovation(tuning, state, sensor, H)
            if not tuning.block:
                HPH = steps.project(P, H, PH)
            noise = screening.noise_variance(tuning, voltage, seen, current, modules, x, HPH)
            noise += screening.lasting_variance(tuning, voltage, seen)
        # No gate catches an outlier where P is wide, so no reading may decide alone: one that
        # moves the estimate far leaves about as much doubt, for the next ones to settle.
        noise = max(noise, min(HPH, innovation_v**2))
        steps.correct(x, P, state.F, sensor - int(grouped), H, PH, innovation_v, HPH, noise)
