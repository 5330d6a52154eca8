"""Save a document's charts as PNG or SVG, for papers."""

import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from orchestrator.report.document import Chart, Document, Heatmap, Series

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.0},
    "dotted": {"linewidth": 0.8, "linestyle": ":"},
    "markers": {"linestyle": "", "marker": "o", "markersize": 3.5},
    "rings": {"linestyle": "", "marker": "o", "markersize": 8, "fillstyle": "none"},
    "joined": {"linewidth": 1.0, "marker": "o", "markersize": 3.5},
}
_SETTINGS: Any = {"text.parse_math": False, "svg.fonttype": "none", "font.size": 9}


def save_figures(document: Document, folder: Path, suffix: str) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Data has no positive values")
        for chart in (each for each in document.sections if isinstance(each, Chart)):
            for name, view in list(chart.views.items())[: 1 if chart.first_view_only else None]:
                stem = re.sub(r"[^\w.]+", "-", f"{chart.key} {name}").strip("-")
                paths.append(folder / f"{stem}.{suffix}")
                _figure(chart, name, view).savefig(paths[-1], dpi=200)
    return paths


def _figure(chart: Chart, name: str, view: list[Series] | Heatmap) -> Figure:
    figure = Figure(figsize=(7.0, 3.2), layout="constrained")
    axes = figure.add_subplot()
    if isinstance(view, Heatmap):
        modules = range(1, len(view.z) + 1)
        centred = matplotlib.colors.CenteredNorm()
        mesh = axes.pcolormesh(
            view.x, modules, view.z, cmap="RdBu_r", norm=centred, rasterized=True
        )
        figure.colorbar(mesh, label=view.z_label)
    else:
        _draw(axes, view, chart.log_y)
    for time_s, _ in chart.marks:
        axes.axvline(time_s, color="#888888", linewidth=0.6, linestyle="--")
    title = f"{chart.title}: {name}" if name and chart.y_label else chart.title
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label or name, title=title)
    return figure


def _draw(axes: Axes, view: list[Series], log_y: bool) -> None:
    listed = []
    for series in view:
        (line,) = axes.plot(series.x, series.y, color=series.colour, **_STYLES[series.style])
        listed += [(line, series.name)] * series.listed
    if log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")  # the default needs the math text that is off
        axes.yaxis.set_minor_formatter("")
    axes.set_ylim(axes.get_ylim())  # the wide band of the first instants must not set the scale
    for series in view:
        if series.band is not None:
            low, high = series.y - series.band, series.y + series.band
            axes.fill_between(series.x, low, high, color=series.colour, alpha=0.2, linewidth=0)
    axes.grid(alpha=0.3)
    if len(listed) > 1:
        lines, names = zip(*listed, strict=True)
        axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
