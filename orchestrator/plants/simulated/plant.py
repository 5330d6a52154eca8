"""An FMU as the plant."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from orchestrator.plants.base import Plant, PlantReport
from orchestrator.plants.simulated.simulation import Simulation, SimulationError, open_simulation
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block


class FmuPlant(Plant):
    """A simulation as a run's plant. A failure comes only after the good samples before it."""

    takes_inputs = takes_events = True

    def __init__(self, simulation: Simulation, label: str, samples: int | None) -> None:
        self._simulation = simulation
        self.label, self.arms, self.samples = label, simulation.arms, samples
        self.columns = simulation.columns
        self.estimates = simulation.estimates
        """Where the node's estimates go, if the user's controller takes any."""
        self._failure: SimulationError | None = None

    async def read(self, most: int) -> Block | None:
        if self._failure:
            raise self._failure
        if self.samples is not None:
            most = min(most, self.samples - self._simulation.done)
        try:
            return self._simulation.advance(most) if most else None
        except SimulationError as failure:
            self._failure = failure
            if failure.block is None:
                raise
            return failure.block

    def set_inputs(self, values: Mapping[str, float]) -> None:
        if not self._failure:  # a failed FMU would refuse them, and hide why it failed
            self._simulation.set_inputs(values)

    def inject(self, event: Event) -> Event:
        return self._simulation.inject(event)

    def notices(self) -> list[str]:
        return self._simulation.notices

    def report(self) -> PlantReport:
        return PlantReport(self._simulation.counters, self._simulation.warnings)


@contextlib.contextmanager
def open_fmu_plant(
    scenario: Scenario, fmu: Path | None = None, *, with_node: bool = True
) -> Iterator[FmuPlant]:
    """The file `fmu`, or else our own FMU. `with_node` is as for `open_simulation`."""
    with open_simulation(scenario, fmu, with_node=with_node) as simulation:
        yield FmuPlant(simulation, str(fmu or "the converter's FMU"), scenario.samples)
