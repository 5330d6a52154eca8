"""One run from start to end: the Python face of `mmc-hil run`."""

import asyncio
import contextlib
import os
import time
import uuid
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import TracebackType
from typing import Self, TypedDict, Unpack

from orchestrator.bookkeeping import Bookkeeper, Status
from orchestrator.link.opening import LinkOpener
from orchestrator.loop import RunLoop
from orchestrator.plants.base import Plant
from orchestrator.plants.opening import PlantSource, open_plant
from orchestrator.results import layout
from orchestrator.results.folder import Run
from orchestrator.run_warnings import run_warnings
from orchestrator.scenario.loading import DEFAULT_PRESET, ScenarioSource, load_scenario
from orchestrator.signals import Block, join_blocks
from plant_models.errors import InputError, RunError

_PARTING_S = 2.0  # how long an interrupted run waits for the estimates that it is owed


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `CoSimulation` and `run`."""

    plant: PlantSource
    """As `--plant`: a `.fmu`, a recording or a rig's URL. Absent: our FMU."""
    estimators: Sequence[str]
    """Names, in place of the scenario's."""
    broker: str | None
    """A URL. Absent: an embedded broker on loopback."""
    node: str | None
    """The name of a node that is running. Absent: a node process of the run's own."""
    realtime: bool
    """Pace an FMU or a recording by the wall clock."""
    allow_commands: bool
    """Let inputs and the balancer's commands go out to a rig."""
    in_process: bool
    """Estimate in this process, with no broker. The results are the same."""
    out: str | os.PathLike[str] | None
    """The run folder, which must be new or empty. Absent: a new one under ./runs."""
    report: bool
    """Whether to write report.html; by default, yes."""
    on_progress: Callable[[int, int | None], object] | None
    """Called with the samples taken so far, and their total if it is known."""


