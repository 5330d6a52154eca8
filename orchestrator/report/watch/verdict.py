"""What the live page says of a run. Its script only shows this, and judges nothing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimator_node.alarms import ALARMS, doubt_of, doubted_arms
from estimator_node.protection.settings import ProtectionSettings
from orchestrator.report.document import Tone
from orchestrator.results.capacitances import no_better_than_nameplate

SILENT_AFTER_S = 3.0
_GONE_AFTER_S = 60.0  # of silence, after which a run that never said so is taken to have ended
_DEFAULT_REACH_SHARE = ProtectionSettings().over_voltage_pct / 100 - 1
_NODE_ENDINGS = {"stopped": "was stopped", "lost": "has died or lost its connection"}

Json = dict[str, Any]


class Sign(NamedTuple):
    """One line at the top of the page."""

    text: str
    tone: Tone


@dataclass(frozen=True)
class RunNews:
    """All that has been heard of a run."""

    summary: Json | None
    status: Json | None
    standing: list[Json]
    age_s: float
    summary_age_s: float
    node_state: str | None
    """What its node has said of itself since the last summary."""
    trouble: str | None
    """Why the page itself cannot hear the broker."""

    @property
    def ended(self) -> bool:
        return self.status is not None and self.status["status"] != "running"

    @property
    def limits(self) -> Mapping[str, float]:
        return self.status["limits"] if self.status else {}


def verdict(news: RunNews) -> Json:
    """`signs` has the worst first, after any reason for which the figures are `stale`."""
    stale, doubts = _staleness(news), doubted_arms(news.standing)
    signs = [*filter(None, [stale]), *_alarm_signs(news.standing)]
    if uncertain := [arm for arm in _uncertain_arms(news) if arm not in doubts]:
        text = f"Uncertain ({', '.join(uncertain)}): 3σ of an estimate reaches as far as its limits"
        signs.append(Sign(text, "doubtful"))
    if not signs:
        waiting = Sign("Waiting for the first estimates", "doubtful")
        signs.append(Sign("Running", "good") if news.summary else waiting)
    return {
        "signs": signs,
        "worst": next((sign for sign in signs if sign.tone == "bad"), signs[0]),
        "going": not news.ended and news.age_s < _GONE_AFTER_S,
        "stale": stale is not None,
        "doubted_arms": list(doubts),
        "unknown_capacitances": dict(_unknown_capacitances(news)),
    }


def gravest_first(alarms: Sequence[Json]) -> list[Json]:
    """Among equals, the oldest first. A later release's kind counts as the gravest."""

    def rank(alarm: Json) -> tuple[float, float]:
        rule = ALARMS.get(alarm["kind"])
        return -rule.gravity if rule else -np.inf, alarm["time_s"]

    return sorted(alarms, key=rank)


def _staleness(news: RunNews) -> Sign | None:
    """Why the estimates on the page are not those of the present, if they are not."""
    status = news.status or {}
    if news.ended:
        if status["status"] == "failed":
            return Sign(f"The run has failed: {status['error'] or 'its report says why'}", "bad")
        if status["missed"]:
            return Sign(f"The run has ended: {'; '.join(status['missed'])}", "bad")
        return Sign(f"The run has ended: {status['status']}", "doubtful")
    if news.trouble:
        return Sign(f"No news: {news.trouble}", "bad")
    if news.node_state in _NODE_ENDINGS:
        return Sign(f"No estimates: the node {_NODE_ENDINGS[news.node_state]}", "bad")
    if news.age_s > SILENT_AFTER_S:
        return Sign(f"No news for {news.age_s:.0f} s", "bad")
    if news.summary_age_s > SILENT_AFTER_S:
        return Sign(f"Late: no estimates for {news.summary_age_s:.0f} s", "bad")
    if status.get("late"):
        behind = "some" if status["behind_s"] is None else f"{status['behind_s']:.1f}"
        return Sign(f"Late: the estimates are {behind} s behind the plant", "bad")
    return None


def _alarm_signs(standing: Sequence[Json]) -> Iterator[Sign]:
    """One for the failed switches, one for each cause of doubt, and one for all other alarms."""
    groups: dict[tuple[str, str | None], list[Json]] = {}
    for alarm in gravest_first(standing):
        title = "Failed switch" if alarm["kind"] == "switch-fault" else "Alarm"
        groups.setdefault((title, doubt_of(alarm)), []).append(alarm)
    for (title, doubt), (first, *more) in groups.items():
        if doubt:
            arms = dict.fromkeys(alarm["arm"] for alarm in (first, *more))
            yield Sign(f"Not to be trusted ({', '.join(arms)}): {doubt}", "bad")
            continue
        kind = f"{first['kind']}, " if title == "Alarm" else ""
        module = f" {first['module']}" if first["module"] else ""
        cause = f": {first['cause']}" if first["cause"] else ""
        rest = f", and {len(more)} more" if more else ""
        place = f"{first['arm']}{module}, at {first['time_s']:.4f} s"
        yield Sign(f"{title}: {kind}{place}{cause}{rest}", "bad")


def _uncertain_arms(news: RunNews) -> Iterator[str]:
    """Those in which 3σ of some module is as far as its limits are, so no alarm could be sure."""
    if news.summary is None:
        return
    reach_v = _DEFAULT_REACH_SHARE * news.summary["rated_v"]
    if {"over_v", "under_v"} <= news.limits.keys():
        reach_v = (news.limits["over_v"] - news.limits["under_v"]) / 2
    for name, arm in news.summary["arms"].items():
        if 3 * max(filter(None, arm["std_v"] or ()), default=0) > reach_v:
            yield name


def _unknown_capacitances(news: RunNews) -> Iterator[tuple[str, int]]:
    if news.summary is None or not (nameplate_f := news.limits.get("nameplate_f")):
        return
    for name, arm in news.summary["arms"].items():
        values, stds = arm["capacitance_f"], arm["capacitance_std_f"]
        if values and stds and len(values) == len(stds):
            estimate_f, std_f = np.array([values, stds], float)
            yield name, int(no_better_than_nameplate(estimate_f, std_f, nameplate_f).sum())
