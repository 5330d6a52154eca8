"""The kernel that judges one arm, sample by sample. docs/protection.md gives the rules."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.diagnosis import Doubt, SwitchFault
from estimator_node.kernels import Count, Record, Records, kernel, record_type
from estimator_node.protection.latch import ARM_KINDS, MODULE_KINDS, judge, judge_signal
from estimator_node.protection.sensors import (
    ARM_VOLTAGE,
    CURRENT,
    FIRST_GROUP,
    is_stuck,
    voltage_fails,
)

_VOLTAGE_SENSOR = ARM_KINDS.index("voltage-sensor")
_CURRENT_SENSOR = ARM_KINDS.index("current-sensor")
_UNTRUSTED = ARM_KINDS.index("untrusted")
_GATE_SIGNAL = ARM_KINDS.index("gate-signal")
_OVER = MODULE_KINDS.index("over-voltage")
_UNDER = MODULE_KINDS.index("under-voltage")
_IMBALANCE = MODULE_KINDS.index("imbalance")
_CAPACITANCE = MODULE_KINDS.index("capacitance-loss")
_LEAKAGE = MODULE_KINDS.index("leakage")
_SWITCH_FAULT = MODULE_KINDS.index("switch-fault")
_OF_THE_ARM, _OF_EACH_MODULE = len(ARM_KINDS), len(MODULE_KINDS)

_SUSPECT_SHARE = 0.1
"""The estimates are in doubt once a signal is this far on the way to its alarm."""
_VOLTAGE_HYSTERESIS = 0.02
"""Of the rated voltage."""
_CAPACITANCE_HYSTERESIS = 0.03
_SHOWN_SHARE = 0.2
"""Of the time that a loss must last. A higher capacitance that lasts so long has been shown."""
_SHARE_TO_CLEAR = 0.8
"""Of the limits on imbalance and leakage."""
_MOST_SUPPLY = 2.0
"""In limits on leakage. Up to this, what an arm's modules drain alike feeds their electronics."""
_GROSS_SHARE = 0.06
"""Of the rated voltage. This far past its limit, an over-voltage need not be sure."""
_VAGUE_SHARE = 0.04
"""Of the rated voltage. Past this σ an estimate may have been fitted to outliers, so it must pass
its limit by more, and for longer."""
_HIGH_ARM_SHARE, _HIGH_ARM_VAGUE_SHARE = 0.1, 0.18
"""Of the rated voltage. One sensor shows the arm's mean well. A mean within the first of the limit
bears out a gross over-voltage, and does so at once up to a σ of the second."""
_EMPTY_SHARE, _CHARGED_SHARE, _RISE_SHARE = 0.6, 0.95, 0.01
"""Of the rated voltage. An arm that starts below the first is charging: up to the second, or until
it no longer gains the third."""

ARM = record_type(
    Count("settling_for"),  # the samples left in which an estimator with no σ is not judged
    Count("judged_for"),
    Count("doubted_for"),
    "mean_v",  # of the estimates, a sample ago
    "was_empty",
    "highest_v",  # that mean's, while charging
    Count("level_for"),  # samples of switching since it last rose
    "charged",
)


class Rows(NamedTuple):
    """A block's signals and estimates. What is not given is an empty array."""

    v_arm: Floats
    v_group: Floats
    i_arm: Floats
    gates: NDArray[np.int8]
    levels: Floats
    voltage_v: Floats
    std_v: Floats
    capacitance_f: Floats
    capacitance_std_f: Floats
    leakage_a: Floats
    leakage_std_a: Floats
    doubt: NDArray[np.int8]
    switch_fault: NDArray[np.int8]
    arrived: NDArray[np.int8]
    """Whether any arm has a value in this sample."""


