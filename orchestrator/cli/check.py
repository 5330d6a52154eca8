"""`mmc-hil check`."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import SetOption, scenario_from

_WIDTH = 100


def check_command(
    what: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO|FILE", help="A scenario or preset, a recording, or a .fmu file."
        ),
    ],
    assignments: SetOption = None,
    difference_v: Annotated[
        float | None,
        typer.Option(
            metavar="VOLTS",
            help="The largest difference between neighbouring modules that a clamp must take. "
            "Default: 1 % of rated voltage.",
        ),
    ] = None,
    diode_peak_a: Annotated[
        float | None,
        typer.Option(
            metavar="AMPS", help="The clamp diode's peak rating. Default: the arm's peak current."
        ),
    ] = None,
    accuracy_pct: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT",
            help="Say how many voltage sensors an arm needs for this largest error, "
            "in per cent of a module's rated voltage.",
        ),
    ] = None,
) -> None:
    """Check a scenario's design, or list what a recording or an FMU holds."""
    from orchestrator.plants.recordings.describe import is_recording
    from orchestrator.results.wording import printable
    from plant_models.errors import InputError

    path = Path(what)
    is_fmu = path.suffix.lower() == ".fmu"
    if not is_fmu and not is_recording(path):
        lines = _design_lines(what, assignments, difference_v, diode_peak_a, accuracy_pct)
    elif {difference_v, diode_peak_a, accuracy_pct} != {None} or (is_fmu and assignments):
        raise InputError(f"{what}: it is not a scenario, so those options do not apply")
    else:
        lines = _fmu_lines(path) if is_fmu else _recording_lines(path, assignments or [])
    for line in lines:
        typer.echo(printable(line))


def _design_lines(
    name: str,
    assignments: list[str] | None,
    difference_v: float | None,
    diode_peak_a: float | None,
    accuracy_pct: float | None,
) -> Iterator[str]:
    from orchestrator.scenario.design_check import accuracy_figures, design_figures, design_warnings

    scenario = scenario_from(name, assignments)
    converter, figures = scenario.converter, design_figures(scenario, difference_v, diode_peak_a)
    figures += accuracy_figures(scenario, accuracy_pct)
    modules = "full bridges" if converter.has_full_bridges else "modules"
    yield (
        f"{scenario.name}: {len(converter.arms)} arms of {converter.modules} {modules}, "
        f"rated at {converter.rated_module_v:.4g} V each\n"
    )
    width = max(len(figure.name) for figure in figures)
    yield from (f"{figure.name:<{width}}  {figure.value}" for figure in figures)
    if scenario.load is None:
        yield "\nAdd [load] for the figures that need a current, such as the ripple."
    elif scenario.coupled:
        yield "\nThe figures that need a current are left out: coupled FMUs may decide it."
    warnings = design_warnings(scenario, figures)
    yield from ("", *([f"warning: {each}" for each in warnings] or ["No warnings."]))


def _recording_lines(path: Path, assignments: list[str]) -> Iterator[str]:
    from orchestrator.plants.recordings.describe import describe_recording
    from plant_models.errors import InputError

    for assignment in assignments:
        if not assignment.strip().startswith("recording."):
            raise InputError(f"--set {assignment}: only recording.KEY applies to a recording")
    # Any preset serves to check the table's keys.
    yield describe_recording(path, scenario_from("balanced", assignments).recording)


def _fmu_lines(path: Path) -> Iterator[str]:
    from fmus.archive import describe_fmu

    description = describe_fmu(path)
    yield f"{path}: FMI {description.fmi} co-simulation"
    yield f"binaries: {', '.join(description.platforms) or 'none'}"
    variables = description.scalars | description.texts
    for causality in ("output", "local", "input", "parameter", "structuralParameter"):
        names = [name for name, each in variables.items() if each.causality == causality]
        if names:
            yield f"\n{causality} ({len(names)}):"
            yield from textwrap.wrap(
                ", ".join(names),
                _WIDTH,
                initial_indent="  ",
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
