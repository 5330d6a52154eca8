"""`mmc-hil sweep` and `mmc-hil reproduce`."""

import functools
import os
from pathlib import Path
from typing import Annotated, Literal

import typer

from orchestrator.cli.options import ScenarioArgument, SetOption, scenario_from

_NAMED_CASES = 10


def sweep_command(
    scenario: ScenarioArgument = "realistic",
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="Try each value. Several make a full grid."),
    ] = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=KIND:A:B",
            help="Draw from uniform:LOW:HIGH, log-uniform:LOW:HIGH, integer:LOW:HIGH or "
            "normal:MEAN:DEVIATION. A module value of [truth] is drawn for each module.",
        ),
    ] = None,
    cases: Annotated[
        int | None, typer.Option(min=1, help="Draws at each point of the grid. Default: 100.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    estimator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="As for run. Repeatable.")
    ] = None,
    assignments: SetOption = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=512, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="URL", help="A Dask scheduler, in place of local cores.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=0.1, max=1e6, help="Seconds after which a case has failed.")
    ] = 600,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: under ./sweeps.")
    ] = None,
) -> None:
    """Run a grid or random draws of a scenario. The same command resumes it."""
    from orchestrator.cli.terminal import ProgressBar, print_table
    from orchestrator.link.opening import check_installed
    from orchestrator.results import layout
    from orchestrator.scenario.loading import load_scenario
    from orchestrator.study.plan import make_plan
    from orchestrator.study.sweep import TABLE, Runner, Sweep
    from orchestrator.study.sweep_document import error_statistics
    from orchestrator.study.workers import run_locally, run_on_cluster
    from plant_models.errors import RunError

    base = scenario_from(scenario, assignments)
    base = load_scenario(base, {"estimator.names": estimator} if estimator else None)
    runner: Runner
    if scheduler:
        runner = functools.partial(run_on_cluster, scheduler=scheduler, timeout_s=timeout)
    else:
        check_installed(base)
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        runner = functools.partial(run_locally, count=workers or usable or 1, timeout_s=timeout)
    plan = make_plan(base, grid or (), draw or (), cases, seed)
    sweep, bar = Sweep(plan, out), ProgressBar(base.name, "cases")
    if sweep.outcomes:
        print(f"resuming: {len(sweep.outcomes)} of {plan.size} cases are done")
    try:
        with bar:
            sweep.run(runner, bar.show)
    finally:
        rows = list(sweep.rows())
        print_table(error_statistics(rows))
        print(f"table: {sweep.folder / TABLE}\nreport: {sweep.folder / layout.REPORT}")
    bad = {row["case"]: row for row in rows if row["status"] != "complete"}
    if bad:
        lines = [f"{name} {row['status']}: {row['message']}" for name, row in bad.items()]
        raise RunError(
            "\n".join([*lines[:_NAMED_CASES], f"{len(bad)} of {plan.size} cases went wrong"])
        )


def reproduce_command(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder. Default: under ./runs."),
    ] = None,
    figures: Annotated[Literal["png", "svg"], typer.Option(help="The images' format.")] = "png",
) -> None:
    """Redraw the paper's figures, and hold its claims against our measurements."""
    from orchestrator.cli.terminal import ProgressBar, print_table
    from orchestrator.study.reproduce import reproduce

    bar = ProgressBar("the paper", "simulations")
    with bar:
        folder, table = reproduce(out, figures, bar.show)
    print_table(table)
    print(f"{table.note}\nfigures and report: {folder}")
