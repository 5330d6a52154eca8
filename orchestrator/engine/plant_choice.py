"""Turn `--plant` into a plant, and find a scenario for one that came with none."""

import contextlib
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from estimator_node.estimators.base import Estimator
from estimator_node.plugins import names_of
from estimator_node.urls import looks_like_url, refuse_password, without_password
from orchestrator.plants.base import Plant
from orchestrator.results import layout
from orchestrator.scenario.loading import DEFAULT_PRESET, ScenarioSource, load_scenario
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import OWN_EMULATOR
from plant_models.errors import InputError

PlantSource = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None


def plant_names(what: PlantSource) -> list[str]:
    """None for our FMU, one for any other plant, or several recordings of one experiment."""
    given = [what] if isinstance(what, str | os.PathLike) else what or ()
    names = [os.fspath(each) for each in given]
    for name in names:
        if looks_like_url(name):
            refuse_password(name)
    for name in names if len(names) > 1 else ():
        if is_rig(name) or _is_fmu(name):
            raise InputError(
                f"--plant is given {len(names)} times, but only recordings can be joined, "
                f"and {without_password(name)} is {'a rig' if is_rig(name) else 'an FMU'}"
            )
    return names


def is_rig(name: str) -> bool:
    return "://" in name


def is_recording(names: Sequence[str]) -> bool:
    return bool(names) and not (is_rig(names[0]) or _is_fmu(names[0]))


def _is_fmu(name: str) -> bool:
    return Path(name).suffix.lower() == ".fmu"


@contextlib.asynccontextmanager
async def open_plant(
    what: PlantSource, scenario: Scenario, *, allow_commands: bool = False, with_node: bool = True
) -> AsyncIterator[Plant]:
    """Our FMU, another FMU, a rig's URL, or one or more recordings.

    Unless `with_node`, an FMU's controller gets estimates that are worked out beside it.
    """
    names = plant_names(what)
    if names == [OWN_EMULATOR]:
        from orchestrator.plants.rig.emulated import open_emulated

        with open_emulated(scenario, allow_commands=allow_commands) as emulated:
            yield emulated
    elif names and is_rig(names[0]):
        from orchestrator.plants.rig.opening import open_rig

        async with open_rig(names[0], scenario, allow_commands=allow_commands) as plant:
            yield plant
    elif not names or _is_fmu(names[0]):
        from orchestrator.plants.simulated.plant import open_fmu_plant

        with open_fmu_plant(
            scenario, Path(names[0]) if names else None, with_node=with_node
        ) as plant:
            yield plant
    else:
        from orchestrator.plants.recordings.plant import open_recording

        with open_recording(list(map(Path, names)), scenario) as plant:
            yield plant


def scenario_for(
    given: ScenarioSource | None,
    plant: PlantSource,
    estimators: Sequence[str | type[Estimator]],
    overrides: Mapping[str, Any] | None,
) -> tuple[Scenario, str | None]:
    """What a run's or a sweep's arguments describe, and a warning if it is only a guess."""
    scenario, guessed = implied_scenario(plant) if given is None else (given, None)
    changes = dict(overrides or {})
    if names := names_of(estimators):
        changes["estimator.names"] = names
    return load_scenario(scenario, changes), guessed


def implied_scenario(what: PlantSource) -> tuple[Scenario, str | None]:
    """The scenario of a run that was given none, and a warning if it is only a guess."""
    names = plant_names(what)
    if names in ([], [OWN_EMULATOR]):
        return load_scenario(DEFAULT_PRESET), None
    for name in names:
        if os.path.isfile(Path(name, layout.SCENARIO)):  # noqa: PTH113  (it never raises)
            return load_scenario(Path(name)), None
    # The preset's true values are those of its own converter, not of this one.
    scenario = load_scenario(DEFAULT_PRESET, {"truth": None})
    converter = scenario.converter
    return scenario, (
        f"no scenario is given, so the plant is taken to have the nameplate, modulation and "
        f"sensors of the preset {DEFAULT_PRESET} ({converter.modules} modules of "
        f"{converter.capacitance_f:g} F on {converter.dc_link_v:g} V, sampled at "
        f"{scenario.sample_hz:g} Hz); if it has not, the estimates are wrong: give its scenario"
    )
