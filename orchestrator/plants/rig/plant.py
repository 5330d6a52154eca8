"""A live rig as the plant. A thread takes in its samples, and `read` hands them out."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.plants.base import Plant, PlantReport
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.sender import CommandSender
from orchestrator.plants.rig.link import RigLink
from orchestrator.plants.rig.receive.buffer import SampleBuffer
from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.loss import LossPattern
from orchestrator.plants.rig.receive.rate import RateCheck
from orchestrator.plants.rig.receive.sequencing import Placed, Sequencer
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block, blanked, lost_rows
from plant_models.errors import InputError, RunError

MAX_BUFFER_BYTES = 2**28
_LINK_GRACE_S = 10.0  # beyond a deadline, if the link cannot even tell that nothing came
_WARNINGS = {
    "restarts": "the rig's time or counter started again {} times; each restart is a gap",
    "overflow_samples": "{} samples were dropped unread, since rig.buffer_s was full",
    "late_samples": "{} samples came after rig.reorder_s, and count as lost",
    "stray_samples": "{} samples were dropped, since their time or counter fitted nowhere",
    "commands_clipped": "{} commands were clipped to rig.limits",
    "stale_commands": "the rig was returned to its safe values {} times, for stale commands",
    "unknown_echo_samples": "{} samples echo a command that this run did not send",
}
_SAMPLE_COUNTERS = (
    *("received_samples", "lost_samples", "duplicate_samples", "reordered_samples"),
    *("late_samples", "stray_samples", "overflow_samples", "counter_wraps", "restarts"),
    *("malformed_frames", "foreign_frames"),
)
_COMMAND_COUNTERS = ("commands_sent", "commands_clipped", "commands_ramped", "stale_commands")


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
        self._restarts = 0
        self._lock = threading.Lock()
        self._now_s = time.perf_counter()
        """All that came before this time has been placed, so a busy machine is not a late rig."""
        self._first_read_s: float | None = None
        self._failure: Exception | None = None
        self._waiter: tuple[int, Callable[[], object]] | None = None
        self._arrivals_s: tuple[int, Table] = (0, np.empty(0))
        self._first_time_s: float | None = None
        self._notes: list[str] = []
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
        return self._with_commands(self._map.block(first, table), table, at_s)

    @property
    def unread(self) -> int:
        return max(self._sequencer.head - self._buffer.done, 0)

    def taken_at_s(self, sample: int) -> float | None:
        first, at_s = self._arrivals_s
        return float(at_s[sample - first]) if 0 <= sample - first < len(at_s) else None

    def set_inputs(self, values: Mapping[str, float]) -> None:
        if self._sender is None:
            raise InputError(f"{self.label}: nothing is sent to a rig without --allow-commands")
        # Estimates are at least as old as the samples that nobody has read yet.
        self._sender.request(values, self.unread / self._hz)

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
        newest, notes = self._sequencer.newest, self._notes + self._loss.warnings()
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
            self._rate.arrived(arrival)
            self._keep(self._sequencer.add(arrival))
        self._keep(self._sequencer.advance(now_s))
        self._now_s = max(self._now_s, now_s)

    def _keep(self, placed: Placed) -> None:
        if (restarts := self._sequencer.counters["restarts"]) > self._restarts:
            self._restarts = restarts
            self._rate.restart()
        for first, run in placed:
            self._buffer.put(first, run.table, run.at_s)
            if run is self._sequencer.newest:
                self._rate.placed(first, run, exact=not self._sequencer.steps.too_coarse)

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
        cause = self._link.explain_silence()
        place = "at all" if newest is None else f"after sample {done} ({done / self._hz:g} s)"
        raise RunError(
            f"{self.label}: the rig is silent, with no sample {place} for {timeout_s:g} s "
            f"(rig.{key}): {cause}"
        )

    def _with_commands(self, block: Block, table: Table, at_s: Table) -> Block:
        if self._scenario.balancer is None:
            return block
        signals: dict[str, Any]
        own = block.arrays()  # what the rig itself reports is best
        if self._sender is None:
            level = self._scenario.modulation.level_adjustment
            signals = {
                "signed_offset": np.zeros(block.gates.shape, np.float32),
                "level_adjustment": np.full(len(block), level, np.float32),
            }
        else:
            numbered = self._sender.frame.number_place is not None
            echoes = self._map.column("command", table) if numbered else None
            if echoes is None and block.signed_offset is None and not block.first:
                self._notes.append(
                    "it echoes no `command` number, so each command is taken to act from the "
                    "moment it was sent; estimates suffer by the true delay"
                )
            signals = self._sender.in_force(echoes, at_s)
            signals["signed_offset"] = signals["signed_offset"].reshape(block.gates.shape)
            frame = self._sender.frame
            inputs = {"signed_offset": frame.offset_names, "level_adjustment": ["level_adjustment"]}
            for name in sorted(own.keys() & inputs.keys()):
                if frame.is_scaled(inputs[name]):
                    del own[name]
                    if not block.first:
                        self._notes.append(
                            f"the {name} that it reports is not used: its commands are scaled in "
                            "[channels], so the report's unit is not known"
                        )
        lost = lost_rows(block)
        signals = {name: own.get(name, blanked(each, lost)) for name, each in signals.items()}
        return replace(block, **signals)
