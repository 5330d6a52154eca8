"""Draw a document's charts with Matplotlib: as files for papers, and as a figure for a notebook."""

import contextlib
import io
import math
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from orchestrator.report.document import DOUBTED, TIME_AXIS, Chart, Document, Heatmap, Series
from orchestrator.signals import Array

COLUMN_INCHES = (3.5, 2.2)
"""A column of a two-column journal is 3.5 inches wide. A legend and labels add to the height."""
_SCREEN_INCHES = (7.0, 3.2)
_STACKED_INCHES = (9.0, 2.6)
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 0.9},
    "dotted": {"linewidth": 0.7, "linestyle": ":"},
    "dashed": {"linewidth": 0.7, "linestyle": "--"},
    "markers": {"linestyle": "", "marker": "o", "markersize": 3},
    "stems": {"linestyle": "", "marker": "o", "markersize": 2},
    "rings": {"linestyle": "", "marker": "o", "markersize": 7, "fillstyle": "none"},
    "joined": {"linewidth": 0.9, "marker": "o", "markersize": 3},
}
# Publishers refuse the Type 3 fonts that Matplotlib would put into a PDF.
_SETTINGS = {"text.parse_math": False, "svg.fonttype": "none", "pdf.fonttype": 42}
_LOG_DECADES = 5
_MANY_MARKERS = 40
_LEADER = {"arrowstyle": "-", "color": "#777777", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
_LABEL_ROWS, _ROW_POINTS = 3, 8
_LEGEND_LETTERS, _LEGEND_ROW_POINTS = 62, 11


class _ShownFigure(Figure):
    """A figure that a notebook can show without pyplot, which would show it a second time."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with _style(9):
            self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def save_figures(document: Document, folder: Path, suffix: str) -> list[Path]:
    """A file for each view. A PDF is one column wide, and leaves the title to the caption."""
    folder.mkdir(parents=True, exist_ok=True)
    paths, column = [], suffix == "pdf"
    with _style(8 if column else 9):
        for chart in (each for each in document.sections if isinstance(each, Chart)):
            for name in list(chart.views)[: 1 if chart.first_view_only else None]:
                figure = Figure(COLUMN_INCHES if column else _SCREEN_INCHES, layout="constrained")
                _draw(figure.add_subplot(), chart, name, column=column)
                stem = re.sub(r"[^\w.]+", "-", f"{chart.key} {name}").strip("-")
                paths.append(folder / f"{stem}.{suffix}")
                figure.savefig(paths[-1], dpi=600 if column else 200)
    return paths


def stacked_figure(charts: Sequence[Chart]) -> Figure:
    """Every view of the charts, one below the other."""
    views = [
        (chart, name)
        for chart in charts
        for name in list(chart.views)[: 1 if chart.first_view_only else None]
    ]
    width, height = _STACKED_INCHES
    with _style(9):
        figure, timed = _figure_to_show((width, height * len(views))), None
        for place, (chart, name) in enumerate(views, 1):
            over_time = chart.x_label == TIME_AXIS
            axes = figure.add_subplot(len(views), 1, place, sharex=timed if over_time else None)
            timed = axes if over_time else timed
            _draw(axes, chart, name, column=False)
    return figure


def _figure_to_show(inches: tuple[float, float]) -> Figure:
    """In a script it is pyplot's, so that `pyplot.show()` opens it."""
    if "ipykernel" in sys.modules:
        return _ShownFigure(inches, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=inches, layout="constrained", FigureClass=_ShownFigure)


@contextlib.contextmanager
def _style(font_size: float) -> Iterator[None]:
    settings: Any = _SETTINGS | {"font.size": font_size, "axes.formatter.useoffset": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph|Data has no positive values")
        yield


def _draw(axes: Axes, chart: Chart, name: str, *, column: bool) -> None:
    view = chart.views[name]
    if isinstance(view, Heatmap):
        modules = range(1, len(view.z) + 1)
        centred = matplotlib.colors.CenteredNorm()
        mesh = axes.pcolormesh(
            view.x, modules, view.z, cmap="RdBu_r", norm=centred, rasterized=True
        )
        axes.figure.colorbar(mesh, ax=axes, label=view.z_label)
    else:
        if chart.dated_x:
            view = [replace(each, x=each.x.astype("datetime64[ms]")) for each in view]
        _draw_series(axes, view, log_y=chart.log_y)
        entries: list[tuple[Artist, str]] = [
            (line, each.name) for line, each in zip(axes.lines, view, strict=True) if each.listed
        ]
        shades = [
            axes.axvspan(*span, color="#d55e00", alpha=0.11, linewidth=0, zorder=0)
            for span in chart.doubted.get(name, ())
        ]
        entries += [(shade, DOUBTED) for shade in shades[:1]]
        if len(entries) > 1 or view[0].band is not None:
            _add_legend(axes, entries, column=column)
    if chart.x_label == TIME_AXIS:
        axes.margins(x=0)
    if chart.dated_x:
        locator = axes.xaxis.get_major_locator()
        formatter = dates.ConciseDateFormatter(locator)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(formatter)
    elif column or chart.counted_x:
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(5 if column else 10, integer=chart.counted_x, steps=[1, 2, 5, 10])
        )
    if chart.x_names:
        axes.set_xticks(range(1, len(chart.x_names) + 1), chart.x_names, rotation=60, ha="right")
    rows = _add_marks(axes, chart.marks, letters=52 if column else 100)
    axes.set(xlabel=chart.x_label, ylabel=textwrap.fill(chart.y_label or name, 30))
    if column:
        _heighten(axes, _ROW_POINTS * rows)
    else:
        title = f"{chart.title}: {name}" if name and chart.y_label else chart.title
        axes.set_title(title, pad=6 + _ROW_POINTS * rows)


def _draw_series(axes: Axes, view: list[Series], *, log_y: bool) -> None:
    for series in view:
        style = _STYLES[series.style]
        if len(series.x) > _MANY_MARKERS and "markersize" in style:
            style = style | {"markersize": min(style["markersize"], 2.5), "markeredgewidth": 0.4}
        axes.plot(series.x, series.y, color=series.colour, **style)
    for series in view:
        if series.extremes is not None:
            _fill_extremes(axes, series, opacity=0.08 if len(view) > 4 else 0.25)
        if series.band is not None and series.style == "markers":
            axes.vlines(
                series.x, series.y - series.band, series.y + series.band, series.colour, lw=0.6
            )
    if log_y:
        _make_logarithmic(axes)
    axes.set_ylim(axes.get_ylim())  # the wide band of the first instants must not set the scale
    for series in view:
        if series.band is not None and series.style != "markers":
            low, high = series.y - series.band, series.y + series.band
            axes.fill_between(series.x, low, high, color=series.colour, alpha=0.15, linewidth=0)
        if (extremes := series.extremes) is not None and extremes.band is not None:
            outline = _outline(
                extremes.x, extremes.low - extremes.band, extremes.high + extremes.band
            )
            axes.fill_between(*outline, color=series.colour, alpha=0.15, linewidth=0)
        if series.style == "stems":
            axes.vlines(series.x, axes.get_ylim()[0], series.y, series.colour, lw=0.6)
    axes.grid(alpha=0.3)


def _fill_extremes(axes: Axes, series: Series, opacity: float) -> None:
    extremes, dotted = series.extremes, series.style == "dotted"
    assert extremes is not None
    outline = _outline(extremes.x, extremes.low, extremes.high)
    fill = (series.colour, 0 if dotted else opacity)
    style = ":" if dotted else "-"
    axes.fill_between(*outline, facecolor=fill, edgecolor=series.colour, lw=0.4, ls=style)


def _outline(spans: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Each stretch is a rectangle, so that every sample of it lies inside."""
    breaks = 2 * (np.flatnonzero(spans[1:, 0] != spans[:-1, 1]) + 1)
    x, low, high = (
        np.insert(each, breaks, np.nan) for each in (spans.ravel(), low.repeat(2), high.repeat(2))
    )
    return x, low, high


def _make_logarithmic(axes: Axes) -> None:
    """With plain numbers, and few enough of them."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    low = max(low, high / 10**_LOG_DECADES)
    axes.set_ylim(low, high)
    if high / low < 10:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(4))
    elif high / low < 200:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")  # the default needs the math text that is off
    axes.yaxis.set_minor_formatter("")


def _add_legend(axes: Axes, entries: list[tuple[Artist, str]], *, column: bool) -> None:
    lines, names = zip(*entries, strict=True)
    if column:
        across = max(n for n in range(1, len(names) + 1) if n == 1 or _fits_column(names, n))
        _heighten(axes, _LEGEND_ROW_POINTS * math.ceil(len(names) / across))
        tight: Any = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.9}
        axes.figure.legend(
            lines,
            names,
            loc="outside upper center",
            ncols=across,
            frameon=False,
            fontsize=7,
            **tight,
        )
    else:
        size = "small" if len(names) > 8 else None
        axes.legend(
            lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=size
        )


