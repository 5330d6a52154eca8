"""Step an FMU through a scenario: its events, the user's controller, and coupled FMUs."""

import bisect
import contextlib
import io
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path

from fmus.export import blank_fmu
from fmus.loading import open_fmu
from orchestrator.plants.base import UnsupportedError
from orchestrator.plants.simulated.control_loop import ControlLoop, open_control_loop
from orchestrator.plants.simulated.coupling import Coupling, open_coupling
from orchestrator.plants.simulated.estimate_feed import LocalEstimator
from orchestrator.plants.simulated.step_check import StepCheck
from orchestrator.plants.simulated.stepped_fmu import SteppedFmu
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block, join_blocks
from plant_models.errors import InputError, RunError

_CHUNK_SAMPLES = 4096  # keeps the table of raw outputs small


class SimulationError(RunError):
    """An FMU or the controller failed. `block` holds the good samples before that, if any."""

    def __init__(self, message: str, block: Block | None = None) -> None:
        super().__init__(message)
        self.block = block


class Simulation:
    """A started FMU. It never waits, so it serves the run loop and the emulator alike."""

    def __init__(
        self,
        scenario: Scenario,
        fmu: SteppedFmu,
        control: ControlLoop | None,
        coupling: Coupling | None,
        estimator: LocalEstimator | None,
        step_check: StepCheck | None,
    ) -> None:
        self._scenario, self._fmu, self._control = scenario, fmu, control
        self._coupling, self._estimator, self._step_check = coupling, estimator, step_check
        self.arms, self.columns = fmu.arms, fmu.columns
        self.estimates = control.estimates if control else None
        """Where the controller's estimates go, if it takes any."""
        self._events = deque(sorted(scenario.events, key=lambda event: event.time_s))
        for event in self._events:
            fmu.check_inputs(dict(event.inputs(scenario.converter)))

    @property
    def done(self) -> int:
        """The samples taken so far."""
        return self._fmu.done

    @property
    def warnings(self) -> list[str]:
        parts = (self._fmu, self._step_check, self._control, self._coupling)
        return [warning for part in parts if part for warning in part.warnings()]

    @property
    def counters(self) -> dict[str, float]:
        return self._coupling.counters() if self._coupling else {}

    @property
    def notices(self) -> list[str]:
        """Those of the warnings that are final, so that a long run need not end to show them."""
        return self._step_check.verdict if self._step_check else []

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """They hold from the next sample on."""
        if self._coupling:
            self._coupling.check_not_driven(values, "the plant's input")
        self._fmu.set_inputs(values)

    def inject(self, event: Event) -> Event:
        """Apply it as if the scenario had it at the present time. Returns it with that time."""
        inputs = dict(event.inputs(self._scenario.converter))
        if self._coupling:
            self._coupling.check_not_driven(inputs, "the event")
        try:
            self._fmu.check_inputs(inputs)
        except InputError as error:
            raise UnsupportedError(str(error)) from None
        event = event.model_copy(update={"time_s": self.done / self._scenario.sample_hz})
        bisect.insort(self._events, event, key=lambda each: each.time_s)
        return event

    def advance(self, samples: int) -> Block:
        """Take the next `samples` samples."""
        if samples < 1:
            raise InputError(f"a step must take at least one sample, not {samples}")
        parts: list[Block] = []
        end = self.done + samples
        try:
            while self.done < end:
                self._step_towards(end)
                parts += self._new_samples()
        except RunError as error:
            parts += self._new_samples()
            good = join_blocks(parts) if parts else None
            raise SimulationError(str(error), good) from error.__cause__
        return join_blocks(parts)

    def _step_towards(self, end: int) -> None:
        """Step until `end` or the next event, or until a chunk is full."""
        scenario, fmu, control = self._scenario, self._fmu, self._control
        if control:
            control.act()  # on the last sample, which the events below come after
        while self._events and scenario.sample_at(self._events[0].time_s) <= fmu.done:
            event = self._events.popleft()
            fmu.set_inputs(dict(event.inputs(scenario.converter)))
            fmu.faults.apply(event)
        stop = min(end, fmu.done + _CHUNK_SAMPLES)
        if self._events:
            stop = min(stop, scenario.sample_at(self._events[0].time_s))
        if self._estimator:
            stop = min(stop, self._estimator.next_stop(fmu.done))
        while fmu.done < stop:
            due = [stop, control.act() if control else stop]
            if self._coupling:
                due.append(self._coupling.next_stop())
            fmu.step(min(due) - fmu.done)
            if self._coupling:
                self._coupling.exchange()

    def _new_samples(self) -> list[Block]:
        if (block := self._fmu.block()) is None:
            return []
        for watcher in (self._estimator, self._step_check):
            if watcher:
                watcher.take(block)
        return [self._coupling.added_to(block) if self._coupling else block]


@contextlib.contextmanager
def open_simulation(
    scenario: Scenario,
    fmu: Path | None = None,
    *,
    with_node: bool = False,
    with_reference: bool = False,
) -> Iterator[Simulation]:
    """Start the file `fmu`, or else our own FMU with the scenario's values.

    `with_node`, the caller fills the controller's `estimates`; without, they are worked out here.
    `with_reference`, our FMU's blocks hold `reference` and `i_clamp` even if the scenario needs
    neither: a rig's frame may name them.
    """
    source: Path | io.BytesIO
    if fmu is None:
        scenario.circuit()  # a scenario that cannot be simulated is refused before the build
        converter = scenario.converter
        blank = blank_fmu(
            converter.modules, converter.phases, scenario.voltage_groups, converter.bridge
        )
        source, label = io.BytesIO(blank), "the converter's FMU"
        scenario = scenario.model_copy(update={"channels": {}})  # the map is another plant's
    else:
        source, label = fmu, str(fmu)
    settings, patience_s = scenario.fmu, scenario.link.slow_timeout_s
    with open_fmu(
        source, label, settings.importer, settings.start_values, patience_s=patience_s
    ) as slave:
        stepped = SteppedFmu(scenario, slave, built_here=fmu is None, with_reference=with_reference)
        check = None if stepped.is_ours else StepCheck(scenario, slave.description, label)
        # A run has samples to save from a crash. The emulator has none, and must keep time.
        with (
            open_control_loop(scenario, stepped, isolated=with_node) as control,
            open_coupling(scenario, stepped, isolated=with_node) as coupling,
        ):
            estimator = None
            if control and control.estimates and not with_node:
                estimator = LocalEstimator(scenario, stepped.arms, control.estimates)
            yield Simulation(scenario, stepped, control, coupling, estimator, check)


def simulate(scenario: Scenario) -> Block:
    """The whole scenario as one block, with no node."""
    if scenario.samples is None:
        raise InputError(f"{scenario.name}: duration_s must be finite here")
    with open_simulation(scenario) as simulation:
        return simulation.advance(scenario.samples)
