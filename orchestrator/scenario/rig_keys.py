"""The scenario's table for rigs. A URL's query can set its keys too."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from plant_models.parameters import Positive, Section

MAX_VALUES = 16_384
OWN_EMULATOR = "emulator://"
"""As a plant: an emulator of the run's own scenario, which the pytest plugin asks for."""

FormatName = Literal["opal-asyncip", "villas-binary", "raw", "labview", "json"]
Names = Annotated[list[str], Field(max_length=MAX_VALUES)]
Timeout = Annotated[float, Field(gt=0, le=86_400)]
LimitedInput = Literal[
    "index",
    "level_adjustment",
    "offset",
    "signed_offset",
    "dc_link_v",
    "load_resistance_ohm",
    "load_inductance_h",
    "active_a",
    "reactive_a",
    "reference",
    "v_est",
    "v_std",
    "estimate_time",
]


def is_command_only(key: str) -> bool:
    """Whether a key of `[channels]` is about a command that is no key of an event."""
    return key.startswith(("external_", "v_est_", "v_std_", "trusted_", "estimate_time"))


class Limit(Section):
    """The range of a command, and the most that it may change in a second."""

    min: float
    max: float
    per_s: Positive | None = None
    """Absent: the command's default."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min > self.max:
            raise ValueError("min is above max")
        return self


class RigSettings(Section):
    """`[rig]`."""

    format: FormatName | None = None
    header: Literal["packed", "padded"] | None = None
    byte_order: Literal["little", "big"] | None = None
    types: Names = []
    device_id: Annotated[int, Field(ge=0, le=255)] | None = None

    frame: Names = []
    """The names of a sample's values, in order, where they are not the default ones."""
    extra: Names = []
    """Values that follow those."""
    values: Annotated[int, Field(ge=1, le=MAX_VALUES)] | None = None
    counter_bits: Annotated[int, Field(ge=8, le=52)] | None = None

    address: str | None = None
    """HOST or HOST:PORT, the only sender whose frames count."""
    listen: bool = False
    """Over TCP, the rig connects to us."""
    connect_timeout_s: Timeout = 15.0
    silence_timeout_s: Timeout = 5.0
    reorder_s: Annotated[float, Field(ge=0, le=1)] = 0.01
    buffer_s: Positive = 60.0

    commands: Names = []
    command_types: Names = []
    command_port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    command_topic: str | None = None
    max_command_hz: Annotated[float, Field(ge=1, le=10_000)] = 2000.0
    limits: dict[LimitedInput, Limit] = {}
    stale_after_s: Timeout | None = None
    """For estimates, references and gates. The balancer has its own."""

    bitfile: str | None = None
    fifo: str | None = None
    overflow_register: str | None = None
    start_fpga: bool = False

    @field_validator("types", "frame", "extra", "commands", "command_types", mode="before")
    @classmethod
    def _list_or_text(cls, names: object) -> object:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


class EmulatorSettings(Section):
    """The flags of `mmc-hil emulate`: its clock, and how it falls short of an ideal rig."""

    samples_per_frame: Annotated[int, Field(ge=1, le=10_000)] = 1
    start_time_s: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    adc_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    adc_range_v: Positive | None = None
    adc_range_a: Positive | None = None
    drift_ppm: Annotated[float, Field(ge=-1e5, le=1e5)] = 0.0
    jitter_s: Annotated[float, Field(ge=0, le=1)] = 0.0
    loss_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    duplicate_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    seed: Annotated[int, Field(ge=0)] = 0
    watchdog_s: Positive = 0.1
    lock_step: bool = False
