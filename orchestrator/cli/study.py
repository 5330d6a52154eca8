"""`mmc-hil sweep` and `mmc-hil reproduce`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from orchestrator.cli.options import SCENARIO_HELP, SetOption, refuse_plant_as_scenario


def sweep_command(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help=f"{SCENARIO_HELP} Default: as for run."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="Try each value. Several make a full grid."),
    ] = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=KIND:A:B",
            help="Draw from uniform:LOW:HIGH, log-uniform:LOW:HIGH, integer:LOW:HIGH or "
            "normal:MEAN:SIGMA. A module value of [truth] is drawn for each module.",
        ),
    ] = None,
    cases: Annotated[
        int | None, typer.Option(min=1, help="Draws at each point of the grid. Default: 100.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    plant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT", help="A recording or a .fmu file, as for run. Default: our FMU."
        ),
    ] = None,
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
    from orchestrator.results import layout
    from orchestrator.results.wording import printable
    from orchestrator.scenario.loading import parse_overrides
    from orchestrator.study.plan import make_plan
    from orchestrator.study.starting import base_scenario, choose_runner
    from orchestrator.study.sweep import TABLE, Sweep
    from orchestrator.study.sweep_document import error_statistics
    from orchestrator.study.swept_plant import swept_plant
    from plant_models.errors import RunError

    def warn(text: str) -> None:
        print(f"warning: {printable(text)}", file=sys.stderr, flush=True)

    if scenario is not None:
        refuse_plant_as_scenario(scenario)
    base = base_scenario(scenario, plant, estimator or (), parse_overrides(assignments or ()), warn)
    plan = make_plan(base, grid or (), draw or (), cases, seed, swept_plant(plant or ()))
    runner = choose_runner(plan, workers, scheduler, timeout, warn)
    sweep, bar = Sweep(plan, out), ProgressBar(base.name, "cases")
    if sweep.outcomes:
        print(f"resuming: {len(sweep.outcomes)} of {plan.size} cases are done")
    try:
        with bar:
            sweep.run(runner, bar.show)
    finally:
        if (statistics := error_statistics(list(sweep.rows()))).rows:
            print(statistics.title)
            print_table(statistics)
        print(f"table: {sweep.folder / TABLE}\nreport: {sweep.folder / layout.REPORT}")
    if warning := sweep.warning():
        warn(warning)
    if problems := sweep.problems():
        raise RunError(problems)


def reproduce_command(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder. Default: under ./runs."),
    ] = None,
    figures: Annotated[
        Literal["png", "svg", "pdf"], typer.Option(help="The images' format.")
    ] = "png",
) -> None:
    """Redraw the paper's figures, and hold its claims against our measurements."""
    from orchestrator.cli.terminal import ProgressBar, print_table
    from orchestrator.study.reproduce import reproduce

    bar = ProgressBar("the paper", "simulations")
    with bar:
        folder, table = reproduce(out, figures, bar.show)
    print_table(table)
    print(f"{table.note}\nfigures and report: {folder}")
