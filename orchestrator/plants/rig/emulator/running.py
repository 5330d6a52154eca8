"""The emulator's clock: take samples as they fall due, and send them."""

import contextlib
import heapq
import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orchestrator.link.latency import Latencies
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.emulator.actuator import Actuator
from orchestrator.plants.rig.emulator.front_end import Adc, FrameWriter
from orchestrator.plants.rig.emulator.ports import open_port
from orchestrator.plants.rig.emulator.replay import Replay, open_replay
from orchestrator.plants.rig.url import RigUrl, parse_url
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.plants.simulated.simulation import Simulation, open_simulation
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import EmulatorSettings
from plant_models.errors import InputError

STEP_S = 0.001
_CATCH_UP_STEPS = 10  # taken at once when behind, so that commands are still heard


class Emulator:
    """Make one with `open_emulator`, then `start` and `run` it."""

    def __init__(
        self,
        scenario: Scenario,
        url: RigUrl,
        settings: EmulatorSettings,
        source: Simulation | Replay,
        stack: contextlib.ExitStack,
    ) -> None:
        self.label, self._settings, self._source = url.label, settings, source
        self.samples = source.samples if isinstance(source, Replay) else scenario.samples
        """How many it will send; `None` if it has no end."""
        layout = FrameLayout(scenario, url.settings, url.label)
        commands = CommandFrame(scenario, url.settings, layout.map.arms)
        self._format = layout.formats()[0]
        counter_range = layout.counter_range(self._format.types)
        self._writer = FrameWriter(
            scenario, layout, source.arms, counter_range, settings.start_time_s
        )
        self._adc = Adc(scenario, settings, settings.adc_bits) if settings.adc_bits else None
        self._port = open_port(url, commands.formats()[0])
        stack.callback(self._port.close)
        simulation = None if isinstance(source, Replay) else source
        self._actuator = Actuator(scenario, commands, simulation, settings.watchdog_s)
        self._keeps_order = url.scheme != "udp"
        self._hz = scenario.sample_hz * (1 + settings.drift_ppm / 1e6)
        self._per_frame = settings.samples_per_frame
        self._step = self._per_frame * max(round(STEP_S * self._hz / self._per_frame), 1)
        self._random = np.random.default_rng(settings.seed)
        self._delayed: list[tuple[float, int, bytes]] = []
        self._last_leaves_s = self._start_s = 0.0
        self._counters: Counter[str] = Counter()
        self.lateness = Latencies()
        """From when a step's last sample was due until its frames were handed to the network."""

    @property
    def counters(self) -> dict[str, int]:
        counters = Counter(self._counters)
        counters.update(self._actuator.counters)
        counters.update(
            samples=self._source.done,
            overruns=0,
            unsent_frames=self._port.unsent_frames,
            malformed_commands=self._port.malformed_commands,
            clipped_values=self._adc.clipped_values if self._adc else 0,
        )
        return dict(counters)

    @property
    def warnings(self) -> list[str]:
        return self._source.warnings

    def start(self) -> bool:
        """Wait for the other side, and say whether it came. The clock starts either way."""
        met = self._port.start(self._frames(self._per_frame)[0])
        self._start_s = time.perf_counter() - self._source.done / self._hz
        return met

    def run(self) -> None:
        source, step = self._source, self._step
        while source.done != self.samples:
            self._wait_until(self._due_s(min(source.done + step, self.samples or math.inf)))
            now_s, first = time.perf_counter(), source.done
            steps_due = int(((now_s - self._start_s) * self._hz - first) / step)
            frames = self._frames(step * min(max(steps_due, 1), _CATCH_UP_STEPS))
            self._send(frames, first // self._per_frame, now_s)
            sent_s = time.perf_counter()
            for end in range(first + step, source.done + step, step):
                late_s = sent_s - self._due_s(min(end, source.done))
                self.lateness.add(late_s)
                self._counters["steps"] += 1
                self._counters["overruns"] += late_s > step / self._hz
            # The next step's samples are all still to come, so no command acts on the past.
            self._actuator.step(self._port.receive(), sent_s)
        self._wait_until(self._last_leaves_s)
        self._port.finish()

    def _due_s(self, samples: float) -> float:
        return self._start_s + samples / self._hz

    def _frames(self, samples: int) -> list[bytes]:
        if self.samples is not None:
            samples = min(samples, self.samples - self._source.done)
        block = self._source.advance(samples)
        if self._adc:
            block = self._adc.convert(block)
        table = self._writer.table(block, self._actuator.number, self._actuator.inputs)
        frames = self._format.encode(table, block.first, self._per_frame, time.time())
        self._counters["frames"] += len(frames)
        return frames

    def _send(self, frames: list[bytes], number: int, now_s: float) -> None:
        settings = self._settings
        if not (settings.jitter_s or settings.loss_share or settings.duplicate_share):
            self._port.send(frames)
            return
        # Three draws a frame, so that its fate does not depend on how steps were merged.
        draws = self._random.random((len(frames), 3))
        if self._source.done == self.samples:
            draws[-1, 0] = 1  # the last frame is never lost, so that the run can see its end
        for place, (frame, (loss, repeat, delay)) in enumerate(zip(frames, draws, strict=True)):
            if loss < settings.loss_share:
                self._counters["dropped_frames"] += 1
                continue
            leaves_s = now_s + delay * settings.jitter_s
            self._last_leaves_s = max(self._last_leaves_s, leaves_s)
            entry = (self._last_leaves_s if self._keeps_order else leaves_s, number + place, frame)
            heapq.heappush(self._delayed, entry)
            if repeat < settings.duplicate_share:
                self._counters["repeated_frames"] += 1
                heapq.heappush(self._delayed, entry)
        self._wait_until(now_s)

    def _wait_until(self, until_s: float) -> None:
        """Meanwhile, send the frames that jitter held back."""
        while True:
            now_s, delayed, leaving = time.perf_counter(), self._delayed, []
            while delayed and delayed[0][0] <= now_s:
                leaving.append(heapq.heappop(delayed)[2])
            if leaving:
                self._port.send(leaving)
            if now_s >= until_s:
                return
            time.sleep(min(until_s, delayed[0][0] if delayed else math.inf) - now_s)


@contextlib.contextmanager
def open_emulator(
    scenario: Scenario,
    url: str,
    settings: EmulatorSettings | None = None,
    recording: Path | None = None,
) -> Iterator[Emulator]:
    """`url` is the one that the other side gives to `--plant`. By default the FMU is the source."""
    rig = parse_url(url, scenario.rig)
    if rig.scheme == "rio":
        raise InputError(f"{rig.label}: the emulator speaks udp://, tcp:// and mqtt://, not rio://")
    with contextlib.ExitStack() as stack:
        source: Simulation | Replay
        if recording is None:
            source = stack.enter_context(open_simulation(scenario, with_reference=True))
        else:
            source = stack.enter_context(open_replay(recording, scenario))
        yield Emulator(scenario, rig, settings or EmulatorSettings(), source, stack)
