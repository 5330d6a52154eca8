"""A whole scenario, and the checks that span its tables."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from estimator_node.protection.settings import ProtectionSettings
from estimator_node.settings import BalancerSettings, JobSettings
from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.complaints import complaints
from orchestrator.scenario.controller_keys import ControllerSettings
from orchestrator.scenario.coupled_keys import MAX_COUPLED, CoupledSettings, check_coupled
from orchestrator.scenario.estimator_keys import Estimation
from orchestrator.scenario.events import Event
from orchestrator.scenario.fmu_keys import FmuSettings
from orchestrator.scenario.link_keys import Link
from orchestrator.scenario.recording_keys import RecordingSettings
from orchestrator.scenario.rig_keys import RigSettings
from orchestrator.scenario.sections import (
    Network,
    Requirements,
    Scoring,
    Storage,
)
from orchestrator.scenario.simulation_limits import cannot_be_simulated
from plant_models.control import Control, DcLink, Grid, Start
from plant_models.errors import InputError
from plant_models.parameters import (
    ARMS,
    SENSOR_KINDS,
    Converter,
    HasSensors,
    Modulation,
    SampleRate,
    Section,
    Sensor,
    Sensors,
)
from plant_models.truth import SPREAD_KEYS, Circuit, Load, ModuleValues, Truth

MAX_DURATION_S = 1e7


class Scenario(Section, HasSensors):
    """The keys of a scenario file, as attributes. Make one with `load_scenario`."""

    name: Annotated[str, Field(max_length=200)] = "scenario"
    duration_s: Annotated[float, Field(gt=0, allow_inf_nan=True)] = 1.0
    sample_hz: SampleRate
    converter: Converter
    modulation: Modulation
    load: Load | None = None
    grid: Grid | None = None
    dc_link: DcLink | None = None
    start: Start | None = None
    control: Control | None = None
    controller: ControllerSettings | None = None
    coupled: Annotated[list[CoupledSettings], Field(max_length=MAX_COUPLED)] = []
    sensors: Sensors | None = None
    truth: Truth | None = None
    events: list[Event] = []
    estimator: Estimation = Estimation()
    protection: ProtectionSettings = ProtectionSettings()
    balancer: BalancerSettings | None = None
    scoring: Scoring = Scoring()
    requirements: Requirements = Requirements()
    storage: Storage = Storage()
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

    @property
    def knows_link(self) -> bool:
        """Whether the DC link is known to a stated tolerance. Our FMU's `v_dc` is then recorded."""
        return self.sensors is not None and self.sensors.dc_link_tolerance is not None

    @property
    def sends_reference(self) -> bool:
        """Whether our FMU's `reference` is recorded and sent.

        It is not where the reference is the stated sine and the sensors are instant, so that a
        node of any release still serves such a scenario.
        """
        modulation, circuit = self._real_modulation(), self.described_circuit()
        return bool(
            modulation.kind != "phase-shifted"
            or modulation.digital
            or modulation.latch != "none"
            or modulation.third_harmonic
            or self.start
            or self.controller
            or circuit.control.circulating_hz
            or any(
                circuit.arm_sensor(arm, kind) != Sensor()
                for arm in self.converter.arms
                for kind in SENSOR_KINDS
            )
            or circuit.sensors.gate_delay_s
        )

    def sample_at(self, time_s: float) -> int:
        """How many samples have been taken when something due at `time_s` takes effect."""
        return math.ceil(min(time_s, MAX_DURATION_S) * self.sample_hz - 1e-6)

    def circuit(self) -> Circuit:
        """What the simulated plant is built from."""
        if self.load is None:
            raise InputError(f"{self.name}: [load] is needed to simulate the converter")
        circuit = self.described_circuit()
        for problem in cannot_be_simulated(circuit, self.events):
            raise InputError(f"{self.name}: {problem}")
        return circuit

    def described_circuit(self) -> Circuit:
        """The same even if it cannot be simulated. Without `[load]`, its load is a short."""
        return Circuit(
            self.sample_hz,
            self.converter,
            self._real_modulation(),
            self.load or Load(resistance_ohm=0),
            self.sensors or Sensors(),
            self.truth or Truth(),
            self.dc_link or DcLink(),
            self.control or Control(),
            self.grid,
            self.start,
            external_order=self.balancer is not None and self.modulation.kind != "phase-shifted",
        )

    def _real_modulation(self) -> Modulation:
        """A controller acts once a sample, whatever `[modulation]` says."""
        sets = self.controller.sets if self.controller else None
        if sets == "gates":
            return self.modulation.model_copy(update={"digital": True, "kind": "held"})
        has_loop = (self.grid and self.grid.current_control) or (
            self.control or Control()
        ).energy_hz
        if has_loop or sets == "references":
            return self.modulation.model_copy(update={"digital": True})
        return self.modulation

    def true_values(self, key: str, arms: Sequence[str], samples: float) -> NDArray[np.float64]:
        """A module value by [arm, module], as events have left it after `samples` samples."""
        unloaded = self.described_circuit()
        values = np.array([unloaded.module_values(arm, key) for arm in arms])
        for event in sorted(self.events, key=lambda event: event.time_s):
            if getattr(event, key) is not None and self.sample_at(event.time_s) < samples:
                rows = [arm in event.arms(self.converter) for arm in arms]
                columns = slice(None) if event.module is None else event.module - 1
                values[rows, columns] = getattr(event, key)
        return values

    def job_settings(self, arms: Sequence[str] = (), origin: float = 1.0) -> JobSettings:
        """The part that the node may know."""
        return JobSettings(
            sample_hz=self.sample_hz,
            origin=origin,
            arms=list(arms or self.converter.arms),
            converter=self.converter,
            modulation=self._real_modulation(),
            sensors=self.sensors,
            estimators={name: self.estimator.options_of(name) for name in self.estimator.names},
            initial_voltage_v=self.estimator.initial_voltage_v,
            protection=self.protection.model_copy(update={"baseline": None}),
            balancer=self.balancer,
        )

    @field_validator("truth", mode="wrap")
    @classmethod
    def _true_sensors_start_as_stated(
        cls, table: object, validated: Callable[[object], Truth], info: ValidationInfo
    ) -> Truth:
        """Only a sensor's own keys count as set, so that the rest can follow a later change."""
        own_keys = {}
        for kind in SENSOR_KINDS:
            stated, key = getattr(info.data.get("sensors"), kind, None), f"{kind}_sensor"
            if stated and isinstance(table, dict) and isinstance(table.get(key), dict):
                own_keys[key] = set(table[key])
                table = table | {key: stated.model_dump() | table[key]}
        truth = validated(table)
        for key, keys in own_keys.items():
            sensor = Sensor.model_construct(keys, **dict(getattr(truth, key)))
            truth = truth.model_copy(update={key: sensor})
        return truth

    @field_validator("truth")
    @classmethod
    def _spread_follows_nameplate(cls, truth: Truth | None, info: ValidationInfo) -> Truth | None:
        converter = info.data.get("converter")
        return truth.with_spread_applied(converter) if truth and converter else truth

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if MAX_DURATION_S < self.duration_s < math.inf:
            raise ValueError(f"duration_s: the limit is {MAX_DURATION_S:g}; inf runs until stopped")
        if self.samples == 0:
            raise ValueError("duration_s: it is shorter than one sample period")
        if 2 * self.converter.dead_time_s * (self.modulation.carrier_hz or 0) >= 1:
            raise ValueError("converter.dead_time_s: it must be less than half a carrier period")
        if self.load and self.load.neutral == "floating" and self.converter.phases == 1:
            raise ValueError('load.neutral: a single leg\'s load cannot float; set it to "tied"')
        if self.voltage_groups > self.converter.modules:
            raise ValueError(
                f"sensors.voltage_groups: an arm has only {self.converter.modules} modules"
            )
        if self.controller:
            self.controller.check(self.sample_hz)
        check_coupled(self.coupled, self.sample_hz)
        self._check_truth()
        self._check_arm_sensors()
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
            for key in ModuleValues.model_fields:
                values = getattr(table, key)
                if isinstance(values, list) and len(values) != self.converter.modules:
                    remedy = f"remove it (--set {place}.{key}=none)"
                    if key in SPREAD_KEYS:
                        remedy += f"; truth.spread.{SPREAD_KEYS[key]} fits any number of modules"
                    raise ValueError(
                        f"{place}.{key}: the list has {len(values)} values, but converter.modules "
                        f"is {self.converter.modules}. Give one for each module, or {remedy}"
                    )

    def _check_arm_sensors(self) -> None:
        """An arm's own keys must make a sound sensor together with the shared ones."""
        circuit = self.described_circuit()
        for arm in circuit.sensors.arms_named:
            if arm not in ARMS + self.converter.arms:
                raise ValueError(f"sensors.{arm}: a single leg has only upper and lower")
        for arm, kind in itertools.product(self.converter.arms, SENSOR_KINDS):
            place = f"sensors.{arm}"
            try:
                circuit.sensors.of_arm(arm)
                place = f"truth.{arm}"
                circuit.arm_sensor(arm, kind)
            except ValidationError as error:
                raise ValueError(f"{place}: {complaints(Sensor, error)[0]}") from None

    def _check_events(self) -> None:
        for number, event in enumerate(self.events, 1):
            for misfit in event.misfits(self.converter):
                raise ValueError(f"events[{number}].{misfit}")
