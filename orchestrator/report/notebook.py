"""A run in a notebook: a figure of its main charts, and a short view of its results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from orchestrator.report.document import Chart
from orchestrator.report.page import fragment_text
from orchestrator.report.run_document import run_document, run_overview
from orchestrator.report.window import Window
from orchestrator.results.folder import RunFolder
from orchestrator.results.trust import Trust
from plant_models.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAIN_CHARTS = ("voltages", "error", "i_arm")


def plot_run(
    run: RunFolder,
    start_s: float | None = None,
    stop_s: float | None = None,
    charts: Sequence[str] | str = (),
) -> "Figure":
    """The report's charts of those names, one below the other; by default, the main ones."""
    from orchestrator.report.figures import stacked_figure

    if isinstance(charts, int | float):
        raise InputError(f"plot takes the names of charts; for a time, give start_s={charts}")
    sections = run_document(Window(run, start_s, stop_s)).sections
    drawn = {each.key: each for each in sections if isinstance(each, Chart)}
    if not drawn:
        raise InputError(f"{run.path}: it has no samples to draw")
    names = [charts] if isinstance(charts, str) else list(charts)
    if unknown := [name for name in names if name not in drawn]:
        raise InputError(f"this run has no chart {unknown[0]!r}; it has {', '.join(drawn)}")
    return stacked_figure([drawn[name] for name in names or _MAIN_CHARTS if name in drawn])


def run_html(run: RunFolder) -> str:
    """The verdict, figures, warnings and alarms, with no script. It reads only the summary."""
    return fragment_text(replace(run_overview(run, Trust(run)), scope=str(run.path)))
