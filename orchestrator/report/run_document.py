"""The report of one run, and the comparison of several."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from orchestrator.report.document import Chart, Document, Series, Table, colour
from orchestrator.report.run_charts import RunCharts, error_series
from orchestrator.report.traces import Traces
from orchestrator.results.folder import Run
from orchestrator.results.requirements import missed
from orchestrator.results.wording import alarm_text, error_figures, fault_text, figure
from orchestrator.scenario.loading import scenario_table

_MAX_ROWS = 200
_ERROR_HEADINGS = ["max error (%)", "RMS error (%)", "capacitance error (%)"]


def run_document(run: Run) -> Document:
    summary = run.summary
    verdict, tone = _verdict(summary)
    charts = list(RunCharts(run))
    link = [chart for chart in charts if chart.key == "link"]
    return Document(
        title=run.scenario.name,
        verdict=verdict,
        tone=tone,
        headlines=list(_headlines(summary)),
        warnings=[*missed(summary), *summary["warnings"]],
        sections=[
            _estimator_table(summary),
            *(chart for chart in charts if chart.key != "link"),
            _timeline(run),
            *link,
            _health_table(summary),
            _facts_table(summary),
        ],
    )


def comparison_document(runs: Sequence[Run]) -> Document:
    names = [run.path.resolve().name for run in runs]
    labels = names if len(set(names)) == len(names) else [str(run.path) for run in runs]
    errors: list[Series] = []
    spreads: list[Series] = []
    rows = []
    for place, (label, run) in enumerate(zip(labels, runs, strict=True)):
        traces = Traces(run, share=1 / len(runs))
        errors += error_series(traces, f"{label}: ", len(errors))
        if extremes := traces.envelopes.get("estimate_range_v"):
            spread_v = (extremes.high[..., 1] - extremes.high[..., 0]).max(axis=1)
            spreads.append(
                Series(label, traces.seconds(extremes.centres()), spread_v, colour(place))
            )
        counts = [str(run.summary[key]) for key in ("status", "alarms_raised", "lost_samples")]
        for name, scores in run.summary["estimators"].items():
            rows.append([label, name, *error_figures(scores), *counts])
    headings = ["run", "estimator", *_ERROR_HEADINGS, "status", "alarms", "lost samples"]
    sections: list[Chart | Table] = [Table("Results", headings, rows), _differences(labels, runs)]
    if errors:
        y_label = "share of rated module voltage (%)"
        sections.append(
            Chart("error", "Largest error of any module", y_label, {"": errors}, log_y=True)
        )
    if spreads:
        title = "Highest less lowest module, as estimated"
        sections.append(Chart("spread", title, "voltage (V)", {"": spreads}))
    tones = [_verdict(run.summary)[1] for run in runs]
    return Document(
        title=f"{len(runs)} runs compared",
        verdict=f"{len(runs) - tones.count('bad')} of {len(runs)} runs completed as required",
        tone="bad" if "bad" in tones else "good",
        sections=sections,
    )


def _verdict(summary: Mapping[str, Any]) -> tuple[str, Literal["good", "doubtful", "bad"]]:
    if summary["status"] != "complete":
        cause = f": {summary['error']}" if summary.get("error") else ""
        return f"Incomplete ({summary['status']}){cause}", "bad"
    if missed(summary):
        return "Complete, but a requirement is missed", "bad"
    counts = {"alarm": summary["alarms_raised"], "warning": len(summary["warnings"])}
    found = [f"{count} {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
    text = "Complete" + (", and every requirement is met" if summary["requirements"] else "")
    return (f"{text}; {' and '.join(found)}", "doubtful") if found else (text, "good")


def _headlines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    name, scores = next(iter(summary["estimators"].items()))
    if scores["max_error_pct"] is not None:
        yield f"{figure(scores['max_error_pct'])} %", f"largest error of {name}"
        yield f"{figure(scores['rms_error_pct'])} %", "RMS error"
    elif values := [arm.get("innovation_rms_v", 0) for arm in scores["health"].values()]:
        yield f"{figure(max(values))} V", f"RMS innovation of {name}; nothing to score against"
    if scores["capacitance_error_pct"] is not None:
        yield f"{figure(scores['capacitance_error_pct'])} %", "capacitance error at the end"
    yield str(summary["alarms_raised"]), "alarms"
    yield f"{summary['samples'] / summary['sample_hz']:g} s", f"{summary['samples']} samples"
    yield str(summary["lost_samples"]), "samples lost"


def _estimator_table(summary: Mapping[str, Any]) -> Table:
    rows = []
    for name, scores in summary["estimators"].items():
        share = scores["within_3_std_share"]
        rows.append([name, *error_figures(scores), figure(None if share is None else 100 * share)])
    note = (
        "Voltage errors are a share of the rated module voltage, over all modules, "
        f"from {summary['scored_from_s']:g} s on. They need true voltages."
    )
    return Table(
        "Estimators", ["estimator", *_ERROR_HEADINGS, "within 3 deviations (%)"], rows, note
    )


def _health_table(summary: Mapping[str, Any]) -> Table:
    rows = [
        [name, arm, ", ".join(f"{key} {figure(value)}" for key, value in figures.items())]
        for name, scores in summary["estimators"].items()
        for arm, figures in scores["health"].items()
    ]
    return Table("Health", ["estimator", "arm", "figures that need no true voltages"], rows)


def _timeline(run: Run) -> Table:
    entries = [(alarm["time_s"], "alarm", alarm_text(alarm)) for alarm in run.summary["alarms"]]
    entries += [(fault["time_s"], "fault", fault_text(fault)) for fault in run.summary["faults"]]
    for event in run.scenario.events:
        keys = event.model_dump(exclude_none=True, exclude={"time_s"})
        entries.append((event.time_s, "event", ", ".join(f"{k} = {v}" for k, v in keys.items())))
    rows = [[f"{time_s:g}", kind, text] for time_s, kind, text in sorted(entries)]
    note = f"The first {_MAX_ROWS}; alarms.jsonl has every alarm." if len(rows) > _MAX_ROWS else ""
    return Table("Alarms and events", ["time (s)", "kind", "what"], rows[:_MAX_ROWS], note)


def _facts_table(summary: Mapping[str, Any]) -> Table:
    keys = (
        "started_at",
        "version",
        "broker",
        "node",
        "wall_s",
        "link",
        "plant_counters",
        "balance",
    )
    facts = {"plant": summary["plant"] or "the converter's FMU"} | {k: summary[k] for k in keys}
    rows = [
        [key, figure(value) if isinstance(value, float) else str(value)]
        for key, value in _flat(facts)
        if value is not None
    ]
    return Table("The run", ["key", "value"], rows)


def _differences(labels: Sequence[str], runs: Sequence[Run]) -> Table:
    tables = [dict(_flat(scenario_table(run.scenario))) for run in runs]
    keys = dict.fromkeys(key for table in tables for key in table)
    rows = [[key, *(f"{table.get(key, '-')!s:.200}" for table in tables)] for key in keys]
    differing = [row for row in rows if any(t.get(row[0]) != tables[0].get(row[0]) for t in tables)]
    return Table("Where the scenarios differ", ["key", *labels], differing[:_MAX_ROWS])


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
