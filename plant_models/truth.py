"""What only a simulated plant may know: the load and the modules as they really are."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from plant_models.parameters import Converter, Modulation, NonNegative, Positive, Section, Sensors

NO_LEAKAGE_OHM = 1e12

# Choosing by shape keeps a wrong value to one error message, not one per alternative.
_BY_SHAPE = Discriminator(lambda value: "<list>" if isinstance(value, list) else "<number>")
PositivePerModule = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[list[Positive], Tag("<list>")], _BY_SHAPE
]
NonNegativePerModule = Annotated[
    Annotated[NonNegative, Tag("<number>")] | Annotated[list[NonNegative], Tag("<list>")], _BY_SHAPE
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


class Truth(ModuleValues):
    """Module values for all arms, the tables that override them, and the sensors' faults."""

    upper: ModuleValues | None = None
    lower: ModuleValues | None = None
    a_upper: ModuleValues | None = None
    a_lower: ModuleValues | None = None
    b_upper: ModuleValues | None = None
    b_lower: ModuleValues | None = None
    c_upper: ModuleValues | None = None
    c_lower: ModuleValues | None = None
    voltage_offset_v: float = 0.0
    current_offset_a: float = 0.0
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0


@dataclass(frozen=True)
class Circuit:
    """All that the switched model needs."""

    sample_hz: float
    converter: Converter
    modulation: Modulation
    load: Load
    sensors: Sensors
    truth: Truth

    def module_values(self, arm: str, key: str) -> list[float]:
        """Each module's true `key`: from the most specific table that has it."""
        nameplate = {
            "capacitance_f": self.converter.capacitance_f,
            "esr_ohm": self.converter.esr_ohm,
            "leakage_ohm": NO_LEAKAGE_OHM,
            "initial_voltage_v": self.converter.rated_module_v,
        }
        tables = (getattr(self.truth, arm), getattr(self.truth, arm.split("_")[-1]), self.truth)
        choices = (getattr(table, key, None) for table in tables)
        value = next((choice for choice in choices if choice is not None), nameplate[key])
        return list(value) if isinstance(value, list) else [value] * self.converter.modules
