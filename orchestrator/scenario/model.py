"""A whole scenario, and the checks that span its tables."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from estimator_node.protection.settings import ProtectionSettings
from estimator_node.settings import BalancerSettings, JobSettings
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.rig.settings import RigSettings
from orchestrator.scenario.events import Event
from orchestrator.scenario.sections import (
    Channel,
    Estimation,
    FmuSettings,
    Link,
    Network,
    Requirements,
    Scoring,
)
from plant_models.errors import InputError
from plant_models.parameters import ARMS, Converter, Modulation, SampleRate, Section, Sensors
from plant_models.truth import Circuit, Load, ModuleValues, Truth

MAX_DURATION_S = 1e7


class Scenario(Section):
    """The keys of a scenario file, as attributes. Make one with `load_scenario`."""

    name: Annotated[str, Field(max_length=200)] = "scenario"
    duration_s: Annotated[float, Field(gt=0, allow_inf_nan=True)] = 1.0
    sample_hz: SampleRate
    converter: Converter
    modulation: Modulation
    load: Load | None = None
    sensors: Sensors | None = None
    truth: Truth | None = None
    events: list[Event] = []
    estimator: Estimation = Estimation()
    protection: ProtectionSettings = ProtectionSettings()
    balancer: BalancerSettings | None = None
    scoring: Scoring = Scoring()
    requirements: Requirements = Requirements()
    link: Link = Link()
    network: Network | None = None
    channels: dict[str, Channel] = {}
    fmu: FmuSettings = FmuSettings()
    rig: RigSettings = RigSettings()
    recording: RecordingSettings = RecordingSettings()

    @property
    def samples(self) -> int | None:
        """How many samples `duration_s` holds; `None` to run until stopped."""
        return None if math.isinf(self.duration_s) else round(self.duration_s * self.sample_hz)

    def sample_at(self, time_s: float) -> int:
        """How many samples have been taken when something due at `time_s` takes effect."""
        return math.ceil(min(time_s, MAX_DURATION_S) * self.sample_hz - 1e-6)

    def circuit(self) -> Circuit:
        """What the simulated plant is built from."""
        if self.load is None:
            raise InputError(f"{self.name}: [load] is needed to simulate the converter")
        return Circuit(
            self.sample_hz,
            self.converter,
            self.modulation,
            self.load,
            self.sensors or Sensors(),
            self.truth or Truth(),
        )

    def true_values(self, key: str, arms: Sequence[str], samples: float) -> NDArray[np.float64]:
        """A module value by [arm, module], as events have left it after `samples` samples."""
        unloaded = self.model_copy(update={"load": Load(resistance_ohm=0)}).circuit()
        values = np.array([unloaded.module_values(arm, key) for arm in arms])
        for event in sorted(self.events, key=lambda event: event.time_s):
            if getattr(event, key) is not None and self.sample_at(event.time_s) < samples:
                rows = [arm in event.arms(self.converter) for arm in arms]
                columns = slice(None) if event.module is None else event.module - 1
                values[rows, columns] = getattr(event, key)
        return values

    def job_settings(self, arms: Sequence[str] = (), origin: float = 1.0) -> JobSettings:
        """The part that the node may know."""
        options = self.estimator.options
        return JobSettings(
            sample_hz=self.sample_hz,
            origin=origin,
            arms=list(arms or self.converter.arms),
            converter=self.converter,
            modulation=self.modulation,
            sensors=self.sensors,
            estimators={name: options.get(name, {}) for name in self.estimator.names},
            protection=self.protection,
            balancer=self.balancer,
        )

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if MAX_DURATION_S < self.duration_s < math.inf:
            raise ValueError(f"duration_s: the limit is {MAX_DURATION_S:g}; inf runs until stopped")
        if self.samples == 0:
            raise ValueError("duration_s: it is shorter than one sample period")
        if 2 * self.converter.dead_time_s * self.modulation.carrier_hz >= 1:
            raise ValueError("converter.dead_time_s: it must be less than half a carrier period")
        if self.load and self.load.neutral == "floating" and self.converter.phases == 1:
            raise ValueError("load.neutral: a single leg's load cannot float")
        self._check_truth()
        self._check_events()
        return self

    def _check_truth(self) -> None:
        if self.truth is None:
            return
        tables: dict[str, ModuleValues] = {"truth": self.truth}
        for arm, table in self.truth:
            if isinstance(table, ModuleValues):
                if arm not in ARMS + self.converter.arms:
                    raise ValueError(f"truth.{arm}: a single leg has only upper and lower")
                tables[f"truth.{arm}"] = table
        for place, table in tables.items():
            for key, values in table:
                if isinstance(values, list) and len(values) != self.converter.modules:
                    raise ValueError(
                        f"{place}.{key}: the list has {len(values)} values, "
                        f"but converter.modules is {self.converter.modules}"
                    )

    def _check_events(self) -> None:
        arms, modules = self.converter.arms, self.converter.modules
        for number, event in enumerate(self.events, 1):
            if event.arm is not None and event.arm not in arms:
                raise ValueError(
                    f"events[{number}].arm: {event.arm!r} is not one of {', '.join(arms)}"
                )
            if event.module is not None and event.module > modules:
                raise ValueError(f"events[{number}].module: an arm has only {modules} modules")
