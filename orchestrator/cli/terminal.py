"""What the commands show: a progress bar, a run's alarms as they come, and its summary."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from estimator_node.alarms import ALARMS
from orchestrator.report import document
from orchestrator.report.public_run import Run
from orchestrator.results import layout
from orchestrator.results.scoring import worst_innovation_v
from orchestrator.results.wording import alarm_text, error_figures, fault_text, figure, printable

_REDRAW_PERIOD_S = 0.2
_SHOWN_ALARMS = 8
_GRAVE = ALARMS["untrusted"].gravity
"""The first alarm of each kind that is this grave, or more, is shown for each arm."""
_STILL_IN_VIEW_S = 60.0  # an older warning is repeated at the end


def plain_console(*, stderr: bool = False) -> Console:
    """One that takes users' names as text, not as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


class ProgressBar:
    """On a terminal only. It draws when told, so no thread competes with the run."""

    def __init__(self, title: str, unit: str) -> None:
        console = plain_console(stderr=True)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn(unit),
            TimeElapsedColumn(),
            console=console,
            auto_refresh=False,
            disable=not console.is_terminal,
            redirect_stdout=sys.stdout.isatty(),  # so that lines appear above the bar
        )
        self._title = printable(title)
        self._task = self._progress.add_task(f"{self._title}: starting", total=None)
        self._drawn_s = 0.0

    def show(self, done: int, total: int | None) -> None:
        if done == total or time.monotonic() - self._drawn_s >= _REDRAW_PERIOD_S:
            self._drawn_s = time.monotonic()
            self._progress.update(
                self._task, description=self._title, completed=done, total=total, refresh=True
            )

    def __enter__(self) -> None:
        self._progress.start()

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()


class RunDisplay:
    """All that `mmc-hil run` shows, while the run goes on and at its end."""

    def __init__(self, *, show_progress: bool) -> None:
        self._show_progress = show_progress
        self._bar: ProgressBar | None = None
        self._said_at_s: dict[str, float] = {}

    @contextlib.contextmanager
    def during(self, title: str) -> Iterator[None]:
        self._bar = ProgressBar(title, "samples") if self._show_progress else None
        with self._bar or contextlib.nullcontext():
            yield

    def progress(self, done: int, total: int | None) -> None:
        if self._bar:
            self._bar.show(done, total)

    def notice(self, line: str) -> None:
        """Alarms are results, and go to the standard output. The rest goes to standard error."""
        is_alarm = line.startswith("alarm:")
        if not is_alarm:
            self._said_at_s[line] = time.monotonic()
        with contextlib.suppress(OSError):  # a closed terminal or pipe must not end the run
            print(printable(line), file=sys.stdout if is_alarm else sys.stderr, flush=True)

    def summary(self, run: Run) -> None:
        console, summary = plain_console(), run.summary
        if run.estimated_samples:
            print_table(_error_table(summary))
        for line in _lines(run, summary):
            console.print(printable(line), soft_wrap=True)
        for line in (f"warning: {warning}" for warning in summary["warnings"]):
            if time.monotonic() - self._said_at_s.get(line, -math.inf) > _STILL_IN_VIEW_S:
                self.notice(line)


def print_table(table: document.Table) -> None:
    drawn = Table(box=box.SIMPLE_HEAD)
    for heading in table.headings:
        drawn.add_column(heading, overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(printable, row))
    if table.rows:
        plain_console().print(drawn)


def _error_table(summary: Mapping[str, Any]) -> document.Table:
    rows = [
        [name, *error_figures(scores), figure(worst_innovation_v(scores))]
        for name, scores in summary["estimators"].items()
    ]
    headings = ["estimator", "max error %", "RMS error %", "capacitance %", "innovation V"]
    return document.Table("Errors", headings, rows)


def _lines(run: Run, summary: Mapping[str, Any]) -> Iterator[str]:
    raised = [alarm for alarm in summary["alarms"] if alarm["active"]]
    # The first of each grave kind in each arm is shown, however many came before it.
    gravest = {
        (alarm["kind"], alarm["arm"]): alarm
        for alarm in reversed(raised)
        if alarm["kind"] in ALARMS and ALARMS[alarm["kind"]].gravity >= _GRAVE
    }.values()
    shown = [each for place, each in enumerate(raised) if place < _SHOWN_ALARMS or each in gravest]
    yield from (f"alarm: {alarm_text(alarm)}" for alarm in shown)
    if (more := summary["alarms_raised"] - len(shown)) > 0:
        yield f"and {more} more alarms"
    yield from (f"fault: {fault_text(fault)}" for fault in summary["faults"][:_SHOWN_ALARMS])
    if run.scenario.balancer and summary["balance"]["spread_v"] is not None:
        spread_v, clamp_a = summary["balance"]["spread_v"], summary["balance"]["clamp_current_a"]
        yield f"balance: spread {figure(spread_v)} V, clamp current {figure(clamp_a)} A"
    link = summary["link"]
    paced = link["overruns"] is not None
    if (paced or "://" in (summary["plant"] or "")) and link["latency_s"]["max"] is not None:
        figures = (f"{key} {figure(1000 * value)} ms" for key, value in link["latency_s"].items())
        yield "latency: " + ", ".join(figures) + (f"; {link['overruns']} overruns" if paced else "")
    simulated_s = summary["samples"] / summary["sample_hz"]
    yield (
        f"{summary['status']}: {summary['samples']} samples ({simulated_s:g} s) in "
        f"{summary['wall_s']:.2f} s, {summary['lost_samples']} lost"
    )
    yield f"run folder: {run.path}"
    if (run.path / layout.REPORT).is_file():
        yield f"report: {run.path / layout.REPORT}"
