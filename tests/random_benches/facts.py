"""What was true of one arm at each sample, and which alarms stood. Arrays are [sample, module]."""

import numpy as np

from estimator_node.estimators.diagnosis import FAULT_TEXTS, SwitchFault
from tests.random_benches.mishaps import FAILED_SWITCHES, SENSOR_FAULTS
from tests.random_benches.simulators import leak_ohm, own_values, rows_of

MARGIN = 0.01
"""Of rated voltage: the error that the promises always allow."""
DOUBTING_KINDS = ("voltage-sensor", "current-sensor", "gate-signal", "switch-fault", "untrusted")
"""The alarms that tell a user not to rely on an arm's estimates."""
FAULT_OF_CAUSE = {
    FAULT_TEXTS[SwitchFault[kind.upper().replace("-", "_")]]: kind for kind in FAILED_SWITCHES
}
FAULT_OF_CAUSE[FAULT_TEXTS[SwitchFault.SHORTED_OR_UPPER_OPEN]] = "shorted upper-open"


def spans(mask):
    """The start and the stop of each unbroken run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


class ArmFacts:
    def __init__(self, trial, arm):
        self.bench, self.arm, self.limits = trial.bench, arm, trial.scenario.protection
        self.hz, self.count = trial.scenario.sample_hz, len(arm.true_v)
        self.mishaps = [each for each in self.bench.mishaps if each.arm in (None, arm.name)]
        slowest = min([1, *(each.size for each in self.mishaps if each.kind == "speed")])
        self.cycle_s = 1 / (slowest * self.bench.rating.output_hz)
        rated_v, estimates = self.bench.rating.module_v, arm.estimates
        self.true, self.estimate = arm.true_v / rated_v, estimates.voltage_v / rated_v
        self.std, self.error = estimates.std_v / rated_v, np.abs(self.estimate - self.true)
        self.is_lost = np.isnan(arm.samples.v_arm) & np.isnan(arm.samples.i_arm)
        self.is_lost &= (arm.samples.gates < 0).all(axis=1)
        self.has_no_gate = (arm.samples.gates < 0) & ~self.is_lost[:, None]
        self.is_dead = {signal: self._is_dead(signal) for signal in ("voltage", "current")}
        self.has_all_signals = ~(self.is_lost | self.has_no_gate.any(axis=1))
        self.has_all_signals &= ~(self.is_dead["voltage"] | self.is_dead["current"])
        self.is_blocked = ~trial.block.gates.any(axis=(1, 2))

    def samples(self, seconds):
        return round(seconds * self.hz)

    def row(self, alarm):
        return self.samples(alarm.time_s) - 1

    def during(self, *kinds, module=None):
        """When one of these mishaps held, in this module if one is given."""
        mask = np.zeros(self.count, bool)
        for mishap in self.mishaps:
            if mishap.kind in kinds and module in (None, mishap.module):
                mask[rows_of(mishap, self.bench)] = True
        return mask

    def stood(self, *kinds, module=None):
        """When an alarm of these kinds stood, or of any kind if none is given."""
        changes = np.zeros(self.count, int)
        for alarm in self.arm.alarms:
            if (not kinds or alarm.kind in kinds) and module in (None, alarm.module):
                changes[self.row(alarm)] += 1 if alarm.active else -1
        return changes.cumsum() > 0

    def excess(self, kind, module):
        """By how much the alarm's quantity was past its limit, and at what excess it must clear.

        A voltage is in rated voltages, and the other quantities are shares of their limits.
        """
        limits, own = self.limits, self.true[:, module - 1]
        if kind == "over-voltage":
            return own - limits.over_voltage_pct / 100, -0.02 - MARGIN
        if kind == "under-voltage":
            return limits.under_voltage_pct / 100 - own, -0.02 - MARGIN
        if kind == "imbalance":
            limit = limits.imbalance_pct / 100
            return np.abs(own - self.true.mean(axis=1)) - limit, -0.2 * limit - MARGIN
        rating = self.bench.rating
        if kind == "leakage":
            ohms = self._value(module, "leakage_ohm", "leak", lambda m, _: leak_ohm(m, self.bench))
            return own * rating.module_v / ohms / rating.leakage_limit_a - 1, -0.5
        farads = self._value(module, "capacitance_f", "capacitance", lambda m, was: m.size * was)
        least_f = limits.min_capacitance_pct / 100 * rating.capacitance_f
        return 1 - farads / max((1 - limits.capacitance_loss_pct / 100) * farads[0], least_f), -0.08

    def _value(self, module, key, kind, changed):
        before = own_values(self.bench, self.arm.name, key)[module - 1]
        values = np.full(self.count, before)
        for mishap in self.mishaps:
            if (mishap.kind, mishap.module) == (kind, module):
                values[rows_of(mishap, self.bench)] = changed(mishap, before)
        return values

    def _is_dead(self, signal):
        """Whether the sensor has failed, or stands at an end of its range."""
        mask = self.during(*(kind for kind, (of, _) in SENSOR_FAULTS.items() if of == signal))
        chains, samples = self.bench.instruments.chains, self.arm.samples
        if ends := chains.get(self.arm.name.rpartition("_")[2], {}).get(signal, {}).get("range"):
            voltages = samples.v_arm if samples.v_group is None else samples.v_group
            readings = voltages if signal == "voltage" else samples.i_arm
            mask |= (np.abs(readings) > 0.9999 * ends[1]).reshape(self.count, -1).any(axis=1)
        return mask
