"""What is known about a converter without opening it: nameplate, modulation and sensors."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, create_model, field_validator
from pydantic_core import PydanticKnownError

ARMS = ("upper", "lower")
THREE_PHASE_ARMS = tuple(f"{phase}_{arm}" for phase in "abc" for arm in ARMS)
MAX_MODULES = 400
MAX_LAG_S = 0.01

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
SampleRate = Annotated[float, Field(ge=10, le=1e7)]
ModulationIndex = Annotated[float, Field(ge=0, le=2)]
ReferenceOffset = Annotated[float, Field(ge=-1, le=1)]
Lag = Annotated[float, Field(ge=0, le=MAX_LAG_S)]
ModulationKind = Literal["phase-shifted", "level-shifted", "nearest-level", "held"]
CarrierOrder = Literal["mirrored", "same", "reversed", "interleaved", "falling"]
Latch = Literal["none", "period", "half-period"]
Bridge = Literal["half", "full"]
VoltageAcross = Literal["modules", "arm"]
SensorKind = Literal["voltage", "current"]
SENSOR_KINDS: tuple[SensorKind, ...] = ("voltage", "current")


class Section(BaseModel):
    """An immutable table of values that refuses unknown keys, wrong types and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class Converter(Section):
    """The nameplate. Module values are nominal; real modules differ."""

    modules: Annotated[int, Field(ge=2, le=MAX_MODULES)]
    phases: Literal[1, 3] = 1
    bridge: Bridge = "half"
    dc_link_v: Positive
    module_v: Positive | None = None
    """The rated module voltage, if it is not `dc_link_v / modules`."""
    capacitance_f: Positive
    esr_ohm: NonNegative = 0.0
    switch_resistance_ohm: NonNegative = 0.0
    junction_drop_v: NonNegative = 0.0
    diode_excess_v: float = 0.0
    """A diode's drop less a transistor's. `junction_drop_v` is their mean."""
    drop_tolerance_v: NonNegative = 0.0
    """The most by which the real difference may differ from `diode_excess_v`."""
    dead_time_s: NonNegative = 0.0
    driver_delay_s: Lag = 0.0
    """From the recorded command to the switch."""
    arm_inductance_h: Positive
    arm_resistance_ohm: NonNegative = 0.0
    clamps: Annotated[bool, Field(validate_default=True)] = True
    """False for an ordinary half-bridge MMC. The clamp keys are then ignored."""
    clamp_inductance_h: Annotated[Positive | None, Field(validate_default=True)] = None
    clamp_resistance_ohm: NonNegative = 0.0
    clamp_drop_v: NonNegative = 0.0

    @field_validator("clamps")
    @classmethod
    def _only_half_bridges(cls, clamps: bool, info: ValidationInfo) -> bool:
        if clamps and info.data.get("bridge") == "full":
            raise ValueError("full bridges have no clamps, so it must be false")
        return clamps

    @field_validator("clamp_inductance_h")
    @classmethod
    def _clamps_need_it(cls, henry: float | None, info: ValidationInfo) -> float | None:
        if henry is None and info.data.get("clamps"):
            raise PydanticKnownError("missing")
        return henry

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
        return self.module_v or self.dc_link_v / self.modules

    @property
    def link_ratio(self) -> float:
        """The link's voltage over that of an arm's modules. References swing about half of it."""
        return self.dc_link_v / (self.modules * self.module_v) if self.module_v else 1.0

    @property
    def has_full_bridges(self) -> bool:
        return self.bridge == "full"

    @property
    def path_resistance_ohm(self) -> float:
        """Of the switches that conduct in one module: a full bridge has two."""
        return self.switch_resistance_ohm * (2 if self.has_full_bridges else 1)

    @property
    def path_drop_v(self) -> float:
        """Of their junctions."""
        return self.junction_drop_v * (2 if self.has_full_bridges else 1)


