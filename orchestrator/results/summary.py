"""Complete a run's summary with all that follows from its recorded signals."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from orchestrator.results.detection import faults
from orchestrator.results.digest import Digest
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.requirements import check_requirements
from orchestrator.results.scoring import balance, score
from orchestrator.signals import lost_rows

MAX_LISTED_ALARMS = 1000


def judged(run: RecordedRun, stored: Mapping[str, Any], digest: Digest | None) -> dict[str, Any]:
    """`stored` holds what only the running process knew, and `digest` what it has deleted."""
    summary = dict(stored)
    if summary.get("samples") != run.samples:  # it was cut off after its last summary
        summary["samples"], summary["lost_samples"] = run.samples, _lost_samples(run, digest)
    summary["unestimated_samples"] = run.samples - run.estimated_samples
    if digest is not None:
        time_s = run.clock.time_s
        summary["kept_s"] = [[time_s(span[0]), time_s(span[-1])] for span in run.kept if span]
    scores, known = score(run, digest), summary.get("estimators", {})
    summary["estimators"] = {
        name: known.get(name, {}) | figures for name, figures in scores.estimators.items()
    }
    summary["scored_from_s"] = run.clock.time_s(scores.first)
    summary["balance"] = balance(run)
    summary["alarms"] = list(itertools.islice(run.alarms(), MAX_LISTED_ALARMS))
    summary["alarms_raised"] = sum(alarm["active"] for alarm in run.alarms())
    summary["faults"] = faults(run)
    warnings = [*summary.get("warnings", ()), *scores.warnings, *_gaps(run, summary)]
    summary["warnings"] = list(dict.fromkeys(warnings))
    summary["requirements"] = check_requirements(run.scenario.requirements, summary)
    return summary


def _lost_samples(run: RecordedRun, digest: Digest | None) -> int:
    lost, unread = (0, 0) if digest is None else (digest.lost_samples, digest.samples)
    return lost + sum(int(lost_rows(block).sum()) for block in run.blocks(unread))


def _gaps(run: RecordedRun, summary: Mapping[str, Any]) -> Iterator[str]:
    """Warnings about what the folder lacks."""
    if lost := summary["lost_samples"]:
        yield f"{lost} of {run.samples} samples were lost"
    if unanswered := summary["unestimated_samples"]:
        yield f"the last {unanswered} samples have no estimates"
    raised = (
        run.clock.nearest_sample(alarm["time_s"]) for alarm in run.alarms() if alarm["active"]
    )
    old = (sample for sample in raised if 0 <= sample < run.kept[-1].start)
    if bare := sum(not any(sample in span for span in run.kept) for sample in old):
        yield (
            f"the samples around {bare} of the alarms were deleted, "
            f"since storage.alarm_windows is {run.scenario.storage.alarm_windows}"
        )
