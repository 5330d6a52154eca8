"""A rig that a run brings along: the emulator in a thread, behind a real link on loopback."""

import contextlib
import math
import socket
import threading
from collections.abc import Iterator

from orchestrator.plants.base import PlantReport
from orchestrator.plants.rig.emulator.running import STEP_S, Emulator, open_emulator
from orchestrator.plants.rig.opening import rig_parts
from orchestrator.plants.rig.plant import RigPlant
from orchestrator.plants.rig.wire.frame_layout import is_command
from orchestrator.plants.simulated.simulation import open_simulation
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import EmulatorSettings, RigSettings
from orchestrator.signals import Block
from plant_models.errors import RunError

_COMMAND_KEYS = ("commands", "max_command_hz", "limits", "stale_after_s")
# A pause of this process, as at a breakpoint, holds up both ends, and is no broken link.
_WATCHDOG_S, _SILENCE_S = 1.0, 86_400.0


class EmulatedPlant(RigPlant):
    """Its clock starts with the first read, when the node is ready, and waits for nobody."""

    takes_events = True
    emulator: Emulator
    _stepper: threading.Thread | None = None

    async def read(self, most: int) -> Block | None:
        if self._stepper is None:
            self._stepper = threading.Thread(target=self._emulate, name="emulator", daemon=True)
            self._stepper.start()
        return await super().read(most)

    def inject(self, event: Event) -> Event:
        assert self.emulator.simulation is not None
        with self.emulator.stepping:
            return self.emulator.simulation.inject(event)

    def report(self) -> PlantReport:
        report = super().report()
        report.counters["emulator_overruns"] = self.emulator.counters["overruns"]
        return PlantReport(report.counters, report.warnings + self.emulator.warnings)

    def close(self) -> None:
        self.emulator.stop()
        try:
            super().close()
        finally:
            if self._stepper is not None:
                self._stepper.join(10)

    def _emulate(self) -> None:
        try:
            self.emulator.start()
            self.emulator.run()
        except Exception as error:  # `read` raises it
            self._failure = RunError(f"the emulator failed: {error}")


@contextlib.contextmanager
def open_emulated(scenario: Scenario, *, allow_commands: bool) -> Iterator[EmulatedPlant]:
    """It sends every signal that the FMU would give the run, and takes the scenario's commands."""
    with open_simulation(scenario, with_node=True) as simulation:
        signals = sorted(simulation.columns)
    if scenario.balancer:
        signals += ["signed_offset_*", "level_adjustment"]
    rig = RigSettings(
        format="labview",
        frame=["time", "command", *signals],
        silence_timeout_s=_SILENCE_S,
        **{key: getattr(scenario.rig, key) for key in _COMMAND_KEYS},
    )
    channels = {key: each for key, each in scenario.channels.items() if is_command(key)}
    scenario = scenario.model_copy(update={"rig": rig, "channels": channels})
    endless = scenario.model_copy(update={"duration_s": math.inf})  # the run ends it
    settings = EmulatorSettings(
        samples_per_frame=max(round(STEP_S * scenario.sample_hz), 1), watchdog_s=_WATCHDOG_S
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        url = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with open_emulator(endless, url, settings) as emulator:
        plant = EmulatedPlant(*rig_parts(url, scenario, allow_commands=allow_commands))
        plant.emulator, plant.label = emulator, "the emulator"
        with contextlib.closing(plant):
            yield plant
