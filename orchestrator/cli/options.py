"""Arguments and options that several commands share."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from orchestrator.scenario.model import Scenario

# Not from `scenario.loading`, whose imports would make `--help` slow.
_PRESETS = sorted(path.stem for path in Path(__file__).parents[1].glob("scenario/presets/*.toml"))

SCENARIO_HELP = f"A TOML file, or a preset: {', '.join(_PRESETS)}."
ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help=SCENARIO_HELP)]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a scenario key. Repeatable."),
]
BROKER_HELP = "mqtt://HOST:PORT, or mqtts://HOST:PORT?ca=FILE&cert=FILE&key=FILE."


def scenario_from(name: str, assignments: Iterable[str] | None = None) -> "Scenario":
    from orchestrator.scenario.loading import load_scenario, parse_overrides

    return load_scenario(name, parse_overrides(assignments or ()))


def refuse_plant_as_scenario(name: str) -> None:
    """For a command that has `--plant`, which is easily left out."""
    from orchestrator.scenario.toml_files import read_toml
    from plant_models.errors import InputError

    path, hint = Path(name), f"give it as --plant {name}, after the converter's scenario"
    if "://" in name or path.suffix.lower() == ".fmu":
        raise InputError(f"{name} is a plant, not a scenario: {hint}")
    if path.suffix.lower() != ".toml" and os.path.isfile(name):  # noqa: PTH113  (it never raises)
        try:
            read_toml(path)
        except InputError as error:
            raise InputError(
                f"cannot read the scenario {error}\nif it is a recording, {hint}"
            ) from error
