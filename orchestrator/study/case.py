"""One case of a sweep, from its scenario to the figures in its rows."""

import tempfile
from collections.abc import Mapping
from typing import Any

from orchestrator.engine.cosimulation import run
from orchestrator.results.detection import slowest_detection_s, undetected
from orchestrator.results.requirements import missed
from orchestrator.results.scoring import worst_innovation_v
from orchestrator.results.wording import fault_text

_SCORES = ("max_error_pct", "rms_error_pct", "capacitance_error_pct", "within_3_std_share")


def case_figures(
    scenario: Mapping[str, Any], folder: str | None = None, plant: list[str] | None = None
) -> dict[str, Any]:
    """It runs in this process, and keeps no signals. A worker's temporary files go to `folder`."""
    if folder is not None:
        tempfile.tempdir = folder  # the parent clears it, even after a crash
    with tempfile.TemporaryDirectory() as out:
        summary = run(scenario, plant=plant, in_process=True, out=out, report=False).summary
    unseen = map(fault_text, undetected(summary["faults"]))
    shared = summary["balance"] | {
        "alarms": summary["alarms_raised"],
        "detection_delay_s": slowest_detection_s(summary["faults"]),
        "lost_samples": summary["lost_samples"],
        "status": "missed" if missed(summary) else "complete",
        "message": "; ".join([*missed(summary), *unseen, *summary["warnings"]]),
    }
    figures = {}
    for name, scores in summary["estimators"].items():
        figures[name] = {key: scores[key] for key in _SCORES} | shared
        if plant:  # it may have no true voltages
            figures[name]["innovation_rms_v"] = worst_innovation_v(scores)
    return figures
