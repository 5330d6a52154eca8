"""The table of alarms, and the verdict on trust that follows from those that stand."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class AlarmRule:
    """What sets one kind of alarm apart."""

    unit: str = ""
    of_a_module: bool = True
    """If not, it is a whole arm's."""
    gravity: int
    """Where there is room for only some alarms, the highest come first."""
    doubt: str | None = None
    """If it puts its arm's estimates in doubt: why, unless the alarm has a `cause` of its own."""
    raise_after_s: float = 0.0
    raise_after_cycles: float = 0.0
    raise_after_samples: int = 1
    """Its condition must hold for the longest of these three."""


def _of_a_signal(unit: str, doubt: str) -> AlarmRule:
    return AlarmRule(
        unit=unit,
        of_a_module=False,
        gravity=3,
        doubt=doubt,
        raise_after_s=0.01,
        raise_after_samples=5,
    )


# The exported C numbers the kinds in this order, so a new one goes at the end.
ALARMS = {
    "over-voltage": AlarmRule(unit="V", gravity=5, raise_after_s=0.001),
    "under-voltage": AlarmRule(unit="V", gravity=2, raise_after_s=0.001),
    "imbalance": AlarmRule(unit="V", gravity=1, raise_after_s=0.02),
    # Within less than a cycle, a capacitance and a leak cannot be told apart.
    "capacitance-loss": AlarmRule(unit="F", gravity=1, raise_after_s=0.1, raise_after_cycles=1.5),
    "leakage": AlarmRule(unit="A", gravity=1, raise_after_s=0.06, raise_after_cycles=1.5),
    "voltage-sensor": _of_a_signal("V", "its voltage sensor has failed"),
    "current-sensor": _of_a_signal("A", "its current sensor has failed"),
    "switch-fault": AlarmRule(gravity=4),
    "untrusted": AlarmRule(of_a_module=False, gravity=3, doubt="the signals do not fit the model"),
    "gate-signal": _of_a_signal("", "its gates are missing"),
}


def doubt_of(alarm: Mapping[str, Any]) -> str | None:
    """Why this alarm puts its arm's estimates in doubt while it stands; `None` if it does not."""
    rule = ALARMS.get(alarm["kind"])
    return (alarm.get("cause") or rule.doubt) if rule and rule.doubt else None


def doubted_arms(standing: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    """The arms that are not to be trusted under these alarms, each with the first reason."""
    doubts: dict[str, str] = {}
    for alarm in standing:
        if doubt := doubt_of(alarm):
            doubts.setdefault(alarm["arm"], doubt)
    return doubts
