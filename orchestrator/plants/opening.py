"""Turn `--plant` into a plant."""

import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path

from orchestrator.plants.base import Plant
from orchestrator.scenario.model import Scenario

PlantSource = str | os.PathLike[str] | None


@contextlib.asynccontextmanager
async def open_plant(
    what: PlantSource, scenario: Scenario, *, allow_commands: bool = False
) -> AsyncIterator[Plant]:
    """Our FMU, another FMU, a rig's URL or a recording."""
    if isinstance(what, str) and "://" in what:
        from orchestrator.rig.opening import open_rig

        async with open_rig(what, scenario, allow_commands=allow_commands) as plant:
            yield plant
    elif what is None or Path(what).suffix.lower() == ".fmu":
        from orchestrator.plants.fmu import FmuPlant
        from orchestrator.plants.simulation import open_simulation

        with open_simulation(scenario, None if what is None else Path(what)) as simulation:
            yield FmuPlant(simulation, str(what or "the converter's FMU"), scenario.samples)
    else:
        from orchestrator.recordings.plant import open_recording

        with open_recording(Path(what), scenario) as plant:
            yield plant