def _fits_column(names: Sequence[str], across: int) -> bool:
    """Whether a legend of that many columns does."""
    widths = (part.max() + 4 for part in np.array_split(np.array(list(map(len, names))), across))
    return bool(sum(widths) <= _LEGEND_LETTERS)


def _heighten(axes: Axes, points: float) -> None:
    """So that what stands above the axes takes no room from them."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.set_figheight(figure.get_figheight() + points / 72)


def _add_marks(axes: Axes, marks: Sequence[tuple[float, str]], letters: int) -> int:
    """Label them above the axes, across which `letters` fit. Returns the rows that it took."""
    left, right = axes.get_xlim()
    labels: list[tuple[float, int, bool, list[str]]] = []
    free_from = [-np.inf] * _LABEL_ROWS
    for x, text in sorted(marks):
        axes.axvline(x, color="#777777", linewidth=0.6, linestyle="--")
        at, length = letters * (x - left) / (right - left), len(text) + len(" (+9 more)")
        leftwards = at + length > letters and at > letters / 2
        start = at - length * leftwards
        row = next((row for row, free in enumerate(free_from) if free <= start), None)
        if row is None:  # no room, so it is counted on the label before it
            labels[-1][3].append(text)
        else:
            labels.append((x, row, leftwards, [text]))
            free_from[row] = start + length
    for x, row, leftwards, (text, *more) in labels:
        axes.annotate(
            text + (f" (+{len(more)} more)" if more else ""),
            (x, 1),
            xytext=(0, _ROW_POINTS * row + 3),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if leftwards else "left",
            va="bottom",
            fontsize=6.5,
            zorder=10 - row,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0},
            arrowprops={"relpos": (float(leftwards), 0)} | _LEADER,
        )
    return max((row + 1 for _, row, _, _ in labels), default=0)
