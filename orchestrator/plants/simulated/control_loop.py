"""Run the user's converter controller in step with the plant: its period, and its delay."""

import contextlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fmus.loading import open_fmu
from fmus.slave import StepError
from orchestrator.plants.simulated.commands import CommandError, Commands
from orchestrator.plants.simulated.controller_fmu import FmuController
from orchestrator.plants.simulated.controller_sensors import ControllerSensors
from orchestrator.plants.simulated.estimate_feed import EstimateFeed
from orchestrator.plants.simulated.own_controller import (
    NO_ESTIMATES,
    ControlSetup,
    ConverterController,
    Measurements,
    class_controller,
)
from orchestrator.plants.simulated.stepped_fmu import SteppedFmu
from orchestrator.scenario.model import Scenario
from plant_models.errors import USERS_FAILURES, InputError, RunError, error_text


class ControlLoop:
    """Steps the controller after each of its periods, and applies its commands when they are due.

    It counts only samples, so a run does not depend on the clock or on the sizes of its blocks.
    """

    def __init__(
        self, scenario: Scenario, plant: SteppedFmu, controller: ConverterController
    ) -> None:
        settings = scenario.controller
        assert settings is not None
        self._plant, self._controller = plant, controller
        self._label, self._sample_hz = f"controller {settings.source!r}", scenario.sample_hz
        self._period = self._next_step = settings.period_samples(scenario.sample_hz)
        self._delay = round(settings.delay_s * scenario.sample_hz)
        self._due: deque[tuple[int, dict[str, float]]] = deque()
        self._sensors = ControllerSensors(scenario, plant)
        self._commands = Commands(scenario, plant.arms)
        self.estimates = EstimateFeed(scenario, plant.arms) if settings.estimates_period_s else None
        plant.check_inputs(self._commands.needed_inputs)
        if isinstance(controller, FmuController):
            try:
                self._commands.check_keys(controller.commands, first=True)
            except CommandError as error:
                raise InputError(f"{self._label} {error}; see controller.outputs") from None

    def act(self) -> int:
        """Do what is due before the plant's next sample. Returns when more will be."""
        taken = self._plant.done
        if taken == self._next_step:
            self._due.append((taken + self._delay, self._step(taken)))
            self._next_step += self._period
        if self._due and self._due[0][0] == taken:
            try:
                self._plant.set_inputs(self._due.popleft()[1])
            except InputError as error:
                when_s = (taken - self._delay) / self._sample_hz
                raise RunError(f"{self._label} at {when_s:g} s: {error}") from None
        return min(self._next_step, self._due[0][0]) if self._due else self._next_step

    def _step(self, taken: int) -> dict[str, float]:
        time_s = taken / self._sample_hz
        estimate = self.estimates.latest(taken) if self.estimates else None
        measured = Measurements(
            time_s=time_s,
            **self._sensors.read(),
            v_est=None if estimate is None else estimate.voltage_v.copy(),
            v_std=None if estimate is None else estimate.std_v.copy(),
            estimate_time_s=np.nan if estimate is None else estimate.taken / self._sample_hz,
        )
        try:
            returned = self._controller.step(measured)
        except StepError as error:  # its rows are not the plant's
            raise RunError(f"controller {error}") from None
        except USERS_FAILURES as error:
            hint = f" ({NO_ESTIMATES})" if estimate is None and "None" in str(error) else ""
            cause = f"{self._label} failed at {time_s:g} s: {error_text(error)}{hint}"
            raise RunError(cause) from error
        try:
            return self._commands.as_inputs(returned)
        except CommandError as error:
            raise RunError(f"{self._label} at {time_s:g} s {error}") from None

    def warnings(self) -> list[str]:
        return self._controller.warnings() if isinstance(self._controller, FmuController) else []


@contextlib.contextmanager
def open_control_loop(
    scenario: Scenario, plant: SteppedFmu, *, isolated: bool
) -> Iterator[ControlLoop | None]:
    """The scenario's `[controller]`, if it has one, ready to drive `plant`.

    An `isolated` FMU cannot crash this process, but each of its steps takes over twice as long.
    """
    settings = scenario.controller
    if settings is None:
        yield None
        return
    setup = ControlSetup(
        period_s=settings.period_samples(scenario.sample_hz) / scenario.sample_hz,
        arms=plant.arms,
        converter=scenario.converter,
        modulation=scenario.modulation,
    )
    if not settings.is_fmu:
        yield ControlLoop(scenario, plant, class_controller(settings, setup))
        return
    with open_fmu(
        Path(settings.source),
        settings.source,
        start_values=settings.options,
        isolated=isolated,
        patience_s=scenario.link.slow_timeout_s,
    ) as slave:
        yield ControlLoop(scenario, plant, FmuController(setup, settings, slave))
