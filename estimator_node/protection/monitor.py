"""One arm's alarms. docs/protection.md gives the rules."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.alarms import ALARMS
from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.diagnosis import (
    DOUBT_TEXTS,
    FAULT_TEXTS,
    DiagnosedEstimates,
    Doubt,
    SwitchFault,
)
from estimator_node.estimators.kernel_inputs import kernel_input
from estimator_node.kernels import Count, Record, Records, kernel, one_record, record_type
from estimator_node.protection.latch import LATCH, judge
from estimator_node.protection.sensors import (
    SENSOR_OR_SWITCH,
    a_group_is_dead,
    current_is_dead,
    may_be_a_switch,
    new_sensor_watch,
    voltage_is_dead,
)
from estimator_node.protection.settings import Alarm, ProtectionSettings
from plant_models.clock import Clock

_KINDS = tuple(ALARMS)
_OVER, _UNDER, _IMBALANCE, _CAPACITANCE, _LEAKAGE, _VOLTAGE_SENSOR, _CURRENT_SENSOR = range(7)
_SWITCH_FAULT, _UNTRUSTED = 7, 8
_LEAST_SENSOR_SAMPLES = 5
_SUSPECT_SHARE = 0.1
"""Estimates are not judged once a sensor is this far on the way to its alarm."""
_SETTLING_S = 0.1
"""How long estimates are left to settle after a sensor's fault, or a start with no σ."""
_VOLTAGE_HYSTERESIS = 0.02
_CAPACITANCE_HYSTERESIS = 0.03
_SHARE_TO_CLEAR = 0.8
"""Of the limits on imbalance and leakage."""
_EMPTY_SHARE, _CHARGED_SHARE = 0.6, 0.95
"""Of the rated voltage. An arm that starts below the first is charging, up to the second."""
_CLOCK = record_type(Count("seen"), Count("trusted_from"), "judged", "charged")
_SIGNALS = ("v_arm", "i_arm", "gates")
_ABSENT = np.empty((0, 0))


class _Rows(NamedTuple):
    """A block's signals and estimates. What the estimator does not give is an empty array."""

    v_arm: Floats
    v_group: Floats
    i_arm: Floats
    gates: NDArray[np.int8]
    voltage_v: Floats
    std_v: Floats
    capacitance_f: Floats
    capacitance_std_f: Floats
    leakage_a: Floats
    leakage_std_a: Floats
    doubt: NDArray[np.int8]
    switch_fault: NDArray[np.int8]


