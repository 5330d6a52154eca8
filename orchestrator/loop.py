"""The run loop: blocks from the plant to the node, and estimates to the recorder."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.payloads import COMMANDS, estimate_key
from estimator_node.settings import JobSettings
from orchestrator.closed_loop import ClosedLoop
from orchestrator.link.base import NodeLink
from orchestrator.link.impairment import Impairment
from orchestrator.link.latency import Latencies
from orchestrator.pacing import Pacer
from orchestrator.plants.base import Plant
from orchestrator.results.recorder import Recorder
from orchestrator.scenario.model import Scenario
from orchestrator.signals import ESTIMATES, Arrays, Block, Estimates, measured_arrays
from plant_models.errors import RunError

_REAL_TIME_BLOCK_S = 0.005
_FAST_BLOCK_VALUES = 16_000  # samples × modules: large enough to hide an exchange's fixed cost
_YIELD_PERIOD_S = 0.02
_GATHER_S = 0.02


@dataclass(slots=True)
class _InFlight:
    first: int
    samples: int
    taken_s: float
    sent_s: float
    block: Block | None
    """Kept only for a caller who wants it back."""


class RunLoop:
    def __init__(
        self, scenario: Scenario, job: JobSettings, plant: Plant, link: NodeLink, realtime: bool
    ) -> None:
        self._scenario, self._plant, self._link = scenario, plant, link
        link.on_reply = self._take_reply
        network = scenario.network
        self._impairment = Impairment(network, scenario.sample_hz) if network else None
        self.closed_loop: ClosedLoop | None = None
        if scenario.balancer and plant.takes_inputs:
            self.closed_loop = ClosedLoop(scenario, plant, self._impairment)
        self.pacer = Pacer(scenario.sample_hz) if realtime and not plant.live else None
        fast_samples = max(_FAST_BLOCK_VALUES // (len(job.arms) * job.converter.modules), 50)
        self._block_samples = min(self._set_block_samples() or fast_samples, job.max_block_samples)
        self._longest_block = min(job.max_block_samples, max(self._block_samples, fast_samples))
        self._in_flight: deque[_InFlight] = deque()
        self._returned: list[Block] = []
        self.recorder: Recorder | None = None
        self.on_block: Callable[[], None] = lambda: None
        self.taken = self.answered = self.exchanges = 0
        self.ended = False
        self.health: dict[str, Any] = {}
        self.health_is_current = False
        self.latency, self.transit = Latencies(), Latencies()
        self._ready_s: float | None = None

    async def advance(self, until: float = math.inf, *, keep: bool = False) -> list[Block]:
        """Take samples up to number `until`, and wait for their estimates."""
        assert self.recorder is not None
        plant, link, yielded_s = self._plant, self._link, time.monotonic()
        link.patient = plant.live
        while self.taken < until and not self.ended:
            room = await (self._live_room() if plant.live else self._simulated_room())
            if self.pacer:
                self.pacer.taken_at_s(0)
            block = await plant.read(int(min(room, until - self.taken)))
            if block is None:
                self.ended = True
                break
            if self.pacer:
                await self.pacer.release(block.first, len(block))
            self._send(self._impairment.lose(block) if self._impairment else block, keep)
            self.on_block()
            link.check()
            if time.monotonic() - yielded_s > _YIELD_PERIOD_S:  # or Ctrl-C might never be seen
                await asyncio.sleep(0)
                yielded_s = time.monotonic()
        await self.drain()
        returned, self._returned = self._returned, []
        return returned

    async def drain(self) -> None:
        self._link.patient = False
        while self._link.owed:
            await self._link.wait()

    async def ask_health(self) -> None:
        """Its answer also shows that the node is there, and has accepted the job."""
        self._link.submit(Kind.REPORT, {})
        await self.drain()

    def _set_block_samples(self) -> int | None:
        """The size that the scenario or the clock asks for, if either does."""
        scenario = self._scenario
        if scenario.link.block_samples:
            return scenario.link.block_samples
        if self.closed_loop:
            return self.closed_loop.period
        if self.pacer or self._plant.live:
            return max(round(_REAL_TIME_BLOCK_S * scenario.sample_hz), 1)
        return None

    async def _simulated_room(self) -> float:
        """Wait until the plant may go on, and return by how many samples."""
        link, loop = self._link, self.closed_loop
        while link.owed >= self._scenario.link.blocks_in_flight or (
            loop and self.taken >= loop.horizon(self.answered)
        ):
            await link.wait()
        if loop is None:
            return self._block_samples
        stop = min(loop.horizon(self.answered), loop.apply(self.taken))
        return min(stop - self.taken, self._block_samples)

    async def _live_room(self) -> float:
        """While the node is busy, samples gather into a larger block, which costs it less.

        Queued one by one, they would leave it ever further behind. The wait is short, since the
        rig must be recorded even if the node is gone.
        """
        if self._link.owed:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GATHER_S):
                    await self._link.wait()
        if self.closed_loop:
            self.closed_loop.apply(self.taken)
        return min(max(self._plant.unread, self._block_samples), self._longest_block)

    def _send(self, block: Block, keep: bool) -> None:
        assert self.recorder is not None
        now_s, clock = time.monotonic(), self.pacer or self._plant
        taken_s = clock.taken_at_s(block.first) or now_s
        self._in_flight.append(
            _InFlight(block.first, len(block), taken_s, now_s, block if keep else None)
        )
        self.taken += len(block)
        self.health_is_current = False
        self.recorder.add_signals(block)
        self._link.submit(Kind.SAMPLES, measured_arrays(block))

    def _take_reply(self, reply: Message) -> None:
        now_s = time.monotonic()
        if reply.kind is Kind.HEALTH:
            self.health = dict(reply.fields.get("health", {}))
            self.health_is_current = not self._in_flight
            self._ready_s = self._ready_s or now_s
            return
        assert self.recorder is not None
        sent, commands = self._in_flight.popleft(), reply.arrays.get(COMMANDS)
        shape = (sent.samples, len(self._plant.arms), self._scenario.converter.modules)
        arrays: Arrays = {k: v for k, v in reply.arrays.items() if k.startswith("estimates/")}
        if not arrays or any(array.shape != shape for array in arrays.values()):
            raise RunError(f"the node's estimates from sample {sent.first} have the wrong shape")
        self.answered += sent.samples
        self.exchanges += 1
        if self.closed_loop and commands is not None:
            self.closed_loop.take(sent.first, commands)
            if self._plant.live:
                self.closed_loop.apply(self.taken)
        if self._impairment:
            arrays = self._impairment.delay(sent.first, arrays)
        latency_s, compute_s = now_s - sent.taken_s, reply.fields.get("compute_us", 0) / 1e6
        # What a rig sent before the node was ready says nothing about the link.
        if self._ready_s is not None and sent.taken_s >= self._ready_s:
            self.latency.add(latency_s, sent.samples)
            if self.pacer or self.closed_loop or self._plant.live:
                self.transit.add(now_s - sent.sent_s - compute_s)
        self.recorder.add_estimates(arrays, reply.fields.get("alarms", ()))
        self.recorder.add_timing(sent.first, sent.samples, latency_s, compute_s)
        if sent.block is not None:
            self._returned.append(replace(sent.block, estimates=self._by_name(arrays)))

    def _by_name(self, arrays: Arrays) -> dict[str, Estimates]:
        estimates = {}
        for place, name in enumerate(self._scenario.estimator.names):
            keys = {quantity: estimate_key(place, quantity) for quantity in ESTIMATES}
            present = {q: arrays[key].copy() for q, key in keys.items() if key in arrays}
            estimates[name] = Estimates(**present)
        return estimates