@kernel
def next_change(
    first: int,
    all_limits: Records,
    latches: Records,
    watches: Records,
    arms: Records,
    shown_f: Floats,
    rows: Rows,
) -> int:
    """Judge rows from `first` on. Returns the first that changes an alarm, or else −1."""
    limits, arm, modules = all_limits[0], arms[0], len(shown_f)
    for k in range(first, len(rows.v_arm)):
        inserted, missing, mean_v = 0, 0, 0.0
        for j in range(modules):
            inserted += int(rows.gates[k, j] > 0)
            missing += int(rows.gates[k, j] < 0)
            mean_v += rows.voltage_v[k, j] / modules
        silent = missing == modules and math.isnan(rows.v_arm[k]) and math.isnan(rows.i_arm[k])
        if silent and not (len(rows.arrived) > 0 and rows.arrived[k] > 0):
            continue  # the link lost the sample, which says nothing of the converter
        module_v = arm.mean_v if arm.mean_v < limits.rated_v else limits.rated_v
        changes = _judge_signals(latches, watches, rows, k, inserted, missing, module_v)
        arm.judged_for += 1
        is_high = mean_v + _HIGH_ARM_SHARE * limits.rated_v > limits.over_v
        is_high &= arm.judged_for > limits.vague_wait  # at first even the mean leaps about
        arm.mean_v = mean_v
        arm.settling_for = max(arm.settling_for - 1, 0)
        trusted = _has_signals(latches) and (len(rows.std_v) > 0 or arm.settling_for == 0)
        if trusted and len(rows.doubt) > 0:  # a failed signal has an alarm of its own
            changes += _judge_diagnosis(limits, latches, arm, rows, k)
            trusted = rows.doubt[k] == Doubt.NONE.value
        elif len(rows.doubt) > 0:
            changes += _judge_own_sensors(latches, watches, rows, k)
            if _is_sound(latches[_VOLTAGE_SENSOR]) and _is_sound(latches[_GATE_SIGNAL]):
                changes += _judge_shorts(latches, rows, k)
        if not arm.charged:
            _follow_charging(limits, arm, rows, k, mean_v, trusted, inserted > 0)
        drained_a = 0.0
        for j in range(rows.leakage_a.shape[1] if len(rows.leakage_a) > 0 else 0):
            drained_a += rows.leakage_a[k, j]
        for j in range(modules if trusted or len(rows.std_v) > 0 else 0):
            std_v = rows.std_v[k, j] if len(rows.std_v) > 0 else limits.assumed_std_v
            voltage_v, own = rows.voltage_v[k, j], latches[_OF_THE_ARM + j * _OF_EACH_MODULE :]
            changes += _judge_over_voltage(limits, own[_OVER], voltage_v, std_v, trusted, is_high)
            if arm.charged:
                changes += _judge_voltage(limits, own, voltage_v, mean_v, std_v, trusted)
            if arm.charged and trusted:
                changes += _judge_capacitor(limits, own, shown_f, rows, k, j, drained_a)
        if changes:
            return k
    return -1


@kernel
def _judge_signals(
    latches: Records,
    watches: Records,
    rows: Rows,
    k: int,
    inserted: int,
    missing: int,
    module_v: float,
) -> int:
    """Each group's sensor is watched too, since their sum goes on moving when one has stopped."""
    v_arm, i_arm, gates, levels = rows.v_arm[k], rows.i_arm[k], rows.gates[k], rows.levels[k]
    failing = voltage_fails(watches[ARM_VOLTAGE], v_arm, gates, levels, module_v, inserted == 0)
    for group in range(rows.v_group.shape[1]):
        watch, reading_v = watches[FIRST_GROUP + group], rows.v_group[k, group]
        failing |= voltage_fails(watch, reading_v, gates, levels, module_v, inserted == 0)
    changes = judge_signal(latches[_VOLTAGE_SENSOR], failing, v_arm)
    failing = is_stuck(watches[CURRENT], i_arm, inserted)
    changes += judge_signal(latches[_CURRENT_SENSOR], failing, i_arm)
    changes += judge_signal(latches[_GATE_SIGNAL], missing > 0, missing)
    return changes


@kernel
def _is_sound(latch: Record) -> bool:
    return not latch.active and latch.held_for <= _SUSPECT_SHARE * latch.raise_after


@kernel
def _has_signals(latches: Records) -> bool:
    sensors = _is_sound(latches[_VOLTAGE_SENSOR]) and _is_sound(latches[_CURRENT_SENSOR])
    return sensors and _is_sound(latches[_GATE_SIGNAL])


@kernel
def _judge_diagnosis(limits: Record, latches: Records, arm: Record, rows: Rows, k: int) -> int:
    """The estimator's own verdicts. A doubt that it never names is told too, once it has lasted."""
    doubt = rows.doubt[k]
    arm.doubted_for = arm.doubted_for + 1 if doubt != Doubt.NONE.value else 0
    told = doubt > Doubt.PASSING.value or arm.doubted_for > limits.patience
    changes = judge(latches[_UNTRUSTED], told, not told, doubt, math.nan)
    for j in range(rows.switch_fault.shape[1]):
        fault, own = rows.switch_fault[k, j], latches[_OF_THE_ARM + j * _OF_EACH_MODULE :]
        changes += judge(own[_SWITCH_FAULT], fault > 0, fault == 0, fault, math.nan)
    return changes


@kernel
def _judge_own_sensors(latches: Records, watches: Records, rows: Rows, k: int) -> int:
    """A short stills its module's own sensor, so that sensor's alarm must not hide the fault."""
    changes = 0
    for each in range(FIRST_GROUP, len(watches)):
        watch, j = watches[each], int(watches[each].first)
        if watch.failing and watch.end == j + 1:
            fault, own = rows.switch_fault[k, j], latches[_OF_THE_ARM + j * _OF_EACH_MODULE :]
            changes += judge(own[_SWITCH_FAULT], fault > 0, False, fault, math.nan)
    return changes


@kernel
def _judge_shorts(latches: Records, rows: Rows, k: int) -> int:
    """A short shows whatever the current, so that sensor's alarm must not hide it either."""
    changes = 0
    for j in range(rows.switch_fault.shape[1]):
        fault, own = rows.switch_fault[k, j], latches[_OF_THE_ARM + j * _OF_EACH_MODULE :]
        bad = fault in (SwitchFault.SHORTED.value, SwitchFault.SHORTED_OR_UPPER_OPEN.value)
        said = SwitchFault.SHORTED_OR_UPPER_OPEN.value
        changes += judge(own[_SWITCH_FAULT], bad, fault == 0, said, math.nan)
    return changes


