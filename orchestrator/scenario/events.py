"""Timed changes to a running plant."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, Tag, model_validator

from plant_models.control import BY_SHAPE
from plant_models.parameters import (
    Converter,
    ModulationIndex,
    NonNegative,
    Positive,
    ReferenceOffset,
    Section,
)

SensorState = Literal["healthy", "frozen", "zero", "missing"]
SwitchState = Literal[
    "healthy",
    "upper-open",
    "lower-open",
    "shorted",
    "bypassed",
    "right-upper-open",
    "right-lower-open",
]
"""The FMU's `switch_ARM_J` takes each one's place in this list.

In a full bridge, "upper-open" and "lower-open" are the left side's."""
GRID_KEYS = ("grid_share", "grid_hz", "grid_phase_deg")
CONVERTER_KEYS = (
    "index",
    "level_adjustment",
    "dc_link_v",
    "load_resistance_ohm",
    "load_inductance_h",
    "active_a",
    "reactive_a",
    "blocked",
    "dc_fault_ohm",
    "grid_hz",
    "grid_phase_deg",
)
MODULE_KEYS = ("capacitance_f", "esr_ohm", "leakage_ohm", "offset", "signed_offset", "switch")
SENSOR_KEYS = ("voltage_sensor", "current_sensor")

_Share = Annotated[float, Field(ge=0, le=10)]
_SharePerPhase = Annotated[
    Annotated[_Share, Tag("<number>")] | Annotated[list[_Share], Tag("<list>")], BY_SHAPE
]


def is_input(key: str) -> bool:
    """Whether a key of `[channels]` is about one of the plant's inputs, and not a signal."""
    return key in CONVERTER_KEYS or key.startswith((*MODULE_KEYS, "grid_share"))


def grid_share_inputs(converter: Converter) -> list[str]:
    return [f"grid_share{suffix}" for suffix in converter.phase_suffixes]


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
    dc_fault_ohm: Annotated[float, Field(gt=0, allow_inf_nan=True)] | None = None
    """Across the converter's DC terminals. `inf` clears the fault."""
    grid_share: _SharePerPhase | None = None
    """Of `grid.peak_v`: one for all phases, or one for each."""
    grid_hz: Annotated[float, Field(ge=0.1, le=1e4)] | None = None
    grid_phase_deg: float | None = None
    """By how much the grid then leads its undisturbed course."""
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

    def misfits(self, converter: Converter) -> Iterator[str]:
        """Each key that asks for what this converter does not have, and why."""
        if self.arm is not None and self.arm not in converter.arms:
            yield f"arm: {self.arm!r} is not one of {', '.join(converter.arms)}"
        if self.module is not None and self.module > converter.modules:
            yield f"module: an arm has only {converter.modules} modules"
        if isinstance(self.grid_share, list) and len(self.grid_share) != converter.phases:
            yield f"grid_share: give one number, or one for each of the {converter.phases} phases"
        if self.switch and self.switch.startswith("right") and not converter.has_full_bridges:
            yield "switch: only a full bridge has a right side"

    def changes(self) -> dict[str, Any]:
        """The keys that it sets."""
        return self.model_dump(exclude_none=True, exclude={"time_s", "arm", "module"})

    def arms(self, converter: Converter) -> tuple[str, ...]:
        """The arms that it applies to."""
        return converter.arms if self.arm is None else (self.arm,)

    def inputs(self, converter: Converter) -> Iterator[tuple[str, float]]:
        """The plant's inputs that it sets, by the names that our FMU gives them."""
        modules = range(1, converter.modules + 1) if self.module is None else (self.module,)
        for key, value in self.changes().items():
            if key == "grid_share":
                shares = value if isinstance(value, list) else [value] * converter.phases
                yield from zip(grid_share_inputs(converter), shares, strict=True)
            elif key == "dc_fault_ohm":
                yield key, value if value < math.inf else 0.0  # as an unwired input is
            elif key in CONVERTER_KEYS:
                yield key, float(value)
            elif key in MODULE_KEYS:
                number = get_args(SwitchState).index(value) if key == "switch" else value
                for arm in self.arms(converter):
                    yield from ((f"{key}_{arm}_{j}", float(number)) for j in modules)