class ArmProtection:
    """Judges one arm's samples and estimates. The result does not depend on the blocks' sizes."""

    def __init__(self, setup: ArmSetup, settings: ProtectionSettings) -> None:
        self._setup, self._enabled = setup, settings.enabled
        converter, sample_hz = setup.converter, setup.sample_hz
        percent_v = converter.rated_module_v / 100
        self._limits = one_record(
            rated_v=converter.rated_module_v,
            **settings.module_limits(converter),
            imbalance_v=settings.imbalance_pct * percent_v,
            hysteresis_v=_VOLTAGE_HYSTERESIS * converter.rated_module_v,
            kept_share=1 - settings.capacitance_loss_pct / 100,
            leakage_a=settings.leakage_pct_per_s * percent_v * converter.capacitance_f,
            deviations=settings.deviations,
            assumed_std_v=settings.assumed_std_pct * percent_v,
            settling=_SETTLING_S * sample_hz,
        )
        self._latches = np.zeros((len(_KINDS), converter.modules), LATCH)
        raise_after = np.ceil([rule.raise_after_s * sample_hz for rule in ALARMS.values()])
        sensors = raise_after[_VOLTAGE_SENSOR:_SWITCH_FAULT]
        sensors[:] = np.maximum(sensors, _LEAST_SENSOR_SAMPLES)
        self._latches["raise_after"] = raise_after[:, None]
        # Ripple must not clear an alarm that its next peak raises again.
        clear_after_s = max(settings.clear_after_s, 1.5 / setup.modulation.output_hz)
        self._latches["clear_after"] = clear_after_s * sample_hz
        self._latches["clear_after"][_UNTRUSTED] = 0  # the estimator has already waited
        self._watch = new_sensor_watch(setup)
        self._clock = np.zeros(1, _CLOCK)
        self._shown_f = np.zeros(converter.modules)

    def update(self, samples: ArmSamples, estimates: ArmEstimates, origin: float) -> list[Alarm]:
        """The alarms raised and cleared, in order. Row k is at time (origin + k) / sample_hz."""
        if not self._enabled:
            return []
        columns = [
            _ABSENT if values is None else np.ascontiguousarray(values, np.float64)
            for values in (
                estimates.voltage_v,
                estimates.std_v,
                estimates.capacitance_f,
                estimates.capacitance_std_f,
                estimates.leakage_a,
                estimates.leakage_std_a,
            )
        ]
        for values in columns:
            if values is not _ABSENT and values.shape != samples.gates.shape:
                raise ValueError(f"estimates have shape {values.shape}, not {samples.gates.shape}")
        memory = (self._limits, self._latches, self._watch, self._clock, self._shown_f)
        verdicts = (np.empty(0, np.int8), np.empty((0, 0), np.int8))
        if isinstance(estimates, DiagnosedEstimates):
            verdicts = (estimates.doubt, estimates.switch_fault)
        grouped = len(self._watch) > 1 and samples.v_group is not None
        v_group = kernel_input(self._setup, samples, "v_group") if grouped else _ABSENT
        v_arm, i_arm, gates = (kernel_input(self._setup, samples, name) for name in _SIGNALS)
        signals = (v_arm, v_group, i_arm, gates)
        rows = _Rows._make((*signals, *columns, *verdicts))
        alarms: list[Alarm] = []
        row = -1
        while (row := _next_change(row + 1, *memory, rows)) >= 0:
            time_s = Clock(self._setup.sample_hz, origin).time_s(row)
            for kind, module in np.argwhere(self._latches["changed"]).tolist():
                alarms.append(self._alarm(kind, module, time_s))
            self._latches["changed"] = 0
        return alarms

    def state(self) -> dict[str, NDArray[Any]]:
        """The live arrays that hold all that `update` changes, as an estimator's `state`."""
        return {
            "latches": self._latches.view(np.float64),
            "watch": self._watch.view(np.float64),
            "clock": self._clock.view(np.float64),
            "shown_f": self._shown_f,
        }

    def _alarm(self, kind: int, module: int, time_s: float) -> Alarm:
        latch = self._latches[kind, module]
        value, limit = float(latch["value"]), float(latch["limit"])
        cause = None
        if kind in (_SWITCH_FAULT, _UNTRUSTED):  # their latches hold a code, not a quantity
            if latch["active"]:
                code = int(value)
                cause = (
                    DOUBT_TEXTS[Doubt(code)]
                    if kind == _UNTRUSTED
                    else FAULT_TEXTS[SwitchFault(code)]
                )
            value = math.nan
        elif kind == _VOLTAGE_SENSOR and latch["active"] and may_be_a_switch(self._watch):
            cause = SENSOR_OR_SWITCH
        return Alarm(
            kind=_KINDS[kind],
            arm=self._setup.arm,
            module=module + 1 if ALARMS[_KINDS[kind]].of_a_module else None,
            time_s=time_s,
            active=bool(latch["active"]),
            value=value if math.isfinite(value) else None,
            limit=limit if math.isfinite(limit) else None,
            unit=ALARMS[_KINDS[kind]].unit,
            cause=cause,
        )


@kernel
def _judge_sensor(latch: Record, clock: Record, settling: float, dead: bool, value: float) -> int:
    changes = judge(latch, dead, not dead, value, math.nan)
    if dead and latch.active:
        clock.trusted_from = clock.seen + settling
    elif dead and latch.streak > _SUSPECT_SHARE * latch.raise_after:
        clock.trusted_from = max(clock.trusted_from, clock.seen + 1)
    return changes


@kernel
def _judge_voltage(
    limits: Record,
    latches: Records,
    j: int,
    voltage_v: float,
    mean_v: float,
    std_v: float,
    charged: bool,
) -> int:
    doubt_v = limits.deviations * std_v
    low_v, high_v, apart_v = voltage_v - doubt_v, voltage_v + doubt_v, abs(voltage_v - mean_v)
    limit_v = limits.over_v
    good = voltage_v < limit_v - limits.hysteresis_v
    changes = judge(latches[_OVER, j], low_v > limit_v, good, voltage_v, limit_v)
    if not charged:
        return changes
    limit_v = limits.under_v
    good = voltage_v > limit_v + limits.hysteresis_v
    changes += judge(latches[_UNDER, j], high_v < limit_v, good, voltage_v, limit_v)
    limit_v = limits.imbalance_v
    bad, good = apart_v - doubt_v > limit_v, apart_v < _SHARE_TO_CLEAR * limit_v
    return changes + judge(latches[_IMBALANCE, j], bad, good, voltage_v - mean_v, limit_v)


