"""Arguments and options that several commands share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from orchestrator.scenario.model import Scenario

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML file, or a preset: balanced, closed-loop, imbalanced, level-adjusted, "
        "low-switching, prototype, realistic, three-phase.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a scenario key. Repeatable."),
]
BROKER_HELP = "mqtt://HOST:PORT, or mqtts://HOST:PORT?ca=FILE&cert=FILE&key=FILE."


def scenario_from(name: str, assignments: Iterable[str] | None = None) -> "Scenario":
    from orchestrator.scenario.loading import load_scenario, parse_overrides

    return load_scenario(name, parse_overrides(assignments or ()))
