"""The interface that every estimator implements, ours and users' alike."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from plant_models.parameters import (
    Bridge,
    Converter,
    HasSensors,
    Modulation,
    NonNegative,
    Positive,
    Section,
    Sensors,
)
from plant_models.signals import SIGNALS

Floats = NDArray[np.float64]
UNKNOWN_GATE = -1


class LearntModules(Section):
    """What a first pass over the same recording found. Each list has a value for each module."""

    capacitance_f: list[Positive]
    capacitance_std_f: list[Positive]
    leakage_a: list[float]
    leakage_std_a: list[NonNegative]


@dataclass(frozen=True, kw_only=True)
class ArmSetup(HasSensors):
    """All that an estimator is told before its first sample. It holds no true value."""

    arm: str
    sample_hz: float
    converter: Converter
    modulation: Modulation
    sensors: Sensors | None = None
    """Its `voltage` and `current` are this arm's own."""
    learnt: LearntModules | None = None
    initial_voltage_v: float | None = None

    @property
    def start_v(self) -> float:
        """Where every estimate starts: as the scenario says, or else at the rating."""
        given_v = self.initial_voltage_v
        return self.converter.rated_module_v if given_v is None else given_v


@dataclass(frozen=True, kw_only=True)
class ArmSamples:
    """Consecutive samples of one arm. A lost value is NaN, and a lost gate is −1."""

    v_arm: Floats
    """Arm voltage in volts, shape (samples,)."""
    i_arm: Floats
    """Arm current in amperes, shape (samples,). Positive current charges an inserted module."""
    gates: NDArray[np.int8]
    """Commanded state at each instant, shape (samples, modules): 1 inserted, 0 bypassed."""
    levels: Floats | None = None
    """Of full bridges, with the shape of `gates`: 1 inserted, 0 bypassed, −1 inserted in reverse,
    NaN lost. Their `gates` are 1 for either direction, and their `duty` has a sign."""
    v_group: Floats | None = None
    """With `sensors.voltage_groups`, each sensor's volts, shape (samples, groups)."""
    duty: Floats | None = None
    """Commanded inserted share of the interval that ends at each instant, if the plant has it."""
    reference: Floats | None = None
    """The share of the arm that the modulator was told to insert just before each instant."""
    signed_offset: Floats | None = None
    """In closed loop, what the modulator added to each reference during that interval, times the
    sign of the previous sample's current. Shape (samples, modules)."""
    level_adjustment: Floats | None = None
    """In closed loop, the level adjustment during that interval, shape (samples,)."""
    v_dc: Floats | None = None
    """The DC link in volts, if the plant measures it, shape (samples,)."""

    @classmethod
    def of_arm(cls, signals: Mapping[str, NDArray[Any]], arm: int) -> Self:
        """Cut one arm out of arrays indexed [sample, arm, module]."""
        # Always fresh copies of one type, so that each kernel is compiled only once.
        fields: dict[str, Any] = {
            name: np.array(
                values if SIGNALS[name].per == "converter" else values[:, arm],
                np.int8 if name == "gates" else np.float64,
                order="C",
            )
            for name, values in signals.items()
        }
        return cls(**fields)


@dataclass(frozen=True, kw_only=True)
class ArmEstimates:
    """One row for each sample, one column for each module."""

    voltage_v: Floats
    std_v: Floats | None = None
    capacitance_f: Floats | None = None
    leakage_a: Floats | None = None
    """The current that drains each capacitor and that the arm current does not explain."""
    capacitance_std_f: Floats | None = None
    leakage_std_a: Floats | None = None
    """Protection judges capacitance and leakage only where they come with a σ."""


@dataclass(frozen=True, kw_only=True)
class Health:
    """How the run has gone so far, judged without true voltages."""

    figures: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Estimator(ABC):
    """Estimates one arm's capacitor voltages. The node makes one instance for each arm.

    Options from the scenario arrive as keyword arguments after `setup`.
    """

    bridges: ClassVar[tuple[Bridge, ...]] = ("half",)
    """The kinds of module that it knows. A run with another kind is refused."""

    def __init__(self, setup: ArmSetup) -> None:
        self.setup = setup

    @abstractmethod
    def update(self, samples: ArmSamples) -> ArmEstimates:
        """Take the next samples. The result must not depend on how they are cut into blocks."""

    def health(self) -> Health:
        """Figures and warnings for the run's summary."""
        return Health()

    def state(self) -> dict[str, NDArray[Any]] | None:
        """The live arrays, of fixed shape, that hold all that `update` changes.

        The node copies them to make a checkpoint and writes into them to resume from one.
        With `None`, a restarted node is sent the run again from its first sample.
        """
        return None
