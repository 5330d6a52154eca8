"""`mmc-hil sweep`, `mmc-hil reproduce` and `mmc-hil compare`."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import typer

from orchestrator.cli.options import SCENARIO_HELP, SetOption, refuse_plant_as_scenario

WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=512, help="Local processes. Default: one a core.")
]
FiguresOption = Annotated[Literal["png", "svg", "pdf"], typer.Option(help="The images' format.")]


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
            "normal:MEAN:SIGMA. A module value of [truth] is drawn for each module, and "
            "as truth.each_arm.KEY for each arm too.",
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
    workers: WorkersOption = None,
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
    from orchestrator.engine.plant_choice import plant_names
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
    plan = make_plan(base, grid or (), draw or (), cases, seed, swept_plant(plant_names(plant)))
    runner = choose_runner(plan, workers, scheduler, timeout, warn)
    sweep, bar = Sweep(plan, out), ProgressBar(base.name, "cases")
    if sweep.outcomes:
        print(f"resuming: {len(sweep.outcomes)} of {plan.size} cases are done")
    try:
        with bar:
            sweep.run(runner, bar.show)
    finally:
        if (statistics := error_statistics(plan, list(sweep.rows()))).rows:
            print(statistics.title)
            print_table(statistics)
        print(f"table: {sweep.folder / TABLE}\nreport: {sweep.folder / layout.REPORT}")
    if warning := sweep.warning():
        warn(warning)
    if problems := sweep.problems():
        raise RunError(problems)


def reproduce_command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: ./runs/reproduce.")
    ] = None,
    figures: FiguresOption = "png",
    workers: WorkersOption = None,
) -> None:
    """Measure the paper's claims and redraw its figures. The same command resumes it."""
    from orchestrator.cli.terminal import ProgressBar
    from orchestrator.study.fixed_study import FixedStudy
    from orchestrator.study.paper.reproduce import reproduce

    study, bar = FixedStudy("reproduce", out, workers), ProgressBar("the paper", "simulations")
    with bar:
        verdict, table = reproduce(study, figures, _telling_of_a_resume(bar.show))
    for place, claim, measured, *holding in table.rows:  # too wide for a terminal as a table
        print(f"{place}. {claim}\n    measured: {measured}")
        settings = zip(table.headings[3:], holding, strict=True)
        print("    holds: " + " | ".join(f"{setting}: {where}" for setting, where in settings))
    print(f"\n{table.note}\n{verdict}\nfigures and report: {study.folder}")


def compare_command(
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Your own, as for run: one more row. Repeatable."),
    ] = None,
    tune: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME.OPTION=A,B,...",
            help="Values that tuning tries for an option. Several make a full grid.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: ./runs/compare.")
    ] = None,
    figures: FiguresOption = "png",
    workers: WorkersOption = None,
) -> None:
    """Measure every estimator, as in the paper's Table II. The same command resumes it."""
    from orchestrator.cli.terminal import ProgressBar, print_table
    from orchestrator.study.comparison.compare import compare, narrow_tables
    from orchestrator.study.comparison.methods import methods_with
    from orchestrator.study.fixed_study import FixedStudy

    methods = methods_with(estimator or (), tune or ())
    study, bar = FixedStudy("compare", out, workers), ProgressBar("the estimators", "cases")
    with bar:
        table = compare(study, methods, figures, _telling_of_a_resume(bar.show))
    for part in narrow_tables(table):
        print_table(part)
    print(f"{table.note}\ntables, figures and report: {study.folder}")


def _telling_of_a_resume(show: Callable[[int, int], object]) -> Callable[[int, int], None]:
    calls = itertools.count()

    def on_progress(done: int, total: int) -> None:
        if next(calls) == 0 and done:
            print(f"resuming: {done} of {total} cases are done", flush=True)
        show(done, total)

    return on_progress