class Modulation(Section):
    """How the gates are made. Level adjustment is (11), or (16) if it follows the current."""

    kind: ModulationKind = "phase-shifted"
    """Under "held", gates change only once a sample, whatever decides them."""
    carrier_hz: Annotated[
        Annotated[float, Field(ge=1, le=1e6)] | None, Field(validate_default=True)
    ] = None
    output_hz: Annotated[float, Field(ge=0.1, le=1e4)]
    phase_deg: float = 0.0
    index: ModulationIndex
    level_adjustment: ReferenceOffset = 0.0
    level_follows_current: bool = False
    carrier_order: CarrierOrder = "mirrored"
    latch: Latch = "none"
    """How often a module takes its reference: at once, or at its carrier's corners."""
    third_harmonic: ReferenceOffset = 0.0
    """As a share of the fundamental."""
    digital: bool = False
    """Whether the reference is computed once a sample, and held."""
    latency_samples: Annotated[float, Field(ge=0, le=1)] = 1.0
    """From a sample until the controller's commands apply: where held gates change."""

    @field_validator("carrier_hz")
    @classmethod
    def _carriers_need_it(cls, hz: float | None, info: ValidationInfo) -> float | None:
        if hz is None and info.data.get("kind") in ("phase-shifted", "level-shifted"):
            raise PydanticKnownError("missing")
        return hz

    @property
    def has_carriers(self) -> bool:
        """Whether gates change between the controller's steps."""
        return self.kind in ("phase-shifted", "level-shifted")

    @property
    def used_carrier_hz(self) -> float:
        """Zero for a kind that has no carriers, whatever `carrier_hz` says."""
        return (self.carrier_hz or 0.0) * self.has_carriers


class Sensor(Section):
    """One sensor's chain. The stages act in this order, and zero switches one off."""

    tail_share: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    """By which a step reads too high at first, as behind a divider that is not compensated."""
    tail_s: Annotated[float, Field(ge=1e-6, le=1)] = 300e-6
    """The time constant with which that fades."""
    ringing_share: Annotated[float, Field(ge=0, le=2)] = 0.0
    """Of each step, which overshoots and rings."""
    ringing_hz: Annotated[float, Field(ge=100, le=1e8)] = 500e3
    ringing_decay_s: Annotated[float, Field(gt=0, le=MAX_LAG_S)] = 3e-6
    time_constant_s: Lag = 0.0
    """A transducer's lag: its 90 % response time over 2.3."""
    first_order_hz: NonNegative = 0.0
    second_order_hz: NonNegative = 0.0
    """Butterworth."""
    average_s: Lag = 0.0
    """A moving mean, applied `average_order` times: 3 is a sigma-delta's sinc³."""
    average_order: Annotated[int, Field(ge=1, le=5)] = 1
    delay_s: Lag = 0.0
    full_scale: Annotated[float, Field(ge=0)] = 0.0
    bow_share: Annotated[float, Field(ge=-0.1, le=0.1)] = 0.0
    """Nonlinearity: the error at half of `full_scale`, as a share of that scale."""
    gain: Positive = 1.0
    gain_tolerance: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    """The most by which the real gain may differ from `gain`, as a share."""
    range: list[float] = []
    """The lowest and the highest reading."""
    bits: Annotated[int, Field(ge=0, le=32)] = 0
    """Over `range`."""

    @property
    def unclipped(self) -> tuple[float, float]:
        """The readings between these are sound. They lie just inside the range, for rounding."""
        if not self.range:
            return -math.inf, math.inf
        least, most = self.range
        return least + 1e-6 * (most - least), most - 1e-6 * (most - least)

    @property
    def bow_terms(self) -> tuple[float, float]:
        """The bow adds x·(a − b·|x|) to a value x. These are a and b."""
        return 4 * self.bow_share, 4 * self.bow_share / (self.full_scale or 1.0)

    @field_validator("bow_share")
    @classmethod
    def _bow_spans_a_scale(cls, share: float, info: ValidationInfo) -> float:
        if share and info.data.get("full_scale") == 0:
            raise ValueError("a bow needs a full_scale")
        return share

    @field_validator("first_order_hz", "second_order_hz")
    @classmethod
    def _not_too_slow(cls, hz: float) -> float:
        if 0 < hz < 100:
            raise ValueError("a corner must be 100 Hz or more, or 0 for none")
        return hz

    @field_validator("range")
    @classmethod
    def _low_then_high(cls, ends: list[float]) -> list[float]:
        if ends and not (len(ends) == 2 and ends[0] < ends[1]):
            raise ValueError("it must be [lowest, highest]")
        return ends

    @field_validator("bits")
    @classmethod
    def _bits_span_a_range(cls, bits: int, info: ValidationInfo) -> int:
        if bits and info.data.get("range") == []:
            raise ValueError("bits need a range")
        return bits


