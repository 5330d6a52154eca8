"""The part of a scenario that calibration works on."""

from dataclasses import dataclass, replace
from typing import Any, Self

from estimator_node.estimators.base import ArmSetup
from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.scenario.model import Scenario
from plant_models.parameters import Converter, Modulation, Sensor, Sensors


@dataclass(frozen=True)
class WorkingModel:
    """All that the filter is told, as far as it has been found. Each step returns a better one."""

    sample_hz: float
    converter: Converter
    modulation: Modulation
    voltage: Sensor
    current: Sensor
    voltage_noise_v: float
    current_noise_a: float
    gate_delay_s: float
    edges_are_given: bool = False
    """Whether `duty` places edges all over a sample, although there are no carriers."""
    step_is_given: bool = False
    """Whether `duty` has shown the one instant in a sample at which held gates change."""

    @classmethod
    def stated_in(cls, scenario: Scenario) -> Self:
        sensors = scenario.sensors or Sensors()
        voltage = sensors.voltage or Sensor()
        if sensors.voltage_groups > 1:  # their sum is fitted, and the range is not the sum's
            voltage = voltage.model_copy(update={"range": [], "bits": 0})
        return cls(
            scenario.sample_hz,
            scenario.converter,
            scenario.job_settings().modulation,
            voltage,
            sensors.current or Sensor(),
            sensors.arm_noise_v,
            sensors.current_noise_a,
            sensors.gate_delay_s,
        )

    def changed(self, **tables: dict[str, Any]) -> Self:
        """With other values in some tables, as in `changed(modulation={"latch": "period"})`."""
        copies = {name: getattr(self, name).model_copy(update=tables[name]) for name in tables}
        return replace(self, **copies)

    def setup(self, arm: str) -> ArmSetup:
        sensors = Sensors(
            voltage_noise_v=self.voltage_noise_v,
            current_noise_a=self.current_noise_a,
            gate_delay_s=self.gate_delay_s,
            voltage=self.voltage,
            current=self.current,
        )
        return ArmSetup(
            arm=arm,
            sample_hz=self.sample_hz,
            converter=self.converter,
            modulation=self.modulation,
            sensors=sensors,
        )

    @property
    def is_held(self) -> bool:
        """Whether all edges come at the controller's step."""
        return not (self.modulation.has_carriers or self.edges_are_given)

    @property
    def cycle(self) -> float:
        """Samples in a cycle of the output."""
        return self.sample_hz / self.modulation.output_hz

    @property
    def switch_lag_s(self) -> float:
        """From an edge of the recorded gates to the switch. It is negative if they are late."""
        return self.converter.driver_delay_s - self.gate_delay_s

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
