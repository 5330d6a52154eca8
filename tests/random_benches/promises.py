"""The five promises of docs/protection.md, each checked against the truth."""

from dataclasses import dataclass

import numpy as np

from tests.random_benches.facts import DOUBTING_KINDS, FAULT_OF_CAUSE, MARGIN, ArmFacts, spans
from tests.random_benches.mishaps import FAILED_SWITCHES

PROMISES = ("wrong-in-silence", "over-voltage-untold", "false-alarm", "never-clears", "untrusted")
_DEVIATIONS, _WRONG_FOR_S, _NOTICE_SWITCH_S = 5, 0.03, 0.1
_TELL_WITHIN_S, _GROSS_VOLTAGE, _SHORTEST_OVER_S = 0.06, 1.3, 0.002
_TRUE_WITHIN_S = 0.1
"""An alarm is true if its cause held at most this long, and a cycle, before it was raised."""
_CLEARS_WITHIN = (0.3, 3)
_TRUSTED_WITHIN = (0.4, 5)
"""Seconds, plus output cycles."""
_SLOW_KINDS = ("leakage", "capacitance-loss")
"""Their quantities are learnt over many cycles, so they have thrice the time."""


@dataclass(frozen=True)
class Breach:
    promise: str
    arm: str
    module: int | None
    time_s: float
    detail: str

    def __str__(self):
        place = f"{self.arm} {self.module}" if self.module else self.arm
        return f"{self.promise} at {self.time_s:.3f} s in {place} ({self.detail})"


def broken_promises(trial):
    """The earliest breach of each promise that was broken."""
    arms = [ArmFacts(trial, arm) for arm in trial.arms.values()]
    checks = (_wrong_in_silence, _untold_over_voltages, _false_alarms, _stuck_alarms, _distrust)
    breaches = []
    for promise, check in zip(PROMISES, checks, strict=True):
        found = [
            Breach(promise, facts.arm.name, module, (row + 1) / facts.hz, detail)
            for facts in arms
            for row, module, detail in check(facts)
        ]
        breaches += sorted(found, key=lambda breach: breach.time_s)[:1]
    return breaches


def naming_delays_s(trial):
    """For each failed switch, how long it took to be named; `None` if it never was."""
    return [
        next(
            (
                alarm.time_s - mishap.start_s
                for alarm in trial.arms[mishap.arm].alarms
                if (alarm.kind, alarm.module, alarm.active) == ("switch-fault", mishap.module, True)
                and alarm.time_s >= mishap.start_s
            ),
            None,
        )
        for mishap in trial.bench.mishaps
        if mishap.kind in FAILED_SWITCHES
        and mishap.start_s + _NOTICE_SWITCH_S < len(trial.block) / trial.scenario.sample_hz
    ]


def _lasting(mask, samples):
    return [(start, stop) for start, stop in spans(mask) if stop - start >= samples]


def _allowance(facts, within):
    seconds, cycles = within
    return facts.samples(seconds + cycles * facts.cycle_s)


def _wrong_in_silence(facts):
    """An alarm such as `imbalance` is no excuse: it does not say that the estimates are wrong."""
    excused = facts.stood(*DOUBTING_KINDS)
    for start, _ in spans(facts.during(*FAILED_SWITCHES)):
        excused[start : start + facts.samples(_NOTICE_SWITCH_S)] = True
    is_right = (facts.error <= MARGIN) | (facts.error <= _DEVIATIONS * facts.std)
    is_wrong = ~is_right & ~excused[:, None]
    for j in np.flatnonzero(is_wrong.any(axis=0)).tolist():
        for start, stop in _lasting(is_wrong[:, j], facts.samples(_WRONG_FOR_S))[:1]:
            worst = start + np.argmax(facts.error[start:stop, j])
            detail = f"{facts.error[worst, j]:.1%} off, σ {facts.std[worst, j]:.2%}"
            detail += f", for {(stop - start) / facts.hz:.2f} s"
            yield start, j + 1, detail + ", under a module's alarm" * int(facts.stood()[worst])


