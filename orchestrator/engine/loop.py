"""The run loop: blocks from the plant to the node, and estimates from the node to the books."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from estimator_node.protocol.frames import Kind
from estimator_node.protocol.payloads import estimate_key
from estimator_node.protocol.thinning import thinned
from estimator_node.settings import JobSettings
from orchestrator.engine.alarm_log import AlarmLog
from orchestrator.engine.bookkeeping import Bookkeeper, Sent
from orchestrator.engine.closed_loop import open_closed_loop
from orchestrator.engine.estimate_return import EstimateReturn
from orchestrator.engine.impairment import Impairment
from orchestrator.engine.pacing import Pacer
from orchestrator.link.base import NodeLink, Reply
from orchestrator.plants.base import Plant
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario
from orchestrator.signals import (
    ESTIMATES,
    Array,
    Arrays,
    Block,
    Estimates,
    join_blocks,
    measured_arrays,
    padded,
)
from plant_models.clock import Clock, period_ends
from plant_models.errors import RunError

_REAL_TIME_BLOCK_S = 0.005
_FAST_BLOCK_VALUES = 16_000  # samples × modules: large enough to hide an exchange's fixed cost
_LEAST_FAST_SAMPLES = 50
_YIELD_PERIOD_S = 0.02
_GATHER_S = 0.02
_LONGEST_GATHER_S = 0.25


class RunLoop:
    """Moves one run forward. Its methods may be cancelled at any wait, and lose no sample."""

    def __init__(
        self,
        scenario: Scenario,
        job: JobSettings,
        plant: Plant,
        link: NodeLink,
        pacer: Pacer | None,
        books: Bookkeeper,
    ) -> None:
        self._scenario, self._plant, self._link = scenario, plant, link
        self._pacer, self._books = pacer, books
        network = scenario.network
        self._impairment = Impairment(network, scenario.sample_hz) if network else None
        self._closed_loop = open_closed_loop(scenario, plant, self._impairment)
        self._return = None
        if plant.takes_estimates:
            self._return = EstimateReturn(scenario, plant, books.alarms, self._impairment)
        self._every = scenario.link.estimates_every
        # A delayed network and a controller pick their own samples' estimates, so all must come.
        picked = network or self._return or (self._closed_loop and self._closed_loop.feeds)
        self._sent_every = 1 if picked else self._every
        link.ask_for_every(self._sent_every)
        self._block_samples, self._longest_block = self._block_sizes(job)
        self._estimate_keys = {
            estimate_key(place, quantity): (name, quantity)
            for place, name in enumerate(job.estimators)
            for quantity in ESTIMATES
        }
        self._owed_keys = {estimate_key(place, "voltage_v") for place in range(len(job.estimators))}
        """Those that every reply must have. The first reply adds its own."""
        self._in_flight: deque[tuple[Sent, Block | None]] = deque()
        """The blocks that have no estimates yet. Their samples are kept only for `step`."""
        self._stepped: list[Block] = []
        """Blocks with their estimates, which `step` has not yet returned."""
        self._returned = 0
        self._reports_owed = 0
        self._plant_ended = False

    async def step(self, samples: int) -> Block | None:
        """The samples after those last returned, with their estimates; `None` at the end."""
        await self._advance(self._returned + samples, keep=True)
        await self._drain()
        if not self._stepped:
            return None
        block, self._stepped = join_blocks(self._stepped), []
        if len(block) > samples:  # a longer step was cancelled
            block, self._stepped = block.rows(0, samples), [block.rows(samples)]
        self._returned += len(block)
        return block

    async def run_to_end(self) -> None:
        await self._advance(float("inf"), keep=False)
        if not self._plant.live:  # a rig's safe values must not wait for the node
            await self._drain()

    async def ask_health(self) -> None:
        """Collect the estimates that are owed, and then the estimators' account of themselves."""
        self._reports_owed += 1
        self._link.submit(Kind.REPORT, {})
        await self._drain(commanding=False)  # the plant is closed by now

    def set_inputs(self, values: Mapping[str, float]) -> None:
        self._plant.set_inputs(values)
        self._books.add_inputs(values)
        if self._closed_loop and "level_adjustment" in values:
            self._closed_loop.fallback_level = values["level_adjustment"]

    def inject(self, event: Event) -> Event:
        """Returns it with the time at which it takes effect."""
        event = self._plant.inject(event)
        self._books.add_event(event)
        if self._closed_loop and event.level_adjustment is not None:
            self._closed_loop.fallback_level = event.level_adjustment
        return event

    @property
    def time_s(self) -> float:
        """Of the last sample that `step` has returned."""
        return Clock(self._scenario.sample_hz, self._plant.origin).time_s(self._returned - 1)

    @property
    def unread(self) -> int:
        """How many samples a rig is ahead."""
        return self._plant.unread

    @property
    def alarms(self) -> AlarmLog:
        return self._books.alarms

    async def _advance(self, until: float, *, keep: bool) -> None:
        """Take samples up to number `until`."""
        books, yielded_s = self._books, time.perf_counter()
        if self._pacer:
            self._pacer.start()
        while books.taken < until and not self._plant_ended:
            room = await (self._live_room() if self._plant.live else self._simulated_room())
            block = await self._read(int(min(room, until - books.taken)))
            if block is None:
                self._plant_ended = True
                break
            try:
                if self._pacer:
                    await self._pacer.release(block.first, len(block))
            finally:  # the plant cannot take it back, so a cancelled wait sends it early
                self._send(block, keep)
            self._take_replies()
            books.show_progress()
            if time.perf_counter() - yielded_s > _YIELD_PERIOD_S:  # or Ctrl-C might never be seen
                await asyncio.sleep(0)
                yielded_s = time.perf_counter()

    async def _read(self, most: int) -> Block | None:
        """A rig that trips may fall silent, and the alarms of its last samples must not wait."""
        while self._plant.live and self._in_flight:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GATHER_S):
                    return await self._plant.read(most)
            self._take_replies(commanding=False)  # a silent rig gets no new command
        return await self._plant.read(most)

    async def _drain(self, *, commanding: bool = True) -> None:
        while self._in_flight or self._reports_owed:
            await self._link.wait()
            self._take_replies(commanding=commanding)

    async def _simulated_room(self) -> float:
        """Wait until the plant may go on, and return by how many samples."""
        books, closed_loop = self._books, self._closed_loop
        while len(self._in_flight) >= self._scenario.link.blocks_in_flight or (
            closed_loop and books.taken >= closed_loop.horizon(books.answered)
        ):
            await self._link.wait()
            self._take_replies()
        if closed_loop is None:
            return self._block_samples
        stop = min(closed_loop.horizon(books.answered), closed_loop.apply(books.taken))
        return min(stop - books.taken, self._block_samples)

    async def _live_room(self) -> float:
        """While the node is busy, samples gather into a larger block, which costs it less.

        Queued one by one, they would leave it ever further behind. A block that could not leave
        yet gathers until it is full. Then it goes: the rig is recorded even if the node is gone.
        """
        latest_s = time.perf_counter() + _LONGEST_GATHER_S
        while self._in_flight and self._plant.unread < self._longest_block:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GATHER_S):
                    await self._link.wait()
            self._take_replies()
            can_leave = len(self._in_flight) < self._scenario.link.blocks_in_flight
            if can_leave or time.perf_counter() > latest_s:
                break
        if self._closed_loop:
            self._closed_loop.apply(self._books.taken)
        return min(max(self._plant.unread, self._block_samples), self._longest_block)

    def _send(self, block: Block, keep: bool) -> None:
        if self._impairment:
            block = self._impairment.lose(block)
        now_s = time.perf_counter()
        taken_s = (self._pacer or self._plant).taken_at_s(block.first) or now_s
        self._books.add_signals(block)
        sent = Sent(block.first, len(block), taken_s, now_s)
        self._in_flight.append((sent, block if keep else None))
        self._link.submit(Kind.SAMPLES, measured_arrays(block))

    def _take_replies(self, *, commanding: bool = True) -> None:
        while reply := self._link.take_reply():
            if self._in_flight:  # a report is only ever asked for after the last block
                self._take_estimates(reply, commanding)
            else:
                self._reports_owed -= 1
                self._books.add_health(reply.message)

    def _take_estimates(self, reply: Reply, commanding: bool) -> None:
        (sent, block), arrays = self._in_flight[0], reply.message.arrays
        estimates = self._checked_estimates(arrays, sent)
        self._in_flight.popleft()
        if self._closed_loop:
            self._closed_loop.take_reply(sent.first, arrays)
            if self._plant.live and commanding:
                self._closed_loop.apply(self._books.taken)
        if self._impairment:
            estimates = self._impairment.delay(sent.first, estimates)
        if self._sent_every != self._every:
            estimates = thinned(estimates, sent.first, self._every)
        if block is not None:
            self._stepped.append(replace(block, estimates=self._by_estimator(estimates, sent)))
        self._books.add_estimates(sent, estimates, reply)
        if self._return and commanding:
            self._return.take(sent.first + sent.samples - 1, arrays)

    def _checked_estimates(self, arrays: Arrays, sent: Sent) -> Arrays:
        converter, arms = self._scenario.converter, self._plant.arms
        estimates = {key: arrays[key] for key in self._estimate_keys if key in arrays}
        if not sent.first:
            self._owed_keys |= estimates.keys()
        # A quantity that came and went would be recorded against the wrong samples.
        for key in self._owed_keys ^ estimates.keys():
            name, quantity = self._estimate_keys[key]
            raise RunError(
                f"estimator {name!r} gave {'' if key in estimates else 'no '}{quantity} from "
                f"sample {sent.first}; every update must give the same fields"
            )
        rows = len(range(sent.samples)[period_ends(sent.first, self._sent_every)])
        for key, array in estimates.items():
            signal = ESTIMATES[self._estimate_keys[key][1]]
            if array.shape != (rows, *signal.shape(converter, arms)):
                raise RunError(
                    f"the node's estimates from sample {sent.first} have the wrong shape"
                )
        return estimates

    def _by_estimator(self, arrays: Arrays, sent: Sent) -> dict[str, Estimates]:
        fields: dict[str, dict[str, Array]] = {name: {} for name in self._scenario.estimator.names}
        for key, array in arrays.items():
            name, quantity = self._estimate_keys[key]
            fields[name][quantity] = padded(array.copy(), sent.first, sent.samples, self._every)
        return {name: Estimates(**each) for name, each in fields.items()}

    def _block_sizes(self, job: JobSettings) -> tuple[int, int]:
        """The samples in a usual block, and the most that a rig's may gather to."""
        modules = len(job.arms) * job.converter.modules
        fast = max(_FAST_BLOCK_VALUES // modules, _LEAST_FAST_SAMPLES)
        if self._scenario.link.block_samples:
            usual = self._scenario.link.block_samples
        elif self._closed_loop:
            usual = self._closed_loop.period
        elif self._return:
            usual = self._return.period
        elif self._pacer or self._plant.live:
            usual = max(round(_REAL_TIME_BLOCK_S * job.sample_hz), 1)
        else:
            usual = fast
        return min(usual, job.max_block_samples), min(max(usual, fast), job.max_block_samples)
