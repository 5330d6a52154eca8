"""`mmc-hil fmu`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import ScenarioArgument, SetOption, scenario_from


def fmu_command(
    scenario: ScenarioArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE.fmu", help="Where to write it.")],
    fmi: Annotated[int, typer.Option(metavar="2|3", help="The version of FMI.")] = 2,
    platforms: Annotated[
        list[str] | None,
        typer.Option(
            "--platform",
            metavar="NAME",
            help="Add a binary for x86_64-windows, x86_64-darwin, aarch64-darwin, x86_64-linux, "
            "aarch64-linux, or all. Repeatable. This machine's is always there.",
        ),
    ] = None,
    assignments: SetOption = None,
    overwrite: Annotated[bool, typer.Option("--force", help="Replace the file.")] = False,
) -> None:
    """Export the plant as a co-simulation FMU.

    It starts with the scenario's values. Events are left to the tool that imports it.
    """
    from fmus.platforms import unreachable
    from orchestrator.plants.simulated.fmu_export import export_fmu
    from orchestrator.results.wording import printable

    resolved = scenario_from(scenario, assignments)
    if platforms:
        typer.echo("The first build for another platform can take a few minutes.", err=True)
    export_fmu(resolved, file, fmi=fmi, platforms=platforms or (), overwrite=overwrite)
    typer.echo(printable(f"Wrote {file} (FMI {fmi}.0 co-simulation)"))
    for warning in unreachable(platforms or (), fmi):
        typer.echo(f"warning: {warning}", err=True)
    if resolved.balancer:
        typer.echo("warning: the scenario's balancer is not part of the FMU", err=True)
    if resolved.events:
        typer.echo(
            "warning: the scenario's events are not part of the FMU; set its inputs instead",
            err=True,
        )
