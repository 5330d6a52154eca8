"""`mmc-hil run`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import BROKER_HELP, ScenarioArgument, SetOption, scenario_from


def run_command(
    scenario: ScenarioArgument = "realistic",
    plant: Annotated[
        str | None,
        typer.Option(
            metavar="WHAT",
            help="A .fmu file, a recording, or a rig's udp://, tcp:// or rio:// URL. "
            "Default: our FMU.",
        ),
    ] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="edge-aware (the default), compensated, conventional, adaline, rls, "
            "sliding-mode, dual-kalman, or module:Class. Repeat it to compare several.",
        ),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help=f"{BROKER_HELP} Default: an embedded one.")
    ] = None,
    node: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A node that is running. Default: start one."),
    ] = None,
    assignments: SetOption = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Pace an FMU or a recording by the wall clock.")
    ] = False,
    allow_commands: Annotated[
        bool, typer.Option("--allow-commands", help="Let the balancer's commands go out to a rig.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty run folder. Default: under ./runs."),
    ] = None,
) -> None:
    """Run a co-simulation, and leave a run folder with a report."""
    from estimator_node.mqtt.client import run_on_selector_loop
    from orchestrator.cli.terminal import ProgressBar, print_summary
    from orchestrator.cosimulation import CoSimulation
    from orchestrator.results.requirements import missed
    from plant_models.errors import RunError

    async def whole() -> None:
        async with simulation:
            if rig := "://" in (plant or ""):
                print(f"ready for the rig at {plant}", flush=True)
            if broker is None and (realtime or rig):
                print(f"to see it live: mmc-hil watch --broker {simulation.broker}", flush=True)
            await simulation.run()

    resolved = scenario_from(scenario, assignments)
    bar = ProgressBar(resolved.name, "samples")
    simulation = CoSimulation(
        resolved,
        plant=plant,
        estimators=estimator or (),
        broker=broker,
        node=node,
        realtime=realtime,
        allow_commands=allow_commands,
        out=out,
        on_progress=bar.show,
    )
    try:
        with bar:
            run_on_selector_loop(whole())
    except KeyboardInterrupt:
        # Ctrl-C is how a run with no end is meant to finish.
        if not (simulation.result and simulation.result.summary["status"] == "complete"):
            raise
    finally:
        if simulation.result:
            print_summary(simulation.result)
    if simulation.result and (lines := missed(simulation.result.summary)):
        raise RunError("\n".join(lines))
