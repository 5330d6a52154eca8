"""What is known about a converter without opening it: nameplate, modulation and sensors."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

ARMS = ("upper", "lower")
THREE_PHASE_ARMS = tuple(f"{phase}_{arm}" for phase in "abc" for arm in ARMS)
MAX_MODULES = 400

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
SampleRate = Annotated[float, Field(ge=10, le=1e7)]
ModulationIndex = Annotated[float, Field(ge=0, le=2)]
ReferenceOffset = Annotated[float, Field(ge=-1, le=1)]


class Section(BaseModel):
    """An immutable table of values that refuses unknown keys, wrong types and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class Converter(Section):
    """The nameplate. Module values are nominal; real modules differ."""

    modules: Annotated[int, Field(ge=2, le=MAX_MODULES)]
    phases: Literal[1, 3] = 1
    dc_link_v: Positive
    capacitance_f: Positive
    esr_ohm: NonNegative = 0.0
    switch_resistance_ohm: NonNegative = 0.0
    junction_drop_v: NonNegative = 0.0
    dead_time_s: NonNegative = 0.0
    arm_inductance_h: Positive
    arm_resistance_ohm: NonNegative = 0.0
    clamp_inductance_h: Positive
    clamp_resistance_ohm: NonNegative = 0.0
    clamp_drop_v: NonNegative = 0.0

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names, as they stand in column names."""
        return ARMS if self.phases == 1 else THREE_PHASE_ARMS

    @property
    def phase_suffixes(self) -> tuple[str, ...]:
        """What each phase adds to the name of a column such as `v_out`."""
        return ("",) if self.phases == 1 else ("_a", "_b", "_c")

    @property
    def rated_module_v(self) -> float:
        """The base of every error percentage."""
        return self.dc_link_v / self.modules


class Modulation(Section):
    """Phase-shifted carriers with level adjustment: (11), or (16) if it follows the current."""

    carrier_hz: Annotated[float, Field(ge=1, le=1e6)]
    output_hz: Annotated[float, Field(ge=0.1, le=1e4)]
    phase_deg: float = 0.0
    index: ModulationIndex
    level_adjustment: ReferenceOffset = 0.0
    level_follows_current: bool = False


class Sensors(Section):
    """Standard deviations of the white noise on each arm's two sensors."""

    voltage_noise_v: NonNegative = 0.0
    current_noise_a: NonNegative = 0.0
