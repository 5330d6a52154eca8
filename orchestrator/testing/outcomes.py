"""What the pytest plugin tells of a test's run."""

from orchestrator.report.building import write_report
from orchestrator.results import layout
from orchestrator.results.folder import RunFolder
from orchestrator.results.requirements import missed


def figures(run: RunFolder) -> dict[str, object]:
    """Those that it measured. The errors are the first estimator's."""
    summary = run.summary
    scores = next(iter(summary["estimators"].values()))
    found = {
        "folder": str(run.path),
        **{key: summary[key] for key in ("status", "samples", "lost_samples", "alarms_raised")},
        **{key: scores.get(key) for key in ("max_error_pct", "rms_error_pct")},
        "latency_p99_s": summary["link"]["latency_s"]["p99"],
        **{each["key"]: each["value"] for each in summary["requirements"]},
    }
    return {name: value for name, value in found.items() if value is not None}


def missed_lines(run: RunFolder) -> list[str]:
    return [f"{line} ({run.path / layout.REPORT})" for line in missed(run.summary)]


def written_report(run: RunFolder) -> str:
    """Its path, or why there is none. That must not hide the test's own failure."""
    page = run.path / layout.REPORT
    try:
        if not page.exists():
            write_report([run])
    except Exception as error:
        return f"none could be written ({error}); see {run.path}"
    return str(page)
