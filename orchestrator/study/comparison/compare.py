"""Measure every method under every condition, and write the table, its CSV and its figures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from orchestrator.report.document import Chart, Document, Heatmap, Series, Table, colour
from orchestrator.report.figures import save_figures
from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.results.wording import figure
from orchestrator.signals import Array
from orchestrator.study.comparison.conditions import (
    CONDITIONS,
    CONVERGENCE_BAND_PCT,
    EFFECTS,
    HEADLINE,
    STARTED_APART,
)
from orchestrator.study.comparison.methods import RATED, Method
from orchestrator.study.comparison.scoring import DURATION_S, SCORING_SEEDS, TUNING_SEEDS
from orchestrator.study.fixed_study import FixedStudy, OnProgress
from orchestrator.study.table_files import latex, markdown, write_csv
from plant_models.errors import RunError

Results = Mapping[tuple[str, str], dict[str, Any]]
"""What `method_figures` gave, by a method's name and the condition."""

_ERROR = "max_error_pct"
_TERMINAL_COLUMNS = 4
_NOTE = (
    f"Each figure is the median of {len(SCORING_SEEDS)} simulated converters, after tuning for "
    f"that column on {len(TUNING_SEEDS)} others. Sensors are those for voltage + current in one "
    "leg. An error is the largest, in % of the rated module voltage: first on the paper's "
    "converter, then on an ideal one, and then on that with one effect added. Convergence is the "
    f"time to come within {CONVERGENCE_BAND_PCT:g} % of modules that start up to 20 % off. Cost "
    "is for one sample of one arm. The rivals are our readings, and not their authors' code."
)


def compare(
    study: FixedStudy,
    methods: Sequence[Method],
    suffix: str,
    on_progress: OnProgress,
    duration_s: float = DURATION_S,
) -> Table:
    cases = {
        (each.name, condition): {
            "method": asdict(each),
            "condition": condition,
            "duration_s": duration_s,
        }
        for condition in CONDITIONS
        for each in methods
    }
    results = {}
    for (name, condition), outcome in study.run(cases, on_progress).items():
        if "error" in outcome:
            raise RunError(f"{name} failed under the condition {condition!r}: {outcome['error']}")
        results[name, condition] = outcome["figures"]
    table, folder = _table(methods, results), study.folder
    for file, rows in (("table", _summary_rows), ("cases", _case_rows)):
        listed = list(map(_without_infinities, rows(methods, results)))
        write_csv(folder / f"{file}.csv", list(listed[0]), listed)
    layout.replace_text(folder / "table.tex", latex(table))
    layout.replace_text(folder / "table.md", markdown(table))
    document = Document(
        title="The estimators, compared",
        verdict=f"{len(methods)} methods under {len(CONDITIONS)} conditions, all simulated",
        tone="good",
        sections=[table, *_charts([each.name for each in methods], results)],
    )
    write_page(document, folder / layout.REPORT)
    save_figures(document, folder, suffix)
    return table


def narrow_tables(table: Table) -> Iterator[Table]:
    """The same in parts that fit a terminal, each with the names."""
    for first in range(1, len(table.headings), _TERMINAL_COLUMNS):
        lines = (table.headings, *table.rows)
        headings, *rows = ([line[0], *line[first : first + _TERMINAL_COLUMNS]] for line in lines)
        yield Table(table.title, headings, rows)


def _by_seed(results: Results, name: str, condition: str, score: str) -> Array:
    return np.array([each[score] for each in results[name, condition]["scores"]])


def _summary_rows(methods: Sequence[Method], results: Results) -> Iterator[dict[str, Any]]:
    columns = {
        _ERROR: (HEADLINE, _ERROR),
        "convergence_s": (STARTED_APART, "convergence_s"),
        "compute_us": (HEADLINE, "compute_us"),
    } | {f"{effect.replace(' ', '_')}_{_ERROR}": (effect, _ERROR) for effect in EFFECTS}
    for method in methods:
        row = {
            "estimator": method.name,
            "voltage_sensors": 2 * method.sensors * (method.name != RATED),
            "current_sensors": 2 * method.current,
        }
        for column, (condition, score) in columns.items():
            row[column] = float(np.median(_by_seed(results, method.name, condition, score)))
        yield row


def _case_rows(methods: Sequence[Method], results: Results) -> Iterator[dict[str, Any]]:
    for method in methods:
        for condition in CONDITIONS:
            found = results[method.name, condition]
            for seed, scores in zip(SCORING_SEEDS, found["scores"], strict=True):
                case = {"estimator": method.name, "condition": condition, "seed": seed}
                yield case | {"options": found["options"]} | scores


def _without_infinities(row: Mapping[str, Any]) -> dict[str, Any]:
    return {key: None if value == math.inf else value for key, value in row.items()}


def _table(methods: Sequence[Method], results: Results) -> Table:
    def text(value: float, if_infinite: str = "diverged") -> str:
        return if_infinite if math.isinf(value) else figure(float(f"{value:.2g}"))

    rows = []
    for row in _summary_rows(methods, results):
        name, voltage, current, error_pct, converged_s, cost_us, *others = row.values()
        cells = [text(error_pct), text(1000 * converged_s, "never"), text(cost_us)]
        rows.append([name, f"{voltage} + {current}", *cells, *map(text, others)])
    headings = ["estimator", "sensors", "error (%)", "convergence (ms)", "cost (µs)", *EFFECTS]
    return Table("The estimators, as measured", headings, rows, _NOTE)


def _charts(names: list[str], results: Results) -> Iterator[Chart]:
    def view(condition: str, score: str) -> list[Series] | Heatmap:
        values = np.array([_by_seed(results, name, condition, score) for name in names])
        x, medians = np.arange(1.0, len(names) + 1), np.median(values, axis=1)
        values, medians = (np.where(np.isinf(y) | (y == 0), np.nan, y) for y in (values, medians))
        return [
            Series("a converter", x.repeat(values.shape[1]), values.ravel(), colour(0), "markers"),
            Series("median", x, medians, colour(1), "rings"),
        ]

    errors = {condition: view(condition, _ERROR) for condition in (HEADLINE, *EFFECTS)}
    convergence = {"": view(STARTED_APART, "convergence_s")}
    for key, title, y_label, views in (
        ("error", "Largest error", "largest error (%)", errors),
        ("convergence", "Convergence, where it came", "time (s)", convergence),
        ("cost", "Cost of one sample of one arm", "time (µs)", {"": view(HEADLINE, "compute_us")}),
    ):
        yield Chart(key, title, y_label, views, "estimator", log_y=True, x_names=names)
