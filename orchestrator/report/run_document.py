"""The report of one run, and the comparison of several."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.report.ageing import ageing_charts
from orchestrator.report.converter_tables import harmonic_sections, nameplate_table
from orchestrator.report.document import Chart, Document, Series, Style, Table, Tone, colour
from orchestrator.report.run_charts import ERROR_AXIS, RunCharts
from orchestrator.report.traces import Traces
from orchestrator.report.window import Window, event_text, overlap
from orchestrator.report.worst_modules import worst_modules
from orchestrator.results.detection import undetected
from orchestrator.results.folder import RunFolder
from orchestrator.results.requirements import missed
from orchestrator.results.scoring import worst_innovation_v
from orchestrator.results.trust import Trust
from orchestrator.results.truth import changes
from orchestrator.results.wording import alarm_text, error_figures, fault_text, figure, seconds
from orchestrator.scenario.loading import scenario_table

_MAX_ROWS = 200
_MAX_OVERVIEW_ROWS = 10
_MAX_CLOSE_UPS = 10
_LINES: tuple[Style, ...] = ("line", "dashed", "dotted")
_ERROR_HEADINGS = ["max error (%)", "RMS error (%)", "capacitance error (%)"]
_HEALTH_MEANINGS = {
    "innovation_rms_v": "the measured arm voltage less the predicted one",
    "innovation_ratio": "that, over what the filter expected; best near 1",
    "rejected_share": "of the arm voltages, as outliers",
    "gate_misfit_share": "of the gates, which the modulator's model did not predict",
    "visibility": "how well the gates tell the modules apart, from 0 to 1",
    "voltage_noise_v": "σ, as the filter found it",
    "current_noise_a": "σ, as the filter found it",
    "changes_noticed": "sudden changes of a module",
    "edge_noise_share": "of the arm voltage's scatter, which comes with the edges",
    "untrusted_share": "of the run",
}


def run_overview(run: RunFolder, trust: Trust) -> Document:
    """What the summary alone can tell."""
    summary, timeline = run.summary, _timeline(run, _MAX_OVERVIEW_ROWS)
    verdict, tone = _verdict(summary, trust)
    return Document(
        title=run.scenario.name,
        verdict=verdict,
        tone=tone,
        headlines=list(_headlines(summary)),
        signs=list(trust.sentences()),
        warnings=[*(line for line in missed(summary) if line not in verdict), *summary["warnings"]],
        sections=[*_estimator_table(summary), *([timeline] if timeline.rows else [])],
    )


def run_document(window: Window) -> Document:
    run, summary = window.run, window.run.summary
    drawn = RunCharts(window)
    charts, timeline = list(drawn), _timeline(run, _MAX_ROWS)
    brief = 0 < len(timeline.rows) <= _MAX_OVERVIEW_ROWS  # or it would push the charts away
    sections = [
        *_estimator_table(summary),
        *([timeline] if brief else []),
        *worst_modules(window, drawn.traces),
        *(chart for chart in charts if chart.key != "link"),
        *harmonic_sections(window),
        *([] if brief else [timeline]),
        nameplate_table(run.scenario),
        *(chart for chart in charts if chart.key == "link"),
        _health_table(summary, run.arms),
        _facts_table(summary),
    ]
    close_ups = list(_close_ups(window, drawn.traces.main.detail))[:_MAX_CLOSE_UPS]
    return replace(
        run_overview(run, window.trust),
        sections=sections,
        scope=_scope(window),
        span_s=window.span_s,
        close_ups=close_ups,
    )


def comparison_document(windows: Sequence[Window]) -> Document:
    runs = [window.run for window in windows]
    names = [run.path.resolve().name for run in runs]
    labels = names if len(set(names)) == len(names) else [str(run.path) for run in runs]
    rows = []
    for label, run in zip(labels, runs, strict=True):
        counts = [str(run.summary[key]) for key in ("alarms_raised", "lost_samples")]
        for name, scores in run.summary["estimators"].items():
            rows.append([label, name, *error_figures(scores), _status(run.summary), *counts])
    headings = ["run", "estimator", *_ERROR_HEADINGS, "status", "alarms", "lost samples"]
    tones = [_verdict(window.run.summary, window.trust)[1] for window in windows]
    doubtful = tones.count("doubtful")
    return Document(
        title=f"{len(runs)} runs compared",
        verdict=f"{len(runs) - tones.count('bad')} of {len(runs)} runs completed as required"
        + f"; {doubtful} with alarms, warnings or doubts" * bool(doubtful),
        tone="bad" if "bad" in tones else "doubtful" if doubtful else "good",
        warnings=[
            f"{label}: {warning}"
            for label, run in zip(labels, runs, strict=True)
            for warning in [*missed(run.summary), *run.summary["warnings"]]
        ],
        sections=[
            Table("Results", headings, rows),
            _differences(labels, runs),
            *_compared_charts(labels, windows),
            *ageing_charts(runs),
        ],
        signs=[
            f"{label}: {sentence}"
            for label, window in zip(labels, windows, strict=True)
            for sentence in window.trust.sentences()
        ],
        scope="The charts show a window; the table is of the whole runs." * windows[0].chosen,
    )


def _compared_charts(labels: Sequence[str], windows: Sequence[Window]) -> Iterator[Chart]:
    """A run has one colour in every chart, and an estimator one kind of line or else one view."""
    names = list(dict.fromkeys(n for each in windows for n in each.run.scenario.estimator.names))
    styles = dict(zip(names, _LINES, strict=False)) if len(names) <= len(_LINES) else {}
    errors: dict[str, list[Series]] = {}
    spreads: list[Series] = []
    for place, (label, window) in enumerate(zip(labels, windows, strict=True)):
        traces, scenario = Traces(window, share=1 / len(windows)), window.run.scenario
        for name in scenario.estimator.names:
            if (key := f"error_v/{name}") in traces.main:
                error_pct = 100 * traces.main.highs(key) / scenario.converter.rated_module_v
                x, style = traces.main.bin_times, styles.get(name, "line")
                series = Series(f"{label}: {name}", x, error_pct, colour(place), style)
                errors.setdefault("" if styles else name, []).append(series)
        if "voltage_v" in traces.modules:
            spread_v = np.ptp(traces.modules.means("voltage_v"), axis=2).max(axis=1)
            spreads.append(Series(label, traces.modules.bin_times, spread_v, colour(place)))
    if errors:
        title, note = "Largest error of any module", "Each point is the largest of its stretch."
        yield Chart("error", title, ERROR_AXIS, dict(errors), log_y=True, note=note)
    if spreads:
        title = "Highest less lowest module, as estimated"
        note = "In the worst arm, from each module's mean over a stretch."
        yield Chart("spread", title, "voltage (V)", {"": spreads}, note=note)


def _scope(window: Window) -> str:
    run, sentences = window.run, []
    if window.chosen:
        start_s, stop_s = window.span_s
        sentences.append(
            f"The charts and harmonics show {seconds(start_s)} to {seconds(stop_s)}. "
            "The other figures are of the whole run."
        )
    if window.thinned:
        kept_s = sum(map(len, window.kept)) / run.scenario.sample_hz
        sentences.append(
            f"Under storage.keep_s, {kept_s:g} s of these samples are kept. The rest is drawn "
            "from the run's trend, and is blank in a chart that needs the samples themselves."
        )
    if run.estimates_every > 1:
        sentences.append(
            f"Estimates are drawn and scored for one sample in {run.estimates_every} "
            "(link.estimates_every). Protection has judged them all."
        )
    return " ".join(sentences)


def _close_ups(window: Window, detail: Sequence[range]) -> Iterator[tuple[str, float, float]]:
    """The moments that lie where every sample is drawn, each with the time around it."""
    clock, shown = window.run.clock, list[range]()
    for moment in window.moments():
        for part in detail:
            near = overlap(part, moment.samples(window.cycle))
            held = near.start <= moment.sample <= near.stop and len(near) > 1
            if held and not any(moment.sample in each for each in shown):
                shown.append(near)
                yield moment.label, clock.time_s(near[0]), clock.time_s(near[-1])


def _status(summary: Mapping[str, Any]) -> str:
    keys = [each["key"] for each in summary["requirements"] if not each["met"]]
    is_missed = keys and summary["status"] == "complete"
    return f"missed {', '.join(keys)}" if is_missed else str(summary["status"])


def _verdict(summary: Mapping[str, Any], trust: Trust) -> tuple[str, Tone]:
    if summary["status"] != "complete":
        cause = f": {summary['error']}" if summary.get("error") else ""
        return f"Incomplete ({summary['status']}){cause}", "bad"
    if lines := missed(summary):
        return f"Not as required: {'; '.join(lines)}", "bad"
    if trust.failed_switches:
        return "Complete, but a switch has failed", "bad"
    if trust.doubted_at_the_end:
        return "Complete, but the estimates are not to be trusted", "bad"
    health = next(iter(summary["estimators"].values()))["health"]
    if trust.doubts or any(arm.get("untrusted_share") for arm in health.values()):
        return "Complete, but for a time the estimates were not to be trusted", "doubtful"
    counts = {
        "alarm": summary["alarms_raised"],
        "undetected fault": len(undetected(summary["faults"])),
        "warning": len(summary["warnings"]),
    }
    found = [f"{count} {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
    text = "Complete" + (", and every requirement is met" if summary["requirements"] else "")
    return (f"{text}; {', '.join(found)}", "doubtful") if found else (text, "good")


def _headlines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    name, scores = next(iter(summary["estimators"].items()))
    if scores["max_error_pct"] is not None:
        yield f"{figure(scores['max_error_pct'])} %", f"largest error of {name}"
        yield f"{figure(scores['rms_error_pct'])} %", "RMS error"
    elif innovation_v := worst_innovation_v(scores):
        yield f"{figure(innovation_v)} V", f"RMS innovation of {name}; nothing to score against"
    if scores["capacitance_error_pct"] is not None:
        yield f"{figure(scores['capacitance_error_pct'])} %", "capacitance error at the end"
    elif scores.get("capacitance_std_pct") is not None:  # an older folder has no such key
        yield f"{figure(scores['capacitance_std_pct'])} %", "largest σ of a capacitance"
    yield str(summary["alarms_raised"]), "alarms"
    yield f"{seconds(summary['samples'] / summary['sample_hz'])}", f"{summary['samples']} samples"
    yield str(summary["lost_samples"]), "samples lost"


def _estimator_table(summary: Mapping[str, Any]) -> Iterator[Table]:
    """If anything was scored."""
    rows = []
    for name, scores in summary["estimators"].items():
        share = scores["within_3_std_share"]
        rows.append([name, *error_figures(scores), figure(None if share is None else 100 * share)])
    note = (
        "Voltage errors are a share of the rated module voltage, over all modules, "
        f"from {seconds(summary['scored_from_s'])} on. They need true voltages."
    )
    if any(cell != "-" for row in rows for cell in row[1:]):
        yield Table(
            "Estimators", ["estimator", *_ERROR_HEADINGS, "errors within 3σ (%)"], rows, note
        )


def _health_table(summary: Mapping[str, Any], arms: Sequence[str]) -> Table:
    rows = []
    for name, scores in summary["estimators"].items():
        by_arm = [scores["health"].get(arm, {}) for arm in arms]
        for key in dict.fromkeys(key for figures in by_arm for key in figures):
            values = (figure(figures.get(key)) for figures in by_arm)
            rows.append([name, key, *values, _HEALTH_MEANINGS.get(key, "")])
    note = "These figures need no true voltages."
    return Table("Health", ["estimator", "figure", *arms, "meaning"], rows, note)


def _timeline(run: RunFolder, most: int) -> Table:
    entries = [(alarm["time_s"], "alarm", alarm_text(alarm)) for alarm in run.summary["alarms"]]
    entries += [(fault["time_s"], "fault", fault_text(fault)) for fault in run.summary["faults"]]
    entries += [(event.time_s, "event", event_text(event)) for event in changes(run)]
    rows = [[f"{time_s:.10g}", kind, text] for time_s, kind, text in sorted(entries)]
    note = f"The first {most}; alarms.jsonl has every alarm." if len(rows) > most else ""
    return Table("Alarms and events", ["time (s)", "kind", "what"], rows[:most], note)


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


def _differences(labels: Sequence[str], runs: Sequence[RunFolder]) -> Table:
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
