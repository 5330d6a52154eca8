"""The table of alarms, and the verdict on trust that follows from those that stand."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AlarmRule:
    """What sets one kind of alarm apart."""

    unit: str
    raise_after_s: float
    """For how long its condition must hold."""
    of_a_module: bool
    """If not, it is a whole arm's."""
    gravity: int
    """Where there is room for only some alarms, the highest come first."""
    doubt: str | None = None
    """If it puts its arm's estimates in doubt: why, unless the alarm has a `cause` of its own."""


# The exported C numbers the kinds in this order, so a new one goes at the end.
ALARMS = {
    "over-voltage": AlarmRule("V", 0.001, True, 5),
    "under-voltage": AlarmRule("V", 0.001, True, 2),
    "imbalance": AlarmRule("V", 0.02, True, 1),
    "capacitance-loss": AlarmRule("F", 0.1, True, 1),
    "leakage": AlarmRule("A", 0.06, True, 1),
    "voltage-sensor": AlarmRule("V", 0.01, False, 3, "its voltage sensor has failed"),
    "current-sensor": AlarmRule("A", 0.01, False, 3, "its current sensor has failed"),
    "switch-fault": AlarmRule("", 0, True, 4),
    "untrusted": AlarmRule("", 0, False, 3, "the signals do not fit the model"),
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
