"""Timed changes to a running plant."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from plant_models.parameters import (
    Converter,
    ModulationIndex,
    NonNegative,
    Positive,
    ReferenceOffset,
    Section,
)

SensorState = Literal["healthy", "frozen", "zero", "missing"]
SwitchState = Literal["healthy", "upper-open", "lower-open", "shorted", "bypassed"]
"""The FMU's `switch_ARM_J` takes each one's place in this list."""
CONVERTER_KEYS = (
    "index",
    "level_adjustment",
    "dc_link_v",
    "load_resistance_ohm",
    "load_inductance_h",
    "active_a",
    "reactive_a",
    "blocked",
)
MODULE_KEYS = ("capacitance_f", "esr_ohm", "leakage_ohm", "offset", "signed_offset", "switch")
SENSOR_KEYS = ("voltage_sensor", "current_sensor")


def is_input(key: str) -> bool:
    """Whether a key of `[channels]` is about one of the plant's inputs, and not a signal."""
    return key in CONVERTER_KEYS or key.startswith(MODULE_KEYS)


class Event(Section):
    """Values that hold from `time_s` on. Without `arm` or `module`, they apply to each one."""

    time_s: NonNegative
    index: ModulationIndex | None = None
    level_adjustment: ReferenceOffset | None = None
    dc_link_v: Positive | None = None
    load_resistance_ohm: NonNegative | None = None
    load_inductance_h: NonNegative | None = None
    active_a: float | None = None
    reactive_a: float | None = None
    blocked: bool | None = None
    arm: str | None = None
    module: Annotated[int, Field(ge=1)] | None = None
    capacitance_f: Positive | None = None
    esr_ohm: NonNegative | None = None
    leakage_ohm: Positive | None = None
    offset: ReferenceOffset | None = None
    signed_offset: ReferenceOffset | None = None
    switch: SwitchState | None = None
    voltage_sensor: SensorState | None = None
    current_sensor: SensorState | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        changed = self.changes().keys()
        if not changed:
            raise ValueError("it changes nothing")
        if self.module is not None and changed.isdisjoint(MODULE_KEYS):
            raise ValueError("`module` needs one of " + ", ".join(MODULE_KEYS))
        if self.arm is not None and changed.isdisjoint(MODULE_KEYS + SENSOR_KEYS):
            raise ValueError("`arm` needs one of " + ", ".join(MODULE_KEYS + SENSOR_KEYS))
        return self

    def changes(self) -> dict[str, float | str]:
        """The keys that it sets."""
        return self.model_dump(exclude_none=True, exclude={"time_s", "arm", "module"})

    def arms(self, converter: Converter) -> tuple[str, ...]:
        """The arms that it applies to."""
        return converter.arms if self.arm is None else (self.arm,)

    def inputs(self, converter: Converter) -> Iterator[tuple[str, float]]:
        """The plant's inputs that it sets, by the names that our FMU gives them."""
        modules = range(1, converter.modules + 1) if self.module is None else (self.module,)
        for key, value in self.changes().items():
            if key in CONVERTER_KEYS:
                yield key, float(value)
            elif key in MODULE_KEYS:
                number = get_args(SwitchState).index(value) if key == "switch" else value
                for arm in self.arms(converter):
                    yield from ((f"{key}_{arm}_{j}", float(number)) for j in modules)