class CoSimulation:
    """`async with` it, then `step` or `run`. However it ends, its run folder stays."""

    def __init__(
        self, scenario: ScenarioSource = DEFAULT_PRESET, **options: Unpack[RunOptions]
    ) -> None:
        for name in options.keys() - RunOptions.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        names = options.get("estimators")
        names = [names] if isinstance(names, str) else list(names or ())
        self.scenario = load_scenario(scenario, {"estimator.names": names} if names else None)
        self._options = options
        self._context = self._running()
        self._parts: tuple[Plant, RunLoop, Bookkeeper] | None = None
        self.result: Run | None = None
        """The recorded run, once it has ended in any way."""
        self.broker: str | None = None
        """The broker's URL, once the run has started."""
        self._busy = False

    async def __aenter__(self) -> Self:
        await self._context.__aenter__()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._parts is not None:
            await self._context.__aexit__(kind, error, traceback)

    async def step(self, samples: int = 1) -> Block:
        """The next samples with their estimates; fewer at the end. Raises `EOFError` after it."""
        if samples < 1:
            raise InputError(f"a step needs at least 1 sample, not {samples}")
        blocks = await self._advance(self._started()[1].taken + samples, keep=True)
        if not blocks:
            raise EOFError("the plant has no more samples")
        return join_blocks(blocks)

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """Set the plant's inputs from the next sample on, by the names that our FMU gives them."""
        plant, loop, _ = self._started()
        plant.set_inputs(values)
        if loop.closed_loop and "level_adjustment" in values:
            loop.closed_loop.fallback_level = values["level_adjustment"]

    async def run(self) -> Run:
        """Go on to the end, and close the run."""
        self._ready_to_step()
        async with contextlib.AsyncExitStack() as closing:
            closing.push_async_exit(self)
            await self._advance(float("inf"), keep=False)
        assert self.result is not None
        return self.result

    def _started(self) -> tuple[Plant, RunLoop, Bookkeeper]:
        if self._parts is None:
            raise RunError("the run is not going: use it inside `async with`, before `run` ends it")
        return self._parts

    def _ready_to_step(self) -> RunLoop:
        if self._busy:
            raise RunError("another task is already stepping this run")
        return self._started()[1]

    async def _advance(self, until: float, *, keep: bool) -> list[Block]:
        loop = self._ready_to_step()
        self._busy = True
        try:
            return await loop.advance(until, keep=keep)
        finally:
            self._busy = False

    @contextlib.asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        scenario, options, began_s = self.scenario, self._options, time.monotonic()
        out = None if (given := options.get("out")) is None else Path(given)
        if out is not None:
            layout.check_unused(out)
        run_id, source = uuid.uuid4().hex, options.get("plant")
        broker, node = options.get("broker"), options.get("node")
        opener = LinkOpener(scenario, run_id, broker, node, options.get("in_process", False))
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._write_report)  # last, when a rig is safe and helpers are gone
            stack.enter_context(opener)
            plant_stack = await stack.enter_async_context(contextlib.AsyncExitStack())
            plant = await plant_stack.enter_async_context(
                open_plant(source, scenario, allow_commands=options.get("allow_commands", False))
            )
            warnings = run_warnings(scenario, plant)
            job = scenario.job_settings(plant.arms, plant.origin)
            link = await stack.enter_async_context(opener.link(job))
            loop = RunLoop(scenario, job, plant, link, options.get("realtime", False))
            await loop.ask_health()
            facts = {
                "run": run_id,
                "plant": None if source is None else os.fspath(source),
                "broker": opener.broker,
                "node": opener.node if opener.broker else None,
                "startup_s": time.monotonic() - began_s,
            }
            folder = layout.make_folder(out, scenario.name)
            books = Bookkeeper(folder, scenario, plant, link, loop, facts, warnings)
            loop.recorder, loop.on_block = books.recorder, self._on_block
            self._parts, self.broker = (plant, loop, books), opener.broker
            async with self._closed_however_it_ends(plant_stack):
                yield

    @contextlib.asynccontextmanager
    async def _closed_however_it_ends(
        self, plant_stack: contextlib.AsyncExitStack
    ) -> AsyncIterator[None]:
        plant, loop, books = self._started()
        flusher = asyncio.create_task(self._keep_books_while_waiting(books))
        status: Status = "complete"
        cause = None
        try:
            yield
            books.stop_clock()
            await plant_stack.aclose()
            await loop.ask_health()
        except Exception as error:
            status, cause = "failed", str(error) or repr(error)
            raise
        except BaseException:
            # A run with no end was asked to go until stopped.
            endless = self.scenario.samples is None and (plant.live or plant.takes_inputs)
            status = "complete" if endless else "interrupted"
            raise
        finally:
            flusher.cancel()
            self._parts = None
            try:
                books.stop_clock()
                await plant_stack.aclose()  # a rig gets its safe values before all else
                await self._collect_what_is_owed(loop)
            finally:
                self.result, unwritten = books.close(status, cause)
            if unwritten and status != "failed":
                raise unwritten

    def _on_block(self) -> None:
        plant, loop, books = self._started()
        books.keep_up()
        if on_progress := self._options.get("on_progress"):
            on_progress(loop.taken, plant.samples)

    @staticmethod
    async def _keep_books_while_waiting(books: Bookkeeper) -> None:
        with contextlib.suppress(RunError):  # the recorder raises it again in the run's own task
            while True:
                await asyncio.sleep(0.25)
                books.keep_up()

    @staticmethod
    async def _collect_what_is_owed(loop: RunLoop) -> None:
        if not loop.health_is_current:
            with contextlib.suppress(Exception):  # whatever ended the run is the error to report
                async with asyncio.timeout(_PARTING_S):
                    await loop.ask_health()

    def _write_report(self) -> None:
        if self.result is not None and self._options.get("report", True):
            from orchestrator.report.building import write_report

            try:
                write_report([self.result])
            except RunError:
                if self.result.summary["status"] != "failed":  # or it would hide the first error
                    raise


def run(scenario: ScenarioSource = DEFAULT_PRESET, **options: Unpack[RunOptions]) -> Run:
    """Run a scenario to its end, as `mmc-hil run` does."""
    from estimator_node.mqtt.client import run_on_selector_loop

    async def whole() -> Run:
        async with CoSimulation(scenario, **options) as simulation:
            return await simulation.run()

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return run_on_selector_loop(whole())
    with ThreadPoolExecutor(1) as thread:  # a notebook's own loop is in the way
        return thread.submit(lambda: run_on_selector_loop(whole())).result()