@kernel
def _follow_charging(
    limits: Record, arm: Record, rows: Rows, k: int, mean_v: float, trusted: bool, switching: bool
) -> None:
    """A low voltage is a fault only once the modules have been charged."""
    std_v = limits.assumed_std_v
    for j in range(rows.std_v.shape[1]):
        std_v = min(std_v, rows.std_v[k, j]) if j else rows.std_v[k, j]
    least_v = (_CHARGED_SHARE if arm.was_empty else _EMPTY_SHARE) * limits.rated_v
    if trusted and mean_v + limits.deviations * std_v < least_v:
        arm.was_empty = 1
    if trusted and mean_v > arm.highest_v + _RISE_SHARE * limits.rated_v:
        arm.highest_v, arm.level_for = mean_v, 0
    arm.level_for += int(switching)
    is_full = trusted and mean_v - limits.deviations * std_v > least_v
    arm.charged = is_full or arm.level_for > limits.patience


@kernel
def _judge_over_voltage(
    limits: Record, latch: Record, voltage_v: float, std_v: float, trusted: bool, arm_is_high: bool
) -> int:
    """No doubt withholds it: the σ holds what the estimator does not know."""
    margin_v, gross_v = limits.deviations * std_v, _GROSS_SHARE * limits.rated_v
    vague_v = (_HIGH_ARM_VAGUE_SHARE if arm_is_high else _VAGUE_SHARE) * limits.rated_v
    if not arm_is_high:
        gross_v = max(gross_v, 3 * (std_v - vague_v))
    bad = voltage_v - min(margin_v, gross_v) > limits.over_v
    latch.held_for = min(max(latch.held_for + (1 if bad else -1), 0), limits.vague_wait)
    if std_v > vague_v and not latch.active:  # so vague an estimate leaps about at first
        bad &= latch.held_for >= limits.vague_wait
    inside_v = limits.over_v - _VOLTAGE_HYSTERESIS * limits.rated_v - voltage_v
    good = inside_v > (0.0 if trusted else margin_v)
    return judge(latch, bad, good, voltage_v, limits.over_v) if trusted or bad or good else 0


@kernel
def _judge_voltage(
    limits: Record, own: Records, voltage_v: float, mean_v: float, std_v: float, trusted: bool
) -> int:
    """In doubt these are not raised, and only a sure sample counts towards clearing or against."""
    margin_v, apart_v, changes = limits.deviations * std_v, voltage_v - mean_v, 0
    clear_v = 0.0 if trusted else margin_v
    latch, limit_v = own[_UNDER], limits.under_v
    bad = voltage_v + margin_v < limit_v
    good = voltage_v - clear_v > limit_v + _VOLTAGE_HYSTERESIS * limits.rated_v
    if trusted or (latch.active and (bad or good)):
        changes += judge(latch, bad, good, voltage_v, limit_v)
    latch, limit_v = own[_IMBALANCE], limits.imbalance_v
    bad = abs(apart_v) - margin_v > limit_v
    good = abs(apart_v) + clear_v < _SHARE_TO_CLEAR * limit_v
    if trusted or (latch.active and (bad or good)):
        changes += judge(latch, bad, good, apart_v, limit_v)
    return changes


@kernel
def _surely_shown(latch: Record, shown_f: float, sure_f: float) -> float:
    """It never falls again, so a leap of the estimate must not raise it."""
    latch.held_for = latch.held_for + 1 if sure_f > shown_f else 0
    latch.least = min(latch.least, sure_f) if latch.held_for > 1 else sure_f
    if latch.held_for < _SHOWN_SHARE * latch.raise_after:
        return shown_f
    latch.held_for = 0
    return float(latch.least)


@kernel
def _judge_capacitor(
    limits: Record, own: Records, shown_f: Floats, rows: Rows, k: int, j: int, drained_a: float
) -> int:
    """`drained_a` is the sum of the arm's leakages."""
    changes = 0
    if len(rows.capacitance_f) > 0 and len(rows.capacitance_std_f) > 0:
        value, margin = rows.capacitance_f[k, j], limits.deviations * rows.capacitance_std_f[k, j]
        shown_f[j] = _surely_shown(own[_CAPACITANCE], shown_f[j], value - margin)
        limit = max(limits.kept_share * shown_f[j], limits.least_f)
        good = value - margin > limit * (1 + _CAPACITANCE_HYSTERESIS)
        changes += judge(own[_CAPACITANCE], value + margin < limit, good, value, limit)
    if len(rows.leakage_a) > 0 and len(rows.leakage_std_a) > 0:
        value, margin = rows.leakage_a[k, j], limits.deviations * rows.leakage_std_a[k, j]
        others_a = max(drained_a - value, 0.0) / (len(shown_f) - 1)
        supply_a = min(others_a, _MOST_SUPPLY * limits.leakage_a)
        limit = supply_a + limits.leakage_a
        good = value + margin < supply_a + _SHARE_TO_CLEAR * limits.leakage_a
        changes += judge(own[_LEAKAGE], value - margin > limit, good, value, limit)
    return changes
