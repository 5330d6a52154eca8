"""One arm's alarms. docs/protection.md gives the rules."""

import math
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.compiling import kernel, subkernel
from estimator_node.estimators.records import Record, Records, one_record
from estimator_node.protection.latch import LATCH, judge
from estimator_node.protection.sensors import current_is_dead, new_sensor_watch, voltage_is_dead
from estimator_node.protection.settings import Alarm, AlarmKind, ProtectionSettings

_KINDS: tuple[AlarmKind, ...] = get_args(AlarmKind)
_UNITS = ("V", "V", "V", "F", "A", "V", "A")
_OVER, _UNDER, _IMBALANCE, _CAPACITANCE, _LEAKAGE, _VOLTAGE_SENSOR, _CURRENT_SENSOR = range(7)
_RAISE_AFTER_S = (0.001, 0.001, 0.02, 0.1, 0.06, 0.01, 0.01)
_LEAST_SENSOR_SAMPLES = 5
_SUSPECT_SHARE = 0.1
"""Estimates are not judged once a sensor is this far on the way to its alarm."""
_SETTLING_S = 0.1
"""How long estimates are left to settle after a sensor's fault, or a start with no deviations."""
_VOLTAGE_HYSTERESIS = 0.02
_CAPACITANCE_HYSTERESIS = 0.03
_SHARE_TO_CLEAR = 0.8
"""Of the limits on imbalance and leakage."""
_ABSENT = np.empty((0, 0))


class ArmProtection:
    """Judges one arm's samples and estimates. The result does not depend on the blocks' sizes."""

    def __init__(self, setup: ArmSetup, settings: ProtectionSettings) -> None:
        self._setup, self._enabled = setup, settings.enabled
        converter, sample_hz = setup.converter, setup.sample_hz
        percent_v = converter.rated_module_v / 100
        self._limits = one_record(
            over_v=settings.over_voltage_pct * percent_v,
            under_v=settings.under_voltage_pct * percent_v,
            imbalance_v=settings.imbalance_pct * percent_v,
            hysteresis_v=_VOLTAGE_HYSTERESIS * converter.rated_module_v,
            kept_share=1 - settings.capacitance_loss_pct / 100,
            least_f=settings.min_capacitance_pct / 100 * converter.capacitance_f,
            leakage_a=settings.leakage_pct_per_s * percent_v * converter.capacitance_f,
            deviations=settings.deviations,
            assumed_std_v=settings.assumed_std_pct * percent_v,
            settling=_SETTLING_S * sample_hz,
        )
        self._latches = np.zeros((len(_KINDS), converter.modules), LATCH)
        raise_after = np.ceil(np.array(_RAISE_AFTER_S) * sample_hz)
        sensors = raise_after[_VOLTAGE_SENSOR:]
        sensors[:] = np.maximum(sensors, _LEAST_SENSOR_SAMPLES)
        self._latches["raise_after"] = raise_after[:, None]
        # Ripple must not clear an alarm that its next peak raises again.
        clear_after_s = max(settings.clear_after_s, 1.5 / setup.modulation.output_hz)
        self._latches["clear_after"] = clear_after_s * sample_hz
        self._watch = new_sensor_watch(setup)
        self._clock = one_record(seen=0, trusted_from=0)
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
        signals = (samples.v_arm, samples.i_arm, samples.gates)
        alarms: list[Alarm] = []
        row = -1
        while (row := _next_change(row + 1, *memory, *signals, *columns)) >= 0:
            time_s = (origin + row) / self._setup.sample_hz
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
        return Alarm(
            kind=_KINDS[kind],
            arm=self._setup.arm,
            module=module + 1 if kind < _VOLTAGE_SENSOR else None,
            time_s=time_s,
            active=bool(latch["active"]),
            value=value if math.isfinite(value) else None,
            limit=limit if math.isfinite(limit) else None,
            unit=_UNITS[kind],
        )


