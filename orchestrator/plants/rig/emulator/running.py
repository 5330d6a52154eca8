"""The emulator's clock: take samples as they fall due or as commands answer them, and send them."""

import contextlib
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from pathlib import Path

from orchestrator.link.latency import Latencies
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.emulator.actuator import Actuator
from orchestrator.plants.rig.emulator.command_reader import CommandReader, ReceivedCommand
from orchestrator.plants.rig.emulator.estimate_use import EstimateUse
from orchestrator.plants.rig.emulator.front_end import Adc
from orchestrator.plants.rig.emulator.outlet import BadNetwork, FrameEncoder
from orchestrator.plants.rig.emulator.ports import Port, open_port
from orchestrator.plants.rig.emulator.replay import Replay, open_replay
from orchestrator.plants.rig.url import RigUrl, parse_url
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.plants.rig.wire.json_format import TOO_LONG_FOR_VILLAS
from orchestrator.plants.simulated.simulation import Simulation, open_simulation
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import EmulatorSettings
from orchestrator.signals import Block
from plant_models.errors import InputError

STEP_S = 0.001
_CATCH_UP_STEPS = 10  # taken at once when behind, so that commands are still heard
# In lock-step, a frame with no answer is repeated at pauses that double from the first to the last.
_FIRST_REPEAT_S, _LAST_REPEAT_S = 0.01, 0.25
_LAST_ANSWER_S = 0.5  # the answer to the last frame moves nothing, and may never come
_STUCK_S = 2.0


class Emulator:
    """Make one with `open_emulator`, then `start` and `run` it."""

    def __init__(
        self,
        scenario: Scenario,
        url: RigUrl,
        frame: CommandFrame,
        settings: EmulatorSettings,
        source: Simulation | Replay,
        stack: contextlib.ExitStack,
    ) -> None:
        self.label, self._scenario, self._settings = url.label, scenario, settings
        self._source, self._stack = source, stack
        self.samples = source.samples if isinstance(source, Replay) else scenario.samples
        """How many it will send; `None` if it has no end."""
        self.on_notice: Callable[[str], object] = lambda _: None
        """Called with a warning that should not wait for the end."""
        self.stepping = threading.Lock()
        """Held while the plant steps. Another thread takes it to change the plant."""
        self.simulation = simulation = None if isinstance(source, Replay) else source
        self._reader = CommandReader(frame, lambda text: self.on_notice(text))
        self._actuator = Actuator(scenario, frame, simulation, settings.watchdog_s)
        self._adc = Adc(scenario, settings, settings.adc_bits) if settings.adc_bits else None
        self._links: list[tuple[FrameEncoder, Port]] = []
        layout = self.send_to(url)
        self._port = self._links[0][1]
        self._network = BadNetwork(self._port, settings, keeps_order=url.scheme != "udp")
        self._estimates = None
        if simulation and frame.has("v_est"):
            first_time_s = settings.start_time_s if "time" in layout.map.names else None
            self._estimates = EstimateUse(scenario, frame, simulation, first_time_s)
        self._hz = scenario.sample_hz * (1 + settings.drift_ppm / 1e6)
        self._per_frame = settings.samples_per_frame
        self._step = self._per_frame * max(round(STEP_S * self._hz / self._per_frame), 1)
        self._start_s = 0.0
        self._first_frames: list[bytes] = []
        self._answers: deque[ReceivedCommand] = deque()
        self._stopped = False
        self._counters: Counter[str] = Counter()
        self.lateness = Latencies()
        """From when a step's last sample was due until its frames were handed to the network."""

    @property
    def counters(self) -> dict[str, int]:
        counters = Counter(self._counters)
        for part in (self._network, self._reader, self._actuator, self._estimates):
            counters.update(part.counters if part else {})
        counters.update(
            samples=self._source.done,
            overruns=0,
            unsent_frames=sum(port.unsent_frames for _, port in self._links),
            clipped_values=self._adc.clipped_values if self._adc else 0,
        )
        return dict(counters)

    @property
    def warnings(self) -> list[str]:
        too_long = any(encoder.too_long for encoder, _ in self._links)
        own = self._reader.warnings() + [TOO_LONG_FOR_VILLAS.format("frames")] * too_long
        return self._source.warnings + own

    def send_to(self, url: RigUrl) -> FrameLayout:
        """Open a link. Only the first is heard, and only it suffers from the bad network."""
        layout = FrameLayout(self._scenario, url.settings, url.label)
        encoder = FrameEncoder(self._scenario, layout, self._source.arms, self._settings)
        port = self._stack.enter_context(contextlib.closing(open_port(url, self._reader.format)))
        self._links.append((encoder, port))
        return layout

    def start(self) -> bool:
        """Wait for the other side, and say whether it came. The clock starts either way."""
        block, met = self._take(self._per_frame), True
        for encoder, port in reversed(self._links):  # a listener first, so that it misses nothing
            self._first_frames = frames = self._frames(encoder, block)
            met &= port.start(frames[0])
            port.send(frames[1:])
        self._counters["frames"] += len(self._first_frames)
        self._start_s = time.perf_counter() - self._source.done / self._hz
        return met

    def run(self) -> None:
        if self._settings.lock_step:
            self._run_in_lock_step()
        else:
            self._run_by_the_clock()
        self._wait_until(self._network.last_leaves_s)
        for _, port in self._links:
            port.finish()

    def stop(self) -> None:
        """From another thread: make `run` return."""
        self._stopped = True

    def _run_by_the_clock(self) -> None:
        source, step = self._source, self._step
        while source.done != self.samples and not self._stopped:
            self._wait_until(self._due_s(min(source.done + step, self.samples or math.inf)))
            first = source.done
            steps_due = int(((time.perf_counter() - self._start_s) * self._hz - first) / step)
            self._send(self._take(step * min(max(steps_due, 1), _CATCH_UP_STEPS)))
            sent_s = time.perf_counter()
            for end in range(first + step, source.done + step, step):
                late_s = sent_s - self._due_s(min(end, source.done))
                self.lateness.add(late_s)
                self._counters["steps"] += 1
                self._counters["overruns"] += late_s > step / self._hz
            # The next step's samples are all still to come, so no command acts on the past.
            with self.stepping:
                self._actuator.take_newest(self._reader.commands(self._port.receive()), sent_s)

    def _run_in_lock_step(self) -> None:
        frames = self._first_frames
        while (answer := self._answer_to(frames)) and self._source.done != self.samples:
            self._actuator.apply(answer)
            frames = self._send(self._take(self._per_frame))
            self._counters["steps"] += 1

    def _answer_to(self, frames: list[bytes]) -> ReceivedCommand | None:
        """Wait for a command with a new number, and repeat the frames meanwhile."""
        last, sent_s = self._source.done == self.samples, time.perf_counter()
        pause_s, repeat_s, told = _FIRST_REPEAT_S, sent_s + _FIRST_REPEAT_S, False
        old_before = self._actuator.counters["old_commands"]
        while not self._stopped:
            while self._answers:
                if self._actuator.is_new(answer := self._answers.popleft()):
                    return answer
            now_s = time.perf_counter()
            if last and now_s > sent_s + _LAST_ANSWER_S:
                break
            if now_s >= repeat_s:
                self._network.send(frames, now_s, last=last)
                self._counters["resent_frames"] += len(frames)
                pause_s = min(2 * pause_s, _LAST_REPEAT_S)
                repeat_s = now_s + pause_s
            only_old = self._actuator.counters["old_commands"] > old_before + 3
            if only_old and now_s > sent_s + _STUCK_S and not told:
                told = True
                self.on_notice(f"no command has a number after {self._actuator.number}")
            wait_s = min(repeat_s, self._network.release(now_s)) - now_s
            self._answers.extend(self._reader.commands(self._port.receive(wait_s)))
        return None

    def _due_s(self, samples: float) -> float:
        return self._start_s + samples / self._hz

    def _take(self, samples: int) -> Block:
        if self.samples is not None:
            samples = min(samples, self.samples - self._source.done)
        with self.stepping:
            if self._estimates:
                block = self._estimates.advance(samples, self._actuator.values)
            else:
                block = self._source.advance(samples)
        return self._adc.convert(block) if self._adc else block

    def _frames(self, encoder: FrameEncoder, block: Block) -> list[bytes]:
        return encoder.frames(block, self._actuator.number, self._actuator.inputs)

    def _send(self, block: Block) -> list[bytes]:
        frames = self._frames(self._links[0][0], block)
        self._network.send(frames, time.perf_counter(), last=self._source.done == self.samples)
        self._counters["frames"] += len(frames)
        for encoder, port in self._links[1:]:
            port.send(self._frames(encoder, block))
        return frames

    def _wait_until(self, until_s: float) -> None:
        """Meanwhile, send the frames that jitter held back."""
        while True:
            now_s = time.perf_counter()
            next_s = self._network.release(now_s)
            if now_s >= until_s:
                return
            time.sleep(min(until_s, next_s) - now_s)


