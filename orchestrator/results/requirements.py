"""Hold a run's summary against `[requirements]`."""

from collections.abc import Mapping
from typing import Any

from orchestrator.results.detection import slowest_detection_s, undetected
from orchestrator.scenario.sections import Requirements


def check_requirements(limits: Requirements, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A figure that could not be measured misses its limit."""
    link = summary.get("link", {})
    measured = next(iter(summary["estimators"].values())) | {
        "latency_p99_s": link.get("latency_s", {}).get("p99"),
        "lost_samples": summary["lost_samples"],
        "overruns": link.get("overruns"),
        "alarms": summary["alarms_raised"],
        "detection_delay_s": slowest_detection_s(summary["faults"]),
        "backlog_s": link.get("max_backlog_s"),
        "unestimated_samples": summary["unestimated_samples"],
    }
    return [
        {
            "key": key,
            "limit": limit,
            "value": measured[key],
            "met": measured[key] is not None and measured[key] <= limit,
        }
        for key, limit in limits
        if limit is not None
    ]


def missed(summary: Mapping[str, Any]) -> list[str]:
    """One line for each requirement that the run did not meet."""
    return [
        f"requirements.{each['key']} = {each['limit']:g} is missed: {_how(each, summary)}"
        for each in summary["requirements"]
        if not each["met"]
    ]


def _how(requirement: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    if requirement["value"] is not None:
        return f"it is {requirement['value']:.4g}"
    if requirement["key"] == "detection_delay_s" and undetected(summary["faults"]):
        return "a fault was not detected"
    return "this run cannot measure it"