@subkernel
def _judge_sensor(latch: Record, clock: Record, settling: float, dead: bool, value: float) -> int:
    changes = judge(latch, dead, not dead, value, math.nan)
    if dead and latch.active:
        clock.trusted_from = clock.seen + settling
    elif dead and latch.streak > _SUSPECT_SHARE * latch.raise_after:
        clock.trusted_from = max(clock.trusted_from, clock.seen + 1)
    return changes


@subkernel
def _judge_voltage(
    limits: Record, latches: Records, j: int, voltage_v: float, mean_v: float, std_v: float
) -> int:
    doubt_v = limits.deviations * std_v
    low_v, high_v, apart_v = voltage_v - doubt_v, voltage_v + doubt_v, abs(voltage_v - mean_v)
    limit_v = limits.over_v
    good = voltage_v < limit_v - limits.hysteresis_v
    changes = judge(latches[_OVER, j], low_v > limit_v, good, voltage_v, limit_v)
    limit_v = limits.under_v
    good = voltage_v > limit_v + limits.hysteresis_v
    changes += judge(latches[_UNDER, j], high_v < limit_v, good, voltage_v, limit_v)
    limit_v = limits.imbalance_v
    bad, good = apart_v - doubt_v > limit_v, apart_v < _SHARE_TO_CLEAR * limit_v
    return changes + judge(latches[_IMBALANCE, j], bad, good, voltage_v - mean_v, limit_v)


@kernel
def _next_change(
    first: int,
    all_limits: Records,
    latches: Records,
    watches: Records,
    clocks: Records,
    shown_f: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: NDArray[np.int8],
    voltage_v: Floats,
    std_v: Floats,
    capacitance_f: Floats,
    capacitance_std_f: Floats,
    leakage_a: Floats,
    leakage_std_a: Floats,
) -> int:
    """Judge rows from `first` on. Returns the first that changes an alarm, or else −1."""
    limits, watch, clock, modules = all_limits[0], watches[0], clocks[0], len(shown_f)
    for k in range(first, len(v_arm)):
        clock.seen += 1
        inserted, lost, mean_v = 0, False, 0.0
        for j in range(modules):
            inserted += gates[k, j]
            lost |= gates[k, j] < 0
            mean_v += voltage_v[k, j] / modules
        if lost:  # the link's fault, which says nothing of the converter
            continue
        dead = voltage_is_dead(watch, v_arm[k], inserted)
        changes = _judge_sensor(latches[_VOLTAGE_SENSOR, 0], clock, limits.settling, dead, v_arm[k])
        dead = current_is_dead(watch, i_arm[k])
        changes += _judge_sensor(
            latches[_CURRENT_SENSOR, 0], clock, limits.settling, dead, i_arm[k]
        )
        trusted = clock.seen >= clock.trusted_from and (len(std_v) or clock.seen > limits.settling)
        for j in range(modules if trusted else 0):
            deviation_v = std_v[k, j] if len(std_v) else limits.assumed_std_v
            changes += _judge_voltage(limits, latches, j, voltage_v[k, j], mean_v, deviation_v)
            if len(capacitance_f) and len(capacitance_std_f):
                value, doubt = capacitance_f[k, j], limits.deviations * capacitance_std_f[k, j]
                if value - doubt > shown_f[j]:
                    shown_f[j] = value - doubt
                limit = max(limits.kept_share * shown_f[j], limits.least_f)
                good = value - doubt > limit * (1 + _CAPACITANCE_HYSTERESIS)
                changes += judge(
                    latches[_CAPACITANCE, j], value + doubt < limit, good, value, limit
                )
            if len(leakage_a) and len(leakage_std_a):
                value, doubt = leakage_a[k, j], limits.deviations * leakage_std_a[k, j]
                limit = limits.leakage_a
                good = value + doubt < _SHARE_TO_CLEAR * limit
                changes += judge(latches[_LEAKAGE, j], value - doubt > limit, good, value, limit)
        if changes:
            return k
    return -1
