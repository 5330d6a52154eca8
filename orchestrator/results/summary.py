"""Complete a run's summary with all that follows from its recorded signals."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from orchestrator.results.detection import faults
from orchestrator.results.requirements import check_requirements
from orchestrator.results.scoring import balance, first_scored, score
from orchestrator.signals import lost_rows

if TYPE_CHECKING:
    from orchestrator.results.folder import Run

MAX_LISTED_ALARMS = 1000


def judged(run: "Run", stored: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` holds what only the running process knew."""
    summary = dict(stored)
    if summary.get("samples") != run.samples:  # it was cut off after its last summary
        summary["samples"] = run.samples
        summary["lost_samples"] = sum(int(lost_rows(each).sum()) for each in run.blocks())
    scores, warnings = score(run)
    known = summary.get("estimators", {})
    summary["estimators"] = {name: known.get(name, {}) | each for name, each in scores.items()}
    summary["scored_from_s"] = (run.origin + first_scored(run)) / run.scenario.sample_hz
    summary["balance"] = balance(run)
    summary["alarms"] = list(itertools.islice(run.alarms(), MAX_LISTED_ALARMS))
    summary["alarms_raised"] = sum(alarm["active"] for alarm in run.alarms())
    summary["faults"] = faults(run, [alarm for alarm in summary["alarms"] if alarm["active"]])
    if lost := summary["lost_samples"]:
        warnings.append(f"{lost} of {run.samples} samples were lost")
    if unanswered := run.samples - run.estimated_samples:
        warnings.append(f"the last {unanswered} samples have no estimates")
    summary["warnings"] = list(dict.fromkeys([*summary.get("warnings", ()), *warnings]))
    summary["requirements"] = check_requirements(run.scenario.requirements, summary)
    return summary
