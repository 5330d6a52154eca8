"""The scenario's `[fmu]` table."""

from typing import Annotated, Literal

from pydantic import Field

from plant_models.parameters import Section

StartValue = bool | int | float | str


class FmuSettings(Section):
    """`[fmu]`: the importer, and how to run an FMU that is given as the plant."""

    importer: Literal["fmpy", "pyfmi"] = "fmpy"
    start_values: dict[str, StartValue | list[StartValue]] = {}
    steps_per_sample: Annotated[int, Field(ge=1, le=10_000)] = 1
    """For another tool's FMU that switches only where a step ends."""
