"""The report of a sweep."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.report.document import Chart, Document, Heatmap, Series, Table, colour
from orchestrator.results.wording import figure
from orchestrator.scenario.loading import key_parts
from orchestrator.signals import Array
from orchestrator.study.plan import Plan

Row = dict[str, Any]

FIGURES = {
    "max_error_pct": "largest error (%)",
    "rms_error_pct": "RMS error (%)",
    "capacitance_error_pct": "capacitance error (%)",
    "within_3_std_share": "errors within 3σ (share)",
    "spread_v": "spread of mean module voltages (V)",
    "clamp_current_a": "summed clamp current (A)",
    "alarms": "alarms (count)",
    "detection_delay_s": "slowest detection (s)",
    "lost_samples": "lost samples (count)",
    "convergence_s": "convergence (s)",
}
"""The table's columns of results, and their axes' labels."""
_INNOVATION = {"innovation_rms_v": "RMS innovation, worst arm (V)"}  # it needs no true voltages
_ERRORS = ("max_error_pct", "rms_error_pct", "capacitance_error_pct", "innovation_rms_v")
_MAX_LISTED = 20
_MAX_DOTS = 20_000  # of one figure, over all its charts


def figures_of(plan: Plan) -> dict[str, str]:
    return FIGURES | _INNOVATION if plan.plant else FIGURES


def sweep_document(plan: Plan, rows: Sequence[Row]) -> Document:
    finished, bad = len({row["case"] for row in rows}), bad_cases(rows)
    sections: list[Chart | Table] = [error_statistics(plan, rows)]
    keys = [*plan.grid, *plan.draws]
    stride = len(rows) * (len(keys) + 1) // _MAX_DOTS + 1
    if groups := _by_tuning(plan.grid, rows):
        for place, key in enumerate(keys, 1):
            others = _by_tuning([each for each in plan.grid if each != key], rows)
            sections += _by_scale(_against(f"key-{place}", key, key in plan.grid, others, stride))
        sections += _by_scale(_distributions(groups, stride))
    if bad:
        listed = [[case, *problem] for case, problem in bad.items()][:_MAX_LISTED]
        sections.append(Table("Cases that went wrong", ["case", "status", "why"], listed))
    if warned := warned_cases(rows):
        listed = [[case, text] for case, text in warned.items()][:_MAX_LISTED]
        note = f"The first {_MAX_LISTED}; results.csv has all." * (len(warned) > _MAX_LISTED)
        sections.append(Table("Cases with warnings", ["case", "warning"], listed, note))
    return Document(
        title=f"Sweep of {plan.scenario.name}",
        verdict=f"{finished - len(bad)} of {plan.size} cases completed as required"
        + f"; {len(warned)} with warnings" * bool(warned),
        tone="bad" if finished - len(bad) < plan.size else "doubtful" if warned else "good",
        sections=sections,
    )


def bad_cases(rows: Iterable[Row]) -> dict[str, tuple[str, str]]:
    """The status and the cause of each that failed, or in which an estimator missed a limit."""
    rows = list(rows)
    statuses = {row["case"]: row["status"] for row in rows if row["status"] != "complete"}
    causes = _messages(rows, lambda row: row["status"] != "complete")
    return {case: (status, causes[case]) for case, status in statuses.items()}


def warned_cases(rows: Iterable[Row]) -> dict[str, str]:
    """Of those that completed, the warnings: such as that the estimates could not be trusted."""
    return _messages(list(rows), lambda row: row["status"] == "complete" and row["message"])


def _messages(rows: Sequence[Row], is_told: Callable[[Row], object]) -> dict[str, str]:
    """By case. Where a case has several estimators, each text names those that it is about."""
    counts = Counter(row["case"] for row in rows)
    told: dict[str, dict[str, list[str]]] = {}
    for row in filter(is_told, rows):
        told.setdefault(row["case"], {}).setdefault(row["message"], []).append(row["estimator"])
    return {
        case: "; ".join(
            text if len(names) == counts[case] else f"with {', '.join(names)}: {text}"
            for text, names in texts.items()
        )
        for case, texts in told.items()
    }


def _by_tuning(grid_keys: Iterable[str], rows: Sequence[Row]) -> dict[str, list[Row]]:
    """By estimator, and apart for each value that these keys give to one of its options."""
    options = {key: key_parts(key)[2:] for key in grid_keys if key.startswith("estimator.options")}
    groups: defaultdict[str, list[Row]] = defaultdict(list)
    for row in (row for row in rows if row["status"] != "failed"):
        name = row["estimator"]
        values = [
            "=".join([*path[1:], _choice_text(row[key])])
            for key, path in options.items()
            if not path or path[0] == name
        ]
        groups[f"{name} ({', '.join(values)})" if values else name].append(row)
    return groups


def _by_scale(chart: Chart) -> Iterator[Chart]:
    """Errors get a logarithmic axis, or the worst estimator would hide the others.

    Counts and shares, and errors that reach zero, go into a linear chart beside it.
    """
    labels = [(FIGURES | _INNOVATION)[key] for key in _ERRORS]
    logarithmic: dict[str, list[Series] | Heatmap] = {
        label: view
        for label, view in chart.views.items()
        if label in labels and isinstance(view, list) and not any(0 in each.y for each in view)
    }
    linear = {label: view for label, view in chart.views.items() if label not in logarithmic}
    if not logarithmic:
        yield chart
        return
    yield replace(chart, views=logarithmic, log_y=True)
    yield replace(chart, key=f"{chart.key}-other", title=f"{chart.title}: more", views=linear)


def error_statistics(plan: Plan, rows: Sequence[Row]) -> Table:
    """Of the largest error or, where there are no true voltages, of the innovation."""
    key, title = "max_error_pct", "Largest error (%)"
    if all(row.get(key) is None for row in rows) and any(r.get("innovation_rms_v") for r in rows):
        key, title = "innovation_rms_v", "RMS innovation (V); nothing to score against"
    table = []
    for name, group in _by_tuning(plan.grid, rows).items():
        if values := {row["case"]: row[key] for row in group if row.get(key) is not None}:
            figures = map(figure, np.percentile(list(values.values()), [50, 95, 100]))
            extremes = (pick(values, key=values.__getitem__) for pick in (max, min))
            table.append([name, str(len(values)), *figures, *extremes])
    headings = ["estimator", "cases", "median", "95th pct.", "worst", "worst case", "best case"]
    return Table(title, headings, table)


def _figures(groups: dict[str, list[Row]]) -> Iterator[tuple[str, list[tuple[str, Array]]]]:
    """Each figure that tells cases apart, with every estimator's values."""
    for key, label in (FIGURES | _INNOVATION).items():
        values = [
            (name, np.array([row.get(key) for row in rows], float)) for name, rows in groups.items()
        ]
        if key == "alarms" or any(np.nan_to_num(each).any() for _, each in values):
            yield label, values


