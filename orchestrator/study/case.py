"""One case of a sweep, from its scenario to the figures in its rows."""

import tempfile
from collections.abc import Mapping
from typing import Any

from orchestrator.engine.cosimulation import run
from orchestrator.results.detection import slowest_detection_s, undetected
from orchestrator.results.requirements import missed
from orchestrator.results.scoring import worst_innovation_v
from orchestrator.results.wording import fault_text

# Not `compute_us`: a clock's reading would keep the table from repeating.
_SCORES = (
    *("max_error_pct", "rms_error_pct", "capacitance_error_pct", "within_3_std_share"),
    "convergence_s",
)


def case_figures(scenario: Mapping[str, Any], plant: list[str] | None = None) -> dict[str, Any]:
    """By estimator. Each has a run of its own, since only a run's first feeds protection."""
    return {name: _figures(scenario, name, plant) for name in scenario["estimator"]["names"]}


def _figures(scenario: Mapping[str, Any], name: str, plant: list[str] | None) -> dict[str, Any]:
    """It runs in this process, and keeps no signals."""
    with tempfile.TemporaryDirectory() as out:
        result = run(
            scenario, plant=plant, estimators=[name], in_process=True, out=out, report=False
        )
        summary = result.summary
    scores, unseen = summary["estimators"][name], map(fault_text, undetected(summary["faults"]))
    figures = {
        **{key: scores[key] for key in _SCORES},
        **summary["balance"],
        "alarms": summary["alarms_raised"],
        "detection_delay_s": slowest_detection_s(summary["faults"]),
        "lost_samples": summary["lost_samples"],
        "status": "missed" if missed(summary) else "complete",
        "message": "; ".join([*missed(summary), *unseen, *summary["warnings"]]),
    }
    if plant:  # it may have no true voltages
        figures["innovation_rms_v"] = worst_innovation_v(scores)
    return figures