@contextlib.contextmanager
def open_emulator(
    scenario: Scenario,
    url: str,
    settings: EmulatorSettings | None = None,
    recording: Path | None = None,
    copy_to: str | None = None,
) -> Iterator[Emulator]:
    """`url` is the one that the other side gives to `--plant`. By default the FMU is the source."""
    settings, rig = settings or EmulatorSettings(), parse_url(url, scenario.rig)
    own_ports = {"address": None, "command_port": None}  # the first link has taken them
    copy = parse_url(copy_to, scenario.rig.model_copy(update=own_ports)) if copy_to else None
    for each in filter(None, (rig, copy)):
        if each.scheme == "rio":
            raise InputError(
                f"{each.label}: the emulator speaks udp://, tcp:// and mqtt://, not rio://"
            )
    arms = FrameLayout(scenario, rig.settings, rig.label).map.arms
    frame = CommandFrame(scenario, rig.settings, arms)
    if settings.lock_step and frame.number_place is None:
        raise InputError("--lock-step needs `command` in rig.commands, to tell a new one by")
    with contextlib.ExitStack() as stack:
        source: Simulation | Replay
        if recording is None:
            simulated = _as_driven(scenario, frame) if settings.lock_step else scenario
            source = stack.enter_context(
                open_simulation(simulated, with_reference=True, with_node=frame.has("v_est"))
            )
        else:
            source = stack.enter_context(open_replay(recording, scenario))
        emulator = Emulator(scenario, rig, frame, settings, source, stack)
        if copy:
            emulator.send_to(copy)
        yield emulator


def _as_driven(scenario: Scenario, frame: CommandFrame) -> Scenario:
    """With the modulation that it would have under `[controller]`, so that even the first frame,
    which no command precedes, is the same."""
    if not frame.carries("modulator"):
        return scenario
    keys = {"digital": True} | ({} if frame.has("reference") else {"kind": "held"})
    return scenario.model_copy(update={"modulation": scenario.modulation.model_copy(update=keys)})