@kernel
def _judge_diagnosis(latches: Records, rows: _Rows, k: int) -> int:
    """The estimator's own verdicts, which it has already made sure of."""
    doubt = rows.doubt[k]
    named = doubt > Doubt.PASSING.value
    changes = judge(latches[_UNTRUSTED, 0], named, not named, doubt, math.nan)
    for j in range(rows.switch_fault.shape[1]):
        fault = rows.switch_fault[k, j]
        changes += judge(latches[_SWITCH_FAULT, j], fault > 0, fault == 0, fault, math.nan)
    return changes


@kernel
def _judge_capacitor(
    limits: Record, latches: Records, shown_f: Floats, rows: _Rows, k: int, j: int
) -> int:
    changes = 0
    if len(rows.capacitance_f) and len(rows.capacitance_std_f):
        value, doubt = rows.capacitance_f[k, j], limits.deviations * rows.capacitance_std_f[k, j]
        if value - doubt > shown_f[j]:
            shown_f[j] = value - doubt
        limit = max(limits.kept_share * shown_f[j], limits.least_f)
        good = value - doubt > limit * (1 + _CAPACITANCE_HYSTERESIS)
        changes += judge(latches[_CAPACITANCE, j], value + doubt < limit, good, value, limit)
    if len(rows.leakage_a) and len(rows.leakage_std_a):
        value, doubt = rows.leakage_a[k, j], limits.deviations * rows.leakage_std_a[k, j]
        limit = limits.leakage_a
        good = value + doubt < _SHARE_TO_CLEAR * limit
        changes += judge(latches[_LEAKAGE, j], value - doubt > limit, good, value, limit)
    return changes


@kernel
def _is_charged(limits: Record, clock: Record, mean_v: float, std_v: float) -> bool:
    """Whether the modules have been charged, so that a low voltage is a fault."""
    least_v = (_CHARGED_SHARE if clock.judged else _EMPTY_SHARE) * limits.rated_v
    if mean_v - limits.deviations * std_v > least_v:
        clock.charged = 1
    elif mean_v + limits.deviations * std_v < least_v:
        clock.judged = 1
    return bool(clock.charged)


@kernel
def _next_change(
    first: int,
    all_limits: Records,
    latches: Records,
    watches: Records,
    clocks: Records,
    shown_f: Floats,
    rows: _Rows,
) -> int:
    """Judge rows from `first` on. Returns the first that changes an alarm, or else −1."""
    limits, watch, clock, modules = all_limits[0], watches[0], clocks[0], len(shown_f)
    for k in range(first, len(rows.v_arm)):
        clock.seen += 1
        inserted, lost, mean_v, least_std_v = 0, False, 0.0, limits.assumed_std_v
        for j in range(modules):
            inserted += rows.gates[k, j]
            lost |= rows.gates[k, j] < 0
            mean_v += rows.voltage_v[k, j] / modules
            if len(rows.std_v):
                least_std_v = min(least_std_v, rows.std_v[k, j]) if j else rows.std_v[k, j]
        if lost:  # the link's fault, which says nothing of the converter
            continue
        v_arm, i_arm, settling = rows.v_arm[k], rows.i_arm[k], limits.settling
        dead = voltage_is_dead(watch, v_arm, inserted)
        if len(rows.v_group):
            dead |= a_group_is_dead(watches[1:], rows.v_group[k], rows.gates[k])
        changes = _judge_sensor(latches[_VOLTAGE_SENSOR, 0], clock, settling, dead, v_arm)
        dead = current_is_dead(watch, i_arm, inserted)
        changes += _judge_sensor(latches[_CURRENT_SENSOR, 0], clock, settling, dead, i_arm)
        trusted = clock.seen >= clock.trusted_from and (
            len(rows.std_v) > 0 or clock.seen > settling
        )
        if trusted and len(rows.doubt):  # a dead sensor has its own alarm
            changes += _judge_diagnosis(latches, rows, k)
            trusted = rows.doubt[k] == 0
        charged = trusted and _is_charged(limits, clock, mean_v, least_std_v)
        for j in range(modules if trusted else 0):
            std_v = rows.std_v[k, j] if len(rows.std_v) else limits.assumed_std_v
            voltage_v = rows.voltage_v[k, j]
            changes += _judge_voltage(limits, latches, j, voltage_v, mean_v, std_v, charged)
            if charged:
                changes += _judge_capacitor(limits, latches, shown_f, rows, k, j)
        if changes:
            return k
    return -1
