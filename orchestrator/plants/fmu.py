"""An FMU as the plant."""

from collections.abc import Mapping

from orchestrator.plants.base import Plant, PlantReport
from orchestrator.plants.simulation import Simulation
from orchestrator.signals import Block


class FmuPlant(Plant):
    takes_inputs = True

    def __init__(self, simulation: Simulation, label: str, samples: int | None) -> None:
        self._simulation = simulation
        self.label, self.arms, self.samples = label, simulation.arms, samples

    async def read(self, most: int) -> Block | None:
        if self.samples is not None:
            most = min(most, self.samples - self._simulation.done)
        return self._simulation.advance(most) if most else None

    def set_inputs(self, values: Mapping[str, float]) -> None:
        self._simulation.set_inputs(values)

    def report(self) -> PlantReport:
        return PlantReport(warnings=self._simulation.warnings)
