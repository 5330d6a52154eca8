"""A live rig as the plant. A thread takes in its samples, and `read` hands them out."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable, Mapping

import numpy as np

from orchestrator.plants.base import Plant, PlantReport, UnsupportedError
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.applied import AppliedInputs
from orchestrator.plants.rig.command.sender import CommandSender
from orchestrator.plants.rig.link import RigLink
from orchestrator.plants.rig.receive.ages import SampleAges
from orchestrator.plants.rig.receive.buffer import SampleBuffer
from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.loss import LossPattern
from orchestrator.plants.rig.receive.rate import RateCheck
from orchestrator.plants.rig.receive.sequencing import Placed, Sequencer
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block
from plant_models.errors import InputError, RunError

MAX_BUFFER_BYTES = 2**28
_LINK_GRACE_S = 10.0  # beyond a deadline, if the link cannot even tell that nothing came
_CONTRADICTED_S = 1.0  # for so long after two samples had one number, none is a basis for commands
_CONTRADICTION = (
    "samples that share a time or counter but differ have come, and the first of each was kept. "
    "Either two rigs send here, and the run mixes their samples, or its clock stepped back"
)
_LAG = (
    "its samples arrived later than its own clock says they were taken, by more than commands may "
    "be old, so it got its safe values meanwhile. Either a broker or the network held them up, or "
    "the rig paused or is not in real time"
)
_NO_TRUST = (
    "rig.commands has estimates but not every `trusted_ARM`, so the rig cannot tell when they are "
    "wrong, as after a sensor has failed"
)
_ONLY_REPEATS = (
    "its frames bring nothing new, as from a paused model, or from an emulator in lock-step that "
    "gets no answer"
)
_WARNINGS = {
    "restarts": "the rig's time or counter started again {} times; each restart is a gap",
    "overflow_samples": "{} samples were dropped unread, since rig.buffer_s was full",
    "late_samples": "{} samples came after rig.reorder_s, and count as lost",
    "stray_samples": "{} samples were dropped, since their time or counter fitted nowhere",
    "conflicting_samples": "{} samples were dropped, since another had their time or counter",
    "commands_clipped": "{} commands were clipped to rig.limits",
    "stale_commands": "the rig was returned to its safe values {} times, for stale commands",
    "unknown_echo_samples": "{} samples echo a command that this run did not send",
}
_SAMPLE_COUNTERS = (
    *("received_samples", "lost_samples", "duplicate_samples", "reordered_samples"),
    *("late_samples", "stray_samples", "overflow_samples", "counter_wraps", "restarts"),
    *("conflicting_samples", "malformed_frames", "foreign_frames"),
)
_COMMAND_COUNTERS = (
    *("commands_sent", "commands_clipped", "commands_ramped"),
    *("commands_withheld", "stale_commands"),
)


class RigPlant(Plant):
    """The run's time starts with the first sample that arrives, whatever the rig's time is."""

    live = True

    def __init__(
        self,
        url: RigUrl,
        scenario: Scenario,
        layout: FrameLayout,
        link: RigLink,
        sender: CommandSender | None,
    ) -> None:
        self.label, self.arms, self.samples = url.label, layout.map.arms, scenario.samples
        self.columns, self.takes_inputs = frozenset(layout.map.names), sender is not None
        self._scenario, self._settings, self._map = scenario, url.settings, layout.map
        self._link, self._sender, self._hz = link, sender, scenario.sample_hz
        width = len(layout.map.positions)
        capacity = int(min(url.settings.buffer_s * self._hz, MAX_BUFFER_BYTES / (8 * width)))
        self._buffer = SampleBuffer(width, capacity, url.settings.reorder_s, self.samples)
        self._sequencer = Sequencer(self._hz, self.samples)
        self._rate = RateCheck(self.label, self._hz)
        self._loss = LossPattern(self._hz)
        self._ages = SampleAges(self._hz)
        self._applied = AppliedInputs(sender, scenario.modulation.level_adjustment)
        self._longest_lag_s = math.inf
        self._lagged = False
        if sender is not None:
            frame = sender.frame
            self.takes_estimates = frame.carries("estimates")
            self.takes_offsets = frame.has("signed_offset")
            lifetimes_s = (s for source, s in frame.lifetimes_s.items() if frame.carries(source))
            self._longest_lag_s = min(lifetimes_s, default=math.inf)
        self._restarts = 0
        self._lock = threading.Lock()
        self._now_s = time.perf_counter()
        """All that came before this time has been placed, so a busy machine is not a late rig."""
        self._heard_s = -math.inf
        self._first_read_s: float | None = None
        self._failure: Exception | None = None
        self._waiter: tuple[int, Callable[[], object]] | None = None
        self._arrivals_s: tuple[int, Table] = (0, np.empty(0))
        self._first_time_s: float | None = None
        self._thread = threading.Thread(target=self._take_in, name="rig samples", daemon=True)
        self._thread.start()

    async def read(self, most: int) -> Block | None:
        if self.samples is not None and not (most := min(most, self.samples - self._buffer.done)):
            with self._lock:
                self._rate.check_first()
            return None
        self._first_read_s = self._first_read_s or time.perf_counter()
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        try:
            while True:
                with self._lock:
                    if samples := self._ready(most) or self._overdue(most):
                        first = self._buffer.done
                        table, at_s = self._buffer.take(samples, self._now_s)
                        break
                    woken.clear()
                    self._waiter = (most, lambda: loop.call_soon_threadsafe(woken.set))
                timer = loop.call_later(0.1, woken.set)  # to look at the deadlines
                await woken.wait()
                timer.cancel()
        finally:
            self._waiter = None
        # Nothing is awaited from the take on, so a cancelled read loses no sample.
        self._arrivals_s = (first, at_s)
        if (lost := np.asarray(np.isnan(table).all(axis=1))).any():
            self._loss.add(first, lost)
        block, times_s = self._map.block(first, table), self._map.column("time", table[-1:])
        end = first + len(block)
        rig_time_s = end / self._hz if times_s is None else float(times_s[0])
        self._ages.read(end - 1, float(at_s[-1]), rig_time_s)
        if self._scenario.balancer is None:
            return block
        return self._applied.added_to(block, self._map.column("command", table), at_s)

    @property
    def unread(self) -> int:
        return max(self._sequencer.head - self._buffer.done, 0)

    def taken_at_s(self, sample: int) -> float | None:
        first, at_s = self._arrivals_s
        return float(at_s[sample - first]) if 0 <= sample - first < len(at_s) else None

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """They are taken to rest on the last sample that was read."""
        self.command(values, self._buffer.done - 1)

    def command(self, values: Mapping[str, float], sample: int) -> None:
        if self._sender is None:
            raise UnsupportedError(
                f"{self.label}: nothing is sent to a rig without --allow-commands"
            )
        with self._lock:
            taken_s = self._ages.taken_s(sample) if sample >= 0 else math.inf
            if time.perf_counter() < self._sequencer.contradicted_s + _CONTRADICTED_S:
                taken_s = -math.inf
        self._sender.request(values, taken_s)

    def give_estimates(self, sample: int, voltage_v: Array, std_v: Array, trusted: Array) -> None:
        assert self._sender is not None
        time_s = self._ages.rig_time_s(sample)
        if math.isfinite(time_s):  # a lost sample has none
            frame = self._sender.frame
            self.command(frame.estimate_values(time_s, voltage_v, std_v, trusted), sample)

    def report(self) -> PlantReport:
        with self._lock:
            link = self._link.report()
            counters: dict[str, float] = dict.fromkeys(_SAMPLE_COUNTERS + _COMMAND_COUNTERS, 0)
            counters |= {**self._buffer.counters, **self._sequencer.counters, **link.counters}
        if self._sender is not None:
            counters |= self._sender.governor.counters
        if self._first_time_s is not None:
            counters["first_time_s"] = self._first_time_s
        if self._rate.arrival_hz is not None:
            counters["arrival_hz"] = self._rate.arrival_hz
        notes = [text.format(counters[k]) for k, text in _WARNINGS.items() if counters.get(k)]
        labelled = [f"{self.label}: {note}" for note in notes + link.warnings]
        warnings = self._map.warnings + self.notices() + labelled + self._rate.warnings()
        return PlantReport(counters, warnings)

    def notices(self) -> list[str]:
        newest = self._sequencer.newest
        notes = [*self._applied.notes, *self._loss.warnings(), *self._link.notices()]
        notes += [_CONTRADICTION] * (self._sequencer.contradicted_s > -math.inf)
        notes += [_LAG] * self._lagged
        if self._sender and (frame := self._sender.frame).has("v_est"):
            notes += [_NO_TRUST] * (-1 in frame.places_of("trusted"))
        if newest is not None and not (newest.time or newest.counter):
            unseen = "steps that it fails to send" if newest.header else "loss"
            notes.append(f"its frame has neither time nor counter, so {unseen} cannot be seen")
        if newest is not None and self._rate.time_is_summed and not newest.counter:
            notes.append(
                "its time is a running sum in float32, and drifts by rounding, so a long gap may "
                "get the wrong length; add a `counter` that wraps, as at 2^24"
            )
        if newest is not None and (clock := self._sequencer.steps.too_coarse):
            guide = "the header's number" if newest.header else "their order of arrival"
            notes.append(
                f"its {clock} grew too coarse to tell samples apart, as a float32 does, so they "
                f"are placed by {guide}, and a short gap may go unseen; add a `counter` that "
                "wraps, as at 2^24"
            )
        return [f"{self.label}: {note}" for note in notes]

    def close(self) -> None:
        try:
            if self._sender is not None:
                self._sender.stop()
        finally:
            self._link.close()
            self._thread.join(5)

    def _take_in(self) -> None:
        while self._failure is None:
            try:
                arrivals, now_s = self._link.receive()
                with self._lock:
                    self._place(arrivals, now_s)
                    if not (self._waiter and self._ready(self._waiter[0])):
                        continue
            except Exception as error:  # `read` raises it
                self._failure = error
            if waiter := self._waiter:
                self._waiter = None
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    waiter[1]()

    def _place(self, arrivals: list[Arrival], now_s: float) -> None:
        for arrival in arrivals:
            if self._sequencer.newest is None and arrival.time:
                self._first_time_s = float(arrival.time.ticks[0]) / self._hz
            self._heard_s = arrival.at_s
            self._rate.arrived(arrival)
            self._keep(self._sequencer.add(arrival))
        self._keep(self._sequencer.advance(now_s))
        self._now_s = max(self._now_s, now_s)

    def _keep(self, placed: Placed) -> None:
        if (restarts := self._sequencer.counters["restarts"]) > self._restarts:
            self._restarts = restarts
            self._rate.restart()
            self._ages.restart()
        for first, run in placed:
            self._buffer.put(first, run.table, run.at_s)
            if run is self._sequencer.newest:
                self._rate.placed(first, run, exact=not self._sequencer.steps.too_coarse)
                self._ages.placed(first, run, time.perf_counter())
                self._lagged |= self._ages.lag_s > self._longest_lag_s

    def _ready(self, most: int) -> int:
        if isinstance(self._failure, InputError):
            raise self._failure  # the samples that wait are not what the scenario describes
        now_s = np.inf if self._failure else self._now_s
        return self._buffer.ready(most, now_s, most / self._hz)

    def _overdue(self, most: int) -> int:
        """Raise if the rig has failed. But the very last frames of a run are merely lost."""
        if self._failure is not None:
            raise self._failure
        newest, settings = self._sequencer.newest, self._settings
        key = "connect_timeout_s" if newest is None else "silence_timeout_s"
        since_s = (self._first_read_s or 0) if newest is None else newest.at_s
        timeout_s = getattr(settings, key)
        if max(self._now_s, time.perf_counter() - _LINK_GRACE_S) < since_s + timeout_s:
            return 0
        if waiting := self._buffer.ready(most, np.inf, 0):
            return waiting
        self._rate.check_first()
        done = self._buffer.done
        few = max(2 * self._sequencer.frame_samples, settings.reorder_s * self._hz)
        if self.samples is not None and self.samples - done <= min(few, done / 10):
            return most
        repeats = self._heard_s > since_s + timeout_s / 4
        cause = _ONLY_REPEATS if repeats else self._link.explain_silence()
        place = "at all" if newest is None else f"after sample {done} ({done / self._hz:g} s)"
        raise RunError(
            f"{self.label}: the rig is silent, with no sample {place} for {timeout_s:g} s "
            f"(rig.{key}): {cause}"
        )
