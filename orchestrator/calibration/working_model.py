"""The part of a scenario that calibration works on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from estimator_node.estimators.base import ArmSetup
from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.scenario.model import Scenario
from plant_models.parameters import Converter, Modulation, Sensor, Sensors, VoltageAcross


@dataclass(frozen=True)
class OwnSensors:
    """One arm's, where they are not the shared ones."""

    voltage: Sensor
    current: Sensor
    edge_lag_s: float
    """The model's when they were found, from which their delays count."""


@dataclass(frozen=True)
class WorkingModel:
    """All that the filter is told, as far as it has been found. Each step returns a better one."""

    sample_hz: float
    converter: Converter
    modulation: Modulation
    voltage: Sensor
    """This and `current` are those of every arm that has no `own`."""
    current: Sensor
    own: Mapping[str, OwnSensors]
    voltage_groups: int
    """The filter is told of one sensor, which reads their sum."""
    voltage_across: VoltageAcross
    voltage_noise_v: float
    hum_v: float
    current_noise_a: float
    gate_delay_s: float
    link_tolerance: float | None
    edges_are_given: bool = False
    """Whether `duty` places edges all over a sample, although there are no carriers."""
    step_is_given: bool = False
    """Whether `duty` has shown the one instant in a sample at which held gates change."""

    @classmethod
    def stated_in(cls, scenario: Scenario, arms: Sequence[str]) -> "WorkingModel":
        """The first of `arms` gives the shared sensors."""

        def of_arm(arm: str) -> WorkingModel:
            sensors = (scenario.sensors or Sensors()).of_arm(arm)
            groups, voltage = sensors.voltage_groups, sensors.voltage or Sensor()
            if groups > 1:  # a sensor's range and bow are not the sum's
                voltage = voltage.model_copy(update={"range": [], "bits": 0, "bow_share": 0.0})
            return cls(
                sample_hz=scenario.sample_hz,
                converter=scenario.converter,
                modulation=scenario.job_settings().modulation,
                voltage=voltage,
                current=sensors.current or Sensor(),
                own={},
                voltage_groups=groups,
                voltage_across=sensors.voltage_across,
                voltage_noise_v=sensors.arm_noise_v,
                hum_v=groups * sensors.hum_tolerance_v,
                current_noise_a=sensors.current_noise_a,
                gate_delay_s=sensors.gate_delay_s,
                link_tolerance=sensors.dc_link_tolerance,
            )

        model = first = of_arm(arms[0])
        for arm in arms:
            if of_arm(arm) != first:
                model = model.with_own(arm, of_arm(arm))
        return model

    def changed(self, **tables: Mapping[str, Any]) -> Self:
        """With other values in some tables, as in `changed(modulation={"latch": "period"})`."""
        copies = {name: getattr(self, name).model_copy(update=tables[name]) for name in tables}
        return replace(self, **copies)

    def with_own(self, arm: str, alone: "WorkingModel") -> Self:
        """This arm gets the sensors of `alone`."""
        own = OwnSensors(alone.voltage, alone.current, alone.edge_lag_s)
        return replace(self, own={**self.own, arm: own})

    def of_arm(self, arm: str) -> Self:
        """The model of that arm alone."""
        if (own := self.own.get(arm)) is None:
            return replace(self, own={})
        alone = replace(self, voltage=own.voltage, current=own.current, own={})
        return alone.delayed(own.edge_lag_s - self.edge_lag_s)

    def delayed(self, voltage_s: float, current_s: float | None = None) -> Self:
        """With the readings so much later. None comes before the switches, which give way."""
        current_s = voltage_s if current_s is None else current_s
        delays_s = [self.voltage.delay_s + voltage_s, self.current.delay_s + current_s]
        early_s = 0.0 if self.is_held else max(round(-min(delays_s), 12), 0.0)
        voltage, current = ({"delay_s": max(round(each + early_s, 12), 0.0)} for each in delays_s)
        driver_s = self.converter.driver_delay_s - early_s
        converter = {"driver_delay_s": max(driver_s, 0.0)}
        changed = self.changed(voltage=voltage, current=current, converter=converter)
        return replace(changed, gate_delay_s=self.gate_delay_s + max(-driver_s, 0.0))

    def switching_first(self) -> Self:
        """With one driver's delay and one age of the gates that suit every arm's own sensors."""
        first = min(map(self.of_arm, self.own), key=lambda each: each.switch_lag_s)
        moved = replace(self, converter=first.converter, gate_delay_s=first.gate_delay_s)
        return moved.delayed(self.switch_lag_s - first.switch_lag_s)

    def setup(self, arm: str) -> ArmSetup:
        own = self.of_arm(arm)
        sensors = Sensors(
            voltage_noise_v=own.voltage_noise_v,
            hum_tolerance_v=own.hum_v,
            current_noise_a=own.current_noise_a,
            gate_delay_s=own.gate_delay_s,
            voltage=own.voltage,
            current=own.current,
            voltage_across=own.voltage_across,
        )
        return ArmSetup(
            arm=arm,
            sample_hz=own.sample_hz,
            converter=own.converter,
            modulation=own.modulation,
            sensors=sensors,
        )

    @property
    def is_held(self) -> bool:
        """Whether all edges come at the controller's step."""
        return not (self.modulation.has_carriers or self.edges_are_given)

    @property
    def pulses_per_period(self) -> int:
        """Of one module's gate, in a carrier's period. A full bridge's two sides take turns."""
        return (
            2 if self.converter.has_full_bridges and self.modulation.kind == "phase-shifted" else 1
        )

    @property
    def slot_s(self) -> float:
        """The time from one carrier's pulse to the next one's. With no carriers it is infinite."""
        carriers = self.converter.modules if self.modulation.kind == "phase-shifted" else 1
        pulses_hz = carriers * self.pulses_per_period * self.modulation.used_carrier_hz
        return 1 / pulses_hz if pulses_hz else math.inf

    @property
    def cycle(self) -> float:
        """Samples in a cycle of the output."""
        return self.sample_hz / self.modulation.output_hz

    @property
    def switch_lag_s(self) -> float:
        """From an edge of the recorded gates to the switch. It is negative if they are late."""
        return self.converter.driver_delay_s - self.gate_delay_s

    @property
    def origin_s(self) -> float:
        """Held gates' edges are only where the model puts them, so lags count from the sample."""
        return self.step_at_s if self.is_held else 0.0

    @property
    def edge_lag_s(self) -> float:
        """From where lags count until the switches move."""
        return self.origin_s + self.switch_lag_s

    @property
    def voltage_onset_s(self) -> float:
        """From an edge of the recorded gates until the voltage's reading begins to move."""
        return self.switch_lag_s + self.voltage.delay_s

    @property
    def current_lag_s(self) -> float:
        """By how much the current's reading is later than the recorded gates, on average."""
        return self.switch_lag_s + mean_delay_s(self.current)

    @property
    def step_at_s(self) -> float:
        """How long after a sample the recorded gates take the controller's step."""
        samples = self.modulation.latency_samples + self.gate_delay_s * self.sample_hz
        return round(samples, 9) % 1 / self.sample_hz