def _against(
    chart: str, key: str, on_grid: bool, groups: dict[str, list[Row]], stride: int
) -> Chart:
    swept = [row[key] for rows in groups.values() for row in rows]
    x_label, names = key, list[str]()
    if all(isinstance(value, list) for value in swept) and not on_grid:
        x_label = f"{key}, highest less lowest module"
    elif not all(type(value) in (int, float) for value in swept):
        names = list(dict.fromkeys(map(_choice_text, swept)))

    def position(value: Any) -> float:  # noqa: ANN401
        if names:
            return names.index(_choice_text(value)) + 1
        return float(np.ptp(value) if isinstance(value, list) else value)

    xs = {name: np.array([position(row[key]) for row in rows]) for name, rows in groups.items()}
    dots = {name: x[::stride] for name, x in xs.items()}
    views: dict[str, list[Series] | Heatmap] = {}
    for label, values in _figures(groups):
        series = views[label] = []
        for place, (name, y) in enumerate(values):
            series.append(Series(name, dots[name], y[::stride], colour(place), "markers"))
            if on_grid and not names:
                points = np.unique(xs[name][np.isfinite(y)])
                medians = np.array([np.nanmedian(y[xs[name] == point]) for point in points])
                series.append(Series(name, points, medians, colour(place), listed=False))
    note = "A dot is a case" + (f" (one in {stride})" if stride > 1 else "")
    note += "; lines join the medians." if on_grid and not names else "."
    return Chart(chart, f"Against {key}", "", views, x_label, note=note, x_names=names)


def _choice_text(value: object) -> str:
    """As it would be typed."""
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value)


def _distributions(groups: dict[str, list[Row]], stride: int) -> Chart:
    views: dict[str, list[Series] | Heatmap] = {}
    for label, values in _figures(groups):
        series = views[label] = []
        for place, (name, y) in enumerate(values):
            falling = np.sort(y[np.isfinite(y)])[::-1]
            share_pct = np.linspace(100, 0, len(falling), endpoint=False)
            series.append(Series(name, share_pct[::stride], falling[::stride], colour(place)))
    return Chart("distribution", "Distribution over all cases", "", views, "cases at or below (%)")