def _optional(name: str) -> Any:  # noqa: ANN401
    field = Sensor.model_fields[name]
    return field.rebuild_annotation() | None, None


if TYPE_CHECKING:
    SensorChanges = Section
else:
    # A key that is left out stays None, so that it stays left out in files and on the wire.
    SensorChanges = create_model(
        "SensorChanges",
        __base__=Section,
        __module__=__name__,
        __doc__="Those keys of `Sensor` in which one arm's sensor differs from the others.",
        **{name: _optional(name) for name in Sensor.model_fields},
    )


def changed_sensor(sensor: Sensor | None, *changes: SensorChanges | None) -> Sensor | None:
    """`sensor` with the keys that each of `changes` gives, in turn."""
    if not any(changes):
        return sensor
    keys = sensor.model_dump() if sensor else {}
    for each in filter(None, changes):
        keys |= each.model_dump(exclude_unset=True, exclude_none=True)
    return Sensor.model_validate(keys)


def arm_tables(section: Section, arm: str) -> Iterator[Any]:
    """The tables of `section` that speak of this arm: `upper`, and then `a_upper` over it."""
    for name in dict.fromkeys((arm.rpartition("_")[2], arm)):
        if table := getattr(section, name, None):
            yield table


class ArmSensors(Section):
    """`[sensors.ARM]`: one arm's own values, over those for all arms."""

    voltage: SensorChanges | None = None
    current: SensorChanges | None = None


class Sensors(Section):
    """What the user knows of each arm's sensors. The noises are white, and are given as σ."""

    voltage_groups: Annotated[int, Field(ge=1, le=MAX_MODULES)] = 1
    """Voltage sensors in an arm, each across one group of `group_bounds`."""
    voltage_noise_v: NonNegative = 0.0
    """Of each of those sensors, which `voltage` describes too."""
    current_noise_a: NonNegative = 0.0
    gate_delay_s: Lag = 0.0
    """How old the recorded gates are."""
    voltage: Sensor | None = None
    current: Sensor | None = None
    voltage_across: VoltageAcross = "modules"
    """Under "arm", the probe spans the arm's inductor too."""
    hum_tolerance_v: NonNegative = 0.0
    """The peak of what else a voltage sensor may pick up near the output's frequency."""
    dc_link_tolerance: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """The share within which `converter.dc_link_v`, or the column `v_dc`, is known."""
    upper: ArmSensors | None = None
    lower: ArmSensors | None = None
    a_upper: ArmSensors | None = None
    a_lower: ArmSensors | None = None
    b_upper: ArmSensors | None = None
    b_lower: ArmSensors | None = None
    c_upper: ArmSensors | None = None
    c_lower: ArmSensors | None = None

    @field_validator("voltage_across")
    @classmethod
    def _groups_span_modules(cls, across: str, info: ValidationInfo) -> str:
        if across == "arm" and info.data.get("voltage_groups", 1) > 1:
            raise ValueError('with several voltage_groups it must be "modules"')
        return across

    @property
    def arms_named(self) -> list[str]:
        """Those that have a table of their own."""
        return [arm for arm in ARMS + THREE_PHASE_ARMS if getattr(self, arm)]

    def of_arm(self, arm: str) -> Self:
        """With that arm's own `voltage` and `current`, and no arm's table."""
        own: dict[str, Sensor | None] = dict.fromkeys(self.arms_named)
        for kind in SENSOR_KINDS:
            changes = (getattr(table, kind) for table in arm_tables(self, arm))
            own[kind] = changed_sensor(getattr(self, kind), *changes)
        return self.model_copy(update=own)

    @property
    def arm_noise_v(self) -> float:
        """σ of `v_arm`, the sum of the groups' readings."""
        return math.sqrt(self.voltage_groups) * self.voltage_noise_v


class HasSensors:
    """For whatever holds a `sensors` that may be `None`."""

    if TYPE_CHECKING:
        sensors: Sensors | None

    @property
    def voltage_groups(self) -> int:
        """How many voltage sensors an arm has."""
        return self.sensors.voltage_groups if self.sensors else 1


def group_bounds(modules: int, groups: int) -> tuple[int, ...]:
    """Group g holds the modules from `bounds[g]` up to `bounds[g + 1]`, counted from 0.

    Their sizes differ by at most one. `group_start` in c/types.h is the same.
    """
    return tuple(g * modules // groups for g in range(groups + 1))
