"""The scenario's table for recordings."""

import codecs
from typing import Annotated, Literal

from pydantic import Field, field_validator

from plant_models.parameters import Positive, Section

MAX_DRIFT_PPM = 1000


class RecordingSettings(Section):
    """`[recording]`: what a file leaves open. Most files need none of it."""

    rate_hz: Annotated[float, Field(ge=1e-3, le=1e12)] | None = None
    """The rows are evenly spaced at this rate, whatever the file says."""
    time_unit: Literal["s", "ms", "us", "µs", "ns"] | None = None
    max_step_s: Positive | None = None
    """In a variable-step file, a longer step is a gap. By default, two sample periods."""
    duty_from_gates: bool = True
    second_pass: bool = False
    """Go over the recording once before the run, to learn the capacitances."""
    group: str | None = None
    """The group of a TDMS file, or the variable of a MAT, HDF5 or MDF file."""
    pair_by_row: bool | None = None
    """A file's channels all share their rows, whatever clocks it states for them."""
    offsets_s: list[Annotated[float, Field(ge=-1e10, le=1e10)]] | None = None
    """One for each file of the plant: what is added to its times."""
    drifts_ppm: list[Annotated[float, Field(ge=-MAX_DRIFT_PPM, le=MAX_DRIFT_PPM)]] | None = None
    """One for each file: its times are stretched by this much before the offset is added."""
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    header_line: Annotated[int, Field(ge=0)] | None = None
    """The line that names the columns, counted from 1; 0 if there is none."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            try:
                "".encode(codecs.lookup(encoding).name)  # refuses codecs such as "zip"
            except LookupError:
                raise ValueError(f"{encoding!r} is not an encoding such as cp1250") from None
        return encoding
