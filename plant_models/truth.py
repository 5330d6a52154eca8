"""What only a simulated plant may know: the load and the modules as they really are."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, Tag

from plant_models.control import BY_SHAPE, Control, DcLink, Grid, Start
from plant_models.parameters import (
    Converter,
    Modulation,
    NonNegative,
    Positive,
    Section,
    Sensor,
    SensorChanges,
    SensorKind,
    Sensors,
    arm_tables,
    changed_sensor,
)

NO_LEAKAGE_OHM = 1e12
SPREAD_KEYS = {
    "capacitance_f": "capacitance_share",
    "esr_ohm": "esr_share",
    "leakage_ohm": "leakage_ohm",
}
"""For each key of `[truth]`, the key of `[truth.spread]` that can stand for it."""

PositivePerModule = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[list[Positive], Tag("<list>")], BY_SHAPE
]
NonNegativePerModule = Annotated[
    Annotated[NonNegative, Tag("<number>")] | Annotated[list[NonNegative], Tag("<list>")], BY_SHAPE
]


class Load(Section):
    """A series load on each leg. A single leg's returns to the DC link's midpoint."""

    resistance_ohm: NonNegative
    inductance_h: NonNegative = 0.0
    neutral: Literal["tied", "floating"] = "tied"


class ModuleValues(Section):
    """One number for all modules, or a list from the top of the arm down."""

    capacitance_f: PositivePerModule | None = None
    esr_ohm: NonNegativePerModule | None = None
    leakage_ohm: PositivePerModule | None = None
    initial_voltage_v: NonNegativePerModule | None = None


class ArmTruth(ModuleValues):
    """`[truth.ARM]`: one arm's own values, over those for all arms."""

    voltage_sensor: SensorChanges | None = None
    current_sensor: SensorChanges | None = None


class Spread(Section):
    """`[truth.spread]`: lists of any length, which are stretched over an arm from the top down."""

    capacitance_share: Annotated[list[Positive], Field(min_length=1)] | None = None
    """Of the nameplate's."""
    esr_share: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    leakage_ohm: Annotated[list[Positive], Field(min_length=1)] | None = None

    def module_values(self, converter: Converter) -> dict[str, list[float]]:
        """What it stands for in this converter, by the keys of `[truth]`."""

        def stretched(points: list[float]) -> list[float]:
            places = np.linspace(0, len(points) - 1, converter.modules)
            return list(np.interp(places, np.arange(len(points)), points))

        values = {}
        if self.capacitance_share:
            shares = stretched(self.capacitance_share)
            values["capacitance_f"] = [converter.capacitance_f * share for share in shares]
        if self.esr_share:
            values["esr_ohm"] = [converter.esr_ohm * share for share in stretched(self.esr_share)]
        if self.leakage_ohm:  # as conductances, or a leaky module would vanish between sound ones
            siemens = stretched([1 / ohm for ohm in self.leakage_ohm])
            values["leakage_ohm"] = [1 / each for each in siemens]
        # Rounded, so that 0.85 of 0.006 is written as 0.0051.
        return {key: [float(f"{each:.12g}") for each in values[key]] for key in values}


class Truth(ModuleValues):
    """Module values for all arms, the tables that override them, and the sensors' faults."""

    upper: ArmTruth | None = None
    lower: ArmTruth | None = None
    a_upper: ArmTruth | None = None
    a_lower: ArmTruth | None = None
    b_upper: ArmTruth | None = None
    b_lower: ArmTruth | None = None
    c_upper: ArmTruth | None = None
    c_lower: ArmTruth | None = None
    voltage_offset_v: float = 0.0
    current_offset_a: float = 0.0
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    voltage_sensor: Sensor | None = None
    """The chain that the rig really has. Keys that it lacks are as in `[sensors.voltage]`."""
    current_sensor: Sensor | None = None
    spread: Annotated[Spread | None, Field(exclude=True)] = None
    """Only the lists that it gave are written out, so a stored run's truth cannot move."""

    def with_spread_applied(self, converter: Converter) -> Self:
        """With a list from `spread` for each key that has no value of its own."""
        values = self.spread.module_values(converter) if self.spread else {}
        lacking = {key: values[key] for key in values if getattr(self, key) is None}
        return self.model_copy(update=lacking)

    def __eq__(self, other: object) -> bool:
        """By the values, wherever they came from."""
        return isinstance(other, Truth) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())


@dataclass(frozen=True)
class Circuit:
    """All that the switched model needs."""

    sample_hz: float
    converter: Converter
    modulation: Modulation
    load: Load
    sensors: Sensors
    truth: Truth
    dc_link: DcLink = field(default_factory=DcLink)
    control: Control = field(default_factory=Control)
    grid: Grid | None = None
    start: Start | None = None
    external_order: bool = False
    """Whether the order of insertion comes from outside, and not from module sensors."""

    @property
    def voltage_sensor(self) -> Sensor:
        return self.truth.voltage_sensor or self.sensors.voltage or Sensor()

    @property
    def current_sensor(self) -> Sensor:
        return self.truth.current_sensor or self.sensors.current or Sensor()

    def arm_sensor(self, arm: str, kind: SensorKind) -> Sensor:
        """The chain that one arm really has: as stated, but for the keys that `[truth]` gives."""
        tables = (self.truth, *arm_tables(self.truth, arm))
        changes = (getattr(table, f"{kind}_sensor") for table in tables)
        return changed_sensor(getattr(self.sensors.of_arm(arm), kind), *changes) or Sensor()

    def module_values(self, arm: str, key: str) -> list[float]:
        """Each module's true `key`: from the most specific table that has it."""
        nameplate = {
            "capacitance_f": self.converter.capacitance_f,
            "esr_ohm": self.converter.esr_ohm,
            "leakage_ohm": NO_LEAKAGE_OHM,
            "initial_voltage_v": 0.0 if self.start else self.converter.rated_module_v,
        }
        tables = [self.truth, *arm_tables(self.truth, arm)]
        choices = (getattr(table, key) for table in reversed(tables))
        value = next((choice for choice in choices if choice is not None), nameplate[key])
        return list(value) if isinstance(value, list) else [value] * self.converter.modules
