"""One case of a sweep, from its scenario to the figures in its rows."""

import tempfile
from collections.abc import Mapping
from typing import Any

from orchestrator.cosimulation import run
from orchestrator.results.detection import slowest_detection_s
from orchestrator.results.requirements import missed


def case_figures(scenario: Mapping[str, Any], folder: str) -> dict[str, Any]:
    """It runs in this process, and keeps no signals."""
    tempfile.tempdir = folder  # the parent clears it, even after a crash
    with tempfile.TemporaryDirectory() as out:
        summary = run(scenario, in_process=True, out=out, report=False).summary
    keys = ("max_error_pct", "rms_error_pct", "capacitance_error_pct", "within_3_std_share")
    shared = summary["balance"] | {
        "alarms": summary["alarms_raised"],
        "detection_delay_s": slowest_detection_s(summary["faults"]),
        "lost_samples": summary["lost_samples"],
        "status": "missed" if missed(summary) else "complete",
        "message": "; ".join([*missed(summary), *summary["warnings"]]),
    }
    return {
        name: {key: scores[key] for key in keys} | shared
        for name, scores in summary["estimators"].items()
    }
