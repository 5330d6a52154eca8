"""`mmc-hil run`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import BROKER_HELP, SCENARIO_HELP, SetOption, refuse_plant_as_scenario


def run_command(
    context: typer.Context,
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help=f"{SCENARIO_HELP} Default: that of a run folder given as --plant, or realistic.",
        ),
    ] = None,
    plant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="A .fmu file, a recording, or a rig's udp://, tcp://, mqtt:// or rio:// URL. "
            "Repeat it to join recordings by time. Default: our FMU.",
        ),
    ] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="edge-aware (the default), compensated, conventional, arm-mean, adaline, rls, "
            "sliding-mode, dual-kalman, module:Class, or a .fmu or .c file. "
            "Repeat it to compare several.",
        ),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help=f"{BROKER_HELP} Default: an embedded one.")
    ] = None,
    node: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A node that is running. Give three, for the legs a, b and c. Default: start one.",
        ),
    ] = None,
    assignments: SetOption = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Pace an FMU or a recording by the wall clock.")
    ] = False,
    allow_commands: Annotated[
        bool, typer.Option("--allow-commands", help="Let the balancer's commands go out to a rig.")
    ] = False,
    in_process: Annotated[
        bool,
        typer.Option(
            "--in-process", help="Estimate in this process, where a debugger can reach it."
        ),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty run folder. Default: under ./runs."),
    ] = None,
) -> None:
    """Run a co-simulation, and leave a run folder with a report."""
    from estimator_node.mqtt.client import run_on_selector_loop
    from orchestrator.cli.terminal import RunDisplay
    from orchestrator.engine.cosimulation import CoSimulation
    from orchestrator.engine.plant_choice import is_rig
    from orchestrator.results.requirements import missed
    from orchestrator.scenario.loading import parse_overrides
    from plant_models.errors import InputError, RunError

    async def whole() -> None:
        async with simulation:
            if rig := next(filter(is_rig, plant or ()), None):
                print(f"ready for the rig at {rig}", flush=True)
            if broker is None and simulation.broker and (realtime or rig):
                print(f"to see it live: mmc-hil watch --broker {simulation.broker}", flush=True)
            await simulation.run()

    if scenario is not None:
        refuse_plant_as_scenario(scenario)
    for word in context.args:
        raise InputError(
            f"a run takes one scenario; if {word} is a recording, an FMU or a rig, "
            f"give it as --plant {word}"
        )
    display = RunDisplay(show_progress=not in_process)  # a bar would capture a debugger's output
    simulation = CoSimulation(
        scenario,
        overrides=parse_overrides(assignments or ()),
        plant=plant,
        estimators=estimator or (),
        broker=broker,
        node=node,
        realtime=realtime,
        allow_commands=allow_commands,
        out=out,
        in_process=in_process,
        on_progress=display.progress,
        on_notice=display.notice,
    )
    try:
        with display.during(simulation.scenario.name):
            run_on_selector_loop(whole())
    except KeyboardInterrupt:
        # Ctrl-C is how a run with no end is meant to finish.
        if not (simulation.result and simulation.result.summary["status"] == "complete"):
            raise
    finally:
        if simulation.result:
            display.summary(simulation.result)
    if simulation.result and (lines := missed(simulation.result.summary)):
        raise RunError("\n".join(lines))
