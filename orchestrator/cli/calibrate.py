"""`mmc-hil calibrate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import ScenarioArgument, SetOption, refuse_plant_as_scenario


def calibrate_command(
    scenario: ScenarioArgument,
    plant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="A recording, a rig's URL or a .fmu file, as for run. A rig is only listened to. "
            "Repeat it to join recordings, whose offsets are then found too. Default: our FMU.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="NEW.toml",
            help="The scenario to write, with a page NEW.html beside it. Default: only print.",
        ),
    ] = None,
    assignments: SetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace them if they exist.")] = False,
) -> None:
    """Find a plant's sensors and modulator from a second of its signals."""
    from orchestrator.calibration.api import calibrate, page_path
    from orchestrator.results.wording import printable
    from orchestrator.scenario.loading import parse_overrides

    refuse_plant_as_scenario(scenario)
    calibration = calibrate(
        scenario,
        plant,
        out=out,
        overrides=parse_overrides(assignments or ()),
        overwrite=force,
        on_notice=lambda line: print(printable(line), flush=True),
    )
    print(printable("\n".join(calibration.lines())), flush=True)
    for warning in calibration.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if out is None:
        print("nothing was written; --out NEW.toml writes the scenario")
    else:
        print(printable(f"scenario: {out}\nstep response: {page_path(out)}"))
