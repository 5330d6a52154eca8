"""All that a node is told about a run. It holds no true value, and nothing about the plant."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from estimator_node.estimators.base import ArmSetup, LearntModules
from estimator_node.protection.settings import Baseline, ProtectionSettings
from plant_models.parameters import (
    Converter,
    HasSensors,
    Modulation,
    NonNegative,
    Positive,
    SampleRate,
    Section,
    Sensors,
)

MAX_ESTIMATORS = 32
MAX_BLOCK_ESTIMATES = 2_000_000

OptionValue = bool | int | float | str
InitialVoltage = Annotated[float, Field(ge=0, le=1e7)]


class BalancerSettings(Section):
    """`[balancer]`: closes the loop from the first estimator to the modules' references."""

    controller: str = "proportional"
    options: dict[str, OptionValue] = {}
    period_s: Annotated[float, Field(gt=0, le=10)] = 0.001
    max_offset: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    max_std_pct: Positive = 2.0
    """Past this σ of any module, the estimates are too uncertain to act on."""
    stale_after_s: NonNegative = 0.01
    """Past this age of the last command, the plant returns to level adjustment."""

    def period_samples(self, sample_hz: float) -> int:
        return max(round(self.period_s * sample_hz), 1)


class JobSettings(Section, HasSensors):
    """The nameplate, the modulation, and what to compute."""

    sample_hz: SampleRate
    origin: float = 1.0
    """Sample k of the run is at time (origin + k) / sample_hz."""
    arms: Annotated[list[str], Field(min_length=1)]
    converter: Converter
    modulation: Modulation
    sensors: Sensors | None = None
    estimators: Annotated[
        dict[str, dict[str, OptionValue]], Field(min_length=1, max_length=MAX_ESTIMATORS)
    ]
    """Each one's options, by name. The first feeds protection and the balancer."""
    initial_voltage_v: InitialVoltage | None = None
    protection: ProtectionSettings = ProtectionSettings()
    balancer: BalancerSettings | None = None
    learnt: dict[str, LearntModules] = {}
    """By arm, for a recording's second pass."""
    baselines: dict[str, Baseline] = {}
    """By arm, from the earlier run that `protection.baseline` names."""

    @model_validator(mode="after")
    def _arms_exist(self) -> Self:
        if len(set(self.arms) & set(self.converter.arms)) != len(self.arms):
            raise ValueError(f"arms must be different ones of {self.converter.arms}")
        if self.voltage_groups > self.converter.modules:
            raise ValueError("sensors.voltage_groups must be at most converter.modules")
        for arm in self.arms:
            self.setup(arm)  # its own sensor keys must agree with the shared ones
        for name, arms in (("learnt", self.learnt), ("baselines", self.baselines)):
            if {len(values) for arm in arms.values() for _, values in arm} - {
                self.converter.modules
            }:
                raise ValueError(f"{name} must have one value for each module")
        return self

    @property
    def max_block_samples(self) -> int:
        """The longest block whose estimates fit into a frame."""
        per_sample = len(self.arms) * self.converter.modules * len(self.estimators)
        return MAX_BLOCK_ESTIMATES // per_sample

    @property
    def legs(self) -> dict[str, list[int]]:
        """By phase, the places of its arms. A single leg's phase is ""."""
        legs: dict[str, list[int]] = {}
        for place, arm in enumerate(self.arms):
            legs.setdefault(arm.rpartition("_")[0], []).append(place)
        return legs

    def of_leg(self, phase: str) -> Self:
        """The same job for that leg's arms alone."""
        arms = [self.arms[place] for place in self.legs[phase]]
        learnt = {arm: each for arm, each in self.learnt.items() if arm in arms}
        baselines = {arm: each for arm, each in self.baselines.items() if arm in arms}
        return self.model_copy(update={"arms": arms, "learnt": learnt, "baselines": baselines})

    def setup(self, arm: str) -> ArmSetup:
        """What one arm's estimators are told."""
        return ArmSetup(
            arm=arm,
            sample_hz=self.sample_hz,
            converter=self.converter,
            modulation=self.modulation,
            sensors=self.sensors and self.sensors.of_arm(arm),
            learnt=self.learnt.get(arm),
            initial_voltage_v=self.initial_voltage_v,
        )
