"""The scenario's `[[coupled]]` tables: further FMUs that run beside the simulated converter."""

import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Annotated

from pydantic import Field, field_validator

from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.controller_keys import Period, check_whole_samples
from orchestrator.scenario.fmu_keys import StartValue
from plant_models.parameters import Section

MAX_COUPLED = 16


class CoupledSettings(Section):
    """One FMU, such as a machine, a cable or a thermal model."""

    source: str
    """The path of a `.fmu`."""
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,30}$")] | None = None
    """With which its outputs' columns begin. Absent: the file's."""
    period_s: Period | None = None
    """Between its steps. Absent: one sample."""
    options: dict[str, StartValue | list[StartValue]] = {}
    """Its start values."""
    inputs: dict[str, Channel] = {}
    """For each signal of the plant, or output of another FMU, its input that takes it."""
    outputs: dict[str, Channel] = {}
    """For each input of the plant, its output that gives it."""

    @property
    def prefix(self) -> str:
        return self.name or as_column_name(PurePath(self.source).stem)

    def period_samples(self, sample_hz: float) -> int:
        return round((self.period_s or 0) * sample_hz) or 1

    @field_validator("source", mode="before")
    @classmethod
    def _names_an_fmu(cls, source: object) -> object:
        source = os.fspath(source) if isinstance(source, os.PathLike) else source
        if isinstance(source, str) and not source.lower().endswith(".fmu"):
            raise ValueError("it must be a file whose name ends in .fmu")
        return source


def as_column_name(text: str) -> str:
    """`rotor.w[1]` as `rotor_w_1`, which every format of export can hold."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_") or "x"


def check_coupled(tables: Sequence[CoupledSettings], sample_hz: float) -> None:
    for place, table in enumerate(tables):
        key = f"coupled[{place + 1}]"
        check_whole_samples(f"{key}.period_s", table.period_s, sample_hz)
        if any(table.prefix == other.prefix for other in tables[:place]):
            raise ValueError(f"{key}.name: two FMUs are called {table.prefix}; give one a name")