def _untold_over_voltages(facts):
    limit = facts.limits.over_voltage_pct / 100
    is_sure = facts.estimate - facts.limits.deviations * facts.std > limit
    # Nothing can tell of a module while the arm's voltage or its own gate does not come.
    is_seen = ~(facts.is_lost | facts.is_dead["voltage"])[:, None] & ~facts.has_no_gate
    is_over = (is_sure & (facts.true > limit)) | (facts.true > _GROSS_VOLTAGE)
    is_due = is_over & (is_sure | is_seen) & ~facts.is_lost[:, None]
    within = facts.samples(_TELL_WITHIN_S)
    for j in np.flatnonzero(is_due.any(axis=0)).tolist():
        told = facts.stood("over-voltage", module=j + 1)
        for start, stop in _lasting(is_due[:, j], facts.samples(_SHORTEST_OVER_S)):
            for untold, end in spans(~told[start:]):
                first = start + untold
                if first < stop and end - untold > within:
                    at = min(first + within, stop - 1), j
                    detail = f"truly {facts.true[at]:.0%}, estimated {facts.estimate[at]:.0%}"
                    yield first, j + 1, f"{detail}, σ {facts.std[at]:.1%}"


def _cause(facts, alarm):
    """When the alarm's cause held, and when it had clearly gone."""
    if alarm.kind == "switch-fault":
        # A full bridge's level does not say which of its switches should have conducted.
        kinds = (
            FAILED_SWITCHES if facts.bench.has_full_bridges else FAULT_OF_CAUSE[alarm.cause].split()
        )
        holds = facts.during(*kinds, module=alarm.module)
    elif alarm.kind == "gate-signal":
        holds = facts.has_no_gate.any(axis=1)
    elif alarm.module is None:
        holds = facts.is_dead[alarm.kind.removesuffix("-sensor")]
    else:
        excess, clear_below = facts.excess(alarm.kind, alarm.module)
        margin = {"leakage": 0.2, "capacitance-loss": 0.03}.get(alarm.kind, MARGIN)
        return excess > -margin, excess < clear_below
    return holds, ~holds


def _raised(facts):
    return [alarm for alarm in facts.arm.alarms if alarm.active and alarm.kind != "untrusted"]


def _false_alarms(facts):
    """A sensor's or a gate's alarm must be true as well."""
    for alarm in _raised(facts):
        row, back = facts.row(alarm), _allowance(facts, (_TRUE_WITHIN_S, 1))
        back *= 3 if alarm.kind in _SLOW_KINDS else 1
        if not _cause(facts, alarm)[0][max(row - back, 0) : row + 1].any():
            said = FAULT_OF_CAUSE.get(alarm.cause) or f"{alarm.value or 0:.4g} {alarm.unit}"
            if alarm.unit == "V" and alarm.module:
                at = row, alarm.module - 1
                said = f"truly {facts.true[at]:.1%}, estimated {facts.estimate[at]:.1%}"
            yield row, alarm.module, f"{alarm.kind}: {said}"


def _stuck_alarms(facts):
    """A module's alarm may wait for the arm's signals, and for estimates that can be used."""
    can_judge = facts.has_all_signals & ~facts.stood("untrusted")
    for alarm in {(each.kind, each.module): each for each in _raised(facts)}.values():
        is_stuck = facts.stood(alarm.kind, module=alarm.module) & _cause(facts, alarm)[1]
        if alarm.kind == "switch-fault":  # a blocked arm cannot show that a switch works
            is_stuck &= facts.has_all_signals & ~facts.is_blocked
        else:
            is_stuck &= can_judge if alarm.module else ~facts.is_lost
        allowed = _allowance(facts, _CLEARS_WITHIN) * (3 if alarm.kind in _SLOW_KINDS else 1)
        for start, stop in _lasting(is_stuck, allowed):
            yield start, alarm.module, f"{alarm.kind}, for {(stop - start) / facts.hz:.2f} s"


def _distrust(facts):
    """Sensors of which the scenario says nothing are a lasting cause, and the user can mend it."""
    if facts.bench.instruments.knowledge == "unstated":
        return
    is_healthy = facts.has_all_signals & ~facts.during(*FAILED_SWITCHES, "spikes")
    is_needless = facts.stood("untrusted") & is_healthy & (facts.error <= MARGIN).all(axis=1)
    for start, stop in _lasting(is_needless, _allowance(facts, _TRUSTED_WITHIN)):
        causes = [
            alarm.cause
            for alarm in facts.arm.alarms
            if alarm.kind == "untrusted" and alarm.active and facts.row(alarm) < stop
        ]
        detail = f"within {facts.error[start:stop].max():.2%} for {(stop - start) / facts.hz:.2f} s"
        yield start, None, f"{detail}: {causes[-1]!s:.45}"
