"""`mmc-hil embed`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import ScenarioArgument, SetOption, scenario_from


def embed_command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A folder for C, or NAME.fmu.")],
    estimator: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="edge-aware, compensated or conventional. Default: the scenario's first.",
        ),
    ] = None,
    single: Annotated[bool, typer.Option("--single", help="Compute in float32.")] = False,
    every: Annotated[
        int, typer.Option(metavar="K", help="Update the covariance on every K-th sample.")
    ] = 1,
    platforms: Annotated[
        list[str] | None,
        typer.Option(
            "--platform", metavar="NAME", help="Add a binary to the FMU, as for `mmc-hil fmu`."
        ),
    ] = None,
    assignments: SetOption = None,
    overwrite: Annotated[bool, typer.Option("--force", help="Replace earlier files.")] = False,
) -> None:
    """Export an estimator and its alarms, as C for your own processor or as an FMU."""
    from fmus.platforms import unreachable
    from orchestrator.plants.simulated.estimator_export import export_estimator
    from orchestrator.results.wording import printable

    resolved = scenario_from(scenario, assignments)
    export_estimator(
        resolved,
        out,
        estimator=estimator,
        single=single,
        every=every,
        platforms=platforms or (),
        overwrite=overwrite,
    )
    what = f"start with {out / 'README.md'}" if out.is_dir() else "FMI 2.0 co-simulation"
    typer.echo(printable(f"Wrote {out} ({what})"))
    if unreachable(platforms or (), 2):
        typer.echo("warning: FMI 2 has one folder for Linux, with the x86-64 binary", err=True)
    if not resolved.protection.enabled:
        typer.echo("warning: the scenario's protection is off, so there are no alarms", err=True)
