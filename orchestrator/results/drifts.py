"""Join the events that wear a module down step by step into one fault."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from orchestrator.results.recorded import RecordedRun
from orchestrator.results.truth import apply_change, reach, values_at_start
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario

_KEYS = {"capacitance-loss": "capacitance_f", "leakage": "leakage_ohm"}


@dataclass
class Drift:
    """One or more events that lower the capacitance, or the leakage resistance, of one place."""

    kind: str
    first_step: Event
    sound_value: float
    """What the place had before them."""
    past_limit_s: float | None = None


def drifts(run: RecordedRun, events: Sequence[Event]) -> Iterator[tuple[Drift, float]]:
    """Each with the time from which its detection delay counts.

    That is the step that passed protection's limit. It is the first step if none did, or if the
    alarm came earlier.
    """
    for kind, key in _KEYS.items():
        steps = [event for event in events if getattr(event, key) is not None]
        alarms = [alarm for alarm in run.alarms() if alarm["kind"] == kind] if steps else []
        for drift in _joined(run, kind, steps, alarms):
            began_s = drift.first_step.time_s
            late_s = drift.past_limit_s or began_s
            early = any(alarm["active"] for alarm in _during(drift, late_s, alarms))
            yield drift, began_s if early else late_s


def _joined(
    run: RecordedRun, kind: str, steps: Sequence[Event], alarms: Sequence[dict[str, Any]]
) -> list[Drift]:
    """A drift ends when its place has its former value again, or when its alarm clears."""
    key, found = _KEYS[kind], []
    values, standing = values_at_start(run, key), dict[object, Drift]()
    for event in steps:
        place, value = (event.arm, event.module), getattr(event, key)
        before = values[reach(run, event)].max()
        apply_change(run, event, key, values)
        drift = standing.pop(place, None)
        if drift is None or _has_ended(drift, value, event.time_s, alarms):
            if value >= before:
                continue
            found.append(drift := Drift(kind, event, before))
        standing[place] = drift
        if drift.past_limit_s is None and value < _limit(run.scenario, drift):
            drift.past_limit_s = event.time_s
    return found


def _has_ended(drift: Drift, value: float, time_s: float, alarms: Sequence[dict[str, Any]]) -> bool:
    cleared = any(not alarm["active"] for alarm in _during(drift, time_s, alarms))
    return cleared or value >= drift.sound_value


def _during(
    drift: Drift, until_s: float, alarms: Sequence[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """The changes of its place's alarm since it began."""
    first = drift.first_step
    for alarm in alarms:
        here = first.arm in (None, alarm["arm"]) and first.module in (None, alarm["module"])
        if here and first.time_s <= alarm["time_s"] < until_s:
            yield alarm


def _limit(scenario: Scenario, drift: Drift) -> float:
    """The value below which protection should raise the alarm."""
    protection, converter = scenario.protection, scenario.converter
    if drift.kind == "leakage":  # V/R drains C at V/(R·C)
        return 100 / (protection.leakage_pct_per_s * converter.capacitance_f)
    kept_f = (1 - protection.capacitance_loss_pct / 100) * drift.sound_value
    return max(kept_f, protection.module_limits(converter)["least_f"])
