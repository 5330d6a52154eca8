"""One run from start to end: the Python face of `mmc-hil run`."""

import asyncio
import contextlib
import math
import os
import time
import uuid
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypedDict, Unpack

from estimator_node.estimators.base import Estimator, LearntModules
from estimator_node.tracebacks import explained, users_errors_explained
from orchestrator.engine.blocking import run_blocking
from orchestrator.engine.bookkeeping import (
    UPKEEP_PERIOD_S,
    Bookkeeper,
    OnProgress,
    Opening,
    Status,
)
from orchestrator.engine.fault_script import FaultScript
from orchestrator.engine.first_pass import first_pass
from orchestrator.engine.loop import RunLoop
from orchestrator.engine.notices import Notices, OnNotice
from orchestrator.engine.pacing import Pacer
from orchestrator.engine.plant_choice import (
    PlantSource,
    open_plant,
    plant_names,
    scenario_for,
)
from orchestrator.engine.run_warnings import run_warnings
from orchestrator.link.opener import LinkOpener
from orchestrator.plants.base import Plant
from orchestrator.report.public_run import Run
from orchestrator.results import layout
from orchestrator.results.baseline import baseline_warnings, baselines_of
from orchestrator.scenario.loading import ScenarioSource
from orchestrator.signals import Block
from plant_models.errors import InputError, RunError

# How long a run that ends early waits for the estimates that it is owed. One with no end waits
# longer, since its status depends on them.
_PARTING_S = 2.0
_ENDLESS_PARTING_S = 5.0


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `CoSimulation` and `run`."""

    plant: PlantSource
    """As `--plant`: a `.fmu`, a rig's URL, or one or more recordings. Absent: our FMU."""
    estimators: Sequence[str | type[Estimator]]
    """Names or classes, in place of the scenario's."""
    overrides: Mapping[str, Any] | None
    """As `--set`."""
    broker: str | None
    """A URL. Absent: an embedded broker on loopback."""
    node: str | Sequence[str] | None
    """The name of a node that is running, or one for each leg. Absent: a process of its own."""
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
    on_progress: OnProgress | None
    """Called with the samples taken so far, and their total if it is known."""
    on_notice: OnNotice | None
    """Called with a line of text for each alarm and warning, as it arises."""


class CoSimulation:
    """`async with` it, then `step` or `run`. However it ends, its run folder stays."""

    def __init__(
        self, scenario: ScenarioSource | None = None, **options: Unpack[RunOptions]
    ) -> None:
        for name in options.keys() - RunOptions.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        self._options, self._plants = options, plant_names(options.get("plant"))
        self.scenario, self._guessed = scenario_for(
            scenario, self._plants, options.get("estimators") or (), options.get("overrides")
        )
        self.result: Run | None = None
        """The recorded run, once it has ended in any way."""
        self.broker: str | None = None
        """The broker's URL, once the run has started."""
        self._context = self._running()
        self._loop: RunLoop | None = None
        self._busy = False
        self._faults = FaultScript(self.scenario)

    async def __aenter__(self) -> Self:
        with users_errors_explained():
            self._loop = await self._context.__aenter__()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._loop is not None:
            self._loop = None
            await self._context.__aexit__(kind, error, traceback)

    async def step(self, samples: int = 1) -> Block:
        """The next samples with their estimates; fewer at the end. Raises `EOFError` after it.

        What a cancelled step had already taken is returned by the next.
        """
        if math.isfinite(samples):
            samples = round(float(samples))  # as from 0.07 * sample_hz, which is not quite 700
        if not samples >= 1:
            raise InputError(f"a step needs at least 1 sample, not {samples}")
        with self._stepping() as loop, users_errors_explained():
            block = await loop.step(samples)
        if block is None:
            raise EOFError("the plant has no more samples")
        return block

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """Set the plant's inputs from the next sample on, by the names that our FMU gives them."""
        self._going().set_inputs(values)

    def inject(self, **event: Any) -> None:  # noqa: ANN401
        """Apply an event now: the keys of an `[[events]]` entry, less its time."""
        self._faults.inject(self._going(), event)

    async def wait_for_alarm(self, kind: str, within_s: float = math.inf) -> dict[str, Any]:
        """Step until an alarm of this kind is raised, and return it as `Run.alarms()` would.

        One that was raised since the last `inject` counts, if it has not been returned before.
        Raises `TimeoutError` after `within_s` of the run's time, or at its end.
        """
        with self._stepping() as loop, users_errors_explained():
            return await self._faults.wait_for_alarm(loop, kind, within_s)

    async def run(self) -> Run:
        """Go on to the end, and close the run."""
        with self._stepping() as loop:
            async with contextlib.AsyncExitStack() as closing:
                closing.push_async_exit(self)
                with users_errors_explained():
                    await loop.run_to_end()
        assert self.result is not None
        return self.result

    def _going(self) -> RunLoop:
        if self._loop is None:
            raise RunError("the run is not going: use it inside `async with`, before `run` ends it")
        return self._loop

    @contextlib.contextmanager
    def _stepping(self) -> Iterator[RunLoop]:
        if self._busy:
            raise RunError("another task is already stepping this run")
        self._busy = True
        try:
            yield self._going()
        finally:
            self._busy = False

    @contextlib.asynccontextmanager
    async def _running(self) -> AsyncIterator[RunLoop]:
        """Build the run's parts, each from those before it. They close in the opposite order."""
        scenario, options, began_s = self.scenario, self._options, time.monotonic()
        out = None if (given := options.get("out")) is None else Path(given)
        if out is not None:
            layout.check_unused(out)
        baselines = baselines_of(scenario)
        notices = Notices(options.get("on_notice"))
        warnings = [self._guessed] if self._guessed else []
        notices.warn(warnings)  # now, since a wrong guess may keep the plant from opening
        run_id, broker, node = uuid.uuid4().hex, options.get("broker"), options.get("node")
        opener = LinkOpener(scenario, run_id, broker, node, options.get("in_process", False))
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._write_report)  # last, when a rig is safe and helpers are gone
            stack.enter_context(opener)
            learnt: dict[str, LearntModules] = {}
            if scenario.recording.second_pass:
                learnt, remarks = await first_pass(self._plants, scenario)
                warnings += remarks
            plant_stack = await stack.enter_async_context(contextlib.AsyncExitStack())
            allowed = options.get("allow_commands", False)
            plant = await plant_stack.enter_async_context(
                open_plant(self._plants, scenario, allow_commands=allowed)
            )
            warnings += run_warnings(scenario, plant, is_ours=not self._plants)
            warnings += baseline_warnings(scenario, baselines, plant.arms)
            job = scenario.job_settings(plant.arms, plant.origin)
            job = job.model_copy(update={"learnt": learnt, "baselines": baselines})
            link, greeting = await stack.enter_async_context(opener.link(job, live=plant.live))
            # A rig's own warnings hold counts that are still growing.
            notices.warn(warnings if plant.live else warnings + plant.report().warnings)
            facts = {
                "run": run_id,
                "plant": " + ".join(self._plants) or None,
                "broker": opener.broker,
                "node": ", ".join(opener.nodes) if opener.broker else None,
                "startup_s": time.monotonic() - began_s,
            }
            opening = Opening(layout.make_folder(out, scenario.name), facts, warnings, greeting)
            paced = options.get("realtime", False) and not plant.live
            pacer = Pacer(scenario.sample_hz) if paced else None
            on_progress = options.get("on_progress")
            books = Bookkeeper(scenario, plant, link, pacer, opening, notices, on_progress)
            loop = RunLoop(scenario, job, plant, link, pacer, books)
            self.broker = opener.broker
            async with self._closed_however_it_ends(plant, plant_stack, loop, books):
                yield loop

    @contextlib.asynccontextmanager
    async def _closed_however_it_ends(
        self, plant: Plant, plant_stack: contextlib.AsyncExitStack, loop: RunLoop, books: Bookkeeper
    ) -> AsyncIterator[None]:
        """Close the plant, collect what the node still owes, and close the folder."""
        upkeep = asyncio.create_task(_keep_books_while_waiting(books))
        status: Status = "interrupted"
        cause, endless = None, False
        try:
            yield
            books.stop_clock()
            await plant_stack.aclose()
            with users_errors_explained():
                await loop.ask_health()
            status = "complete"
        except Exception as error:
            status, cause = "failed", explained(error) or repr(error)
            raise
        except BaseException:
            endless = self.scenario.samples is None and (plant.live or plant.takes_inputs)
            raise
        finally:
            upkeep.cancel()
            try:
                if status != "complete":
                    books.stop_clock()
                    await plant_stack.aclose()  # a rig gets its safe values before all else
                    await _part(loop, _ENDLESS_PARTING_S if endless else _PARTING_S)
            finally:
                if endless and not books.left_behind:  # it was asked to go until stopped
                    status = "complete"
                self.result, unwritten = books.close(status, cause)
            if unwritten and cause is None:
                raise unwritten

    def _write_report(self) -> None:
        if self.result is not None and self._options.get("report", True):
            from orchestrator.report.building import write_report

            try:
                write_report([self.result])
            except RunError:
                if self.result.summary["status"] != "failed":  # or it would hide the first error
                    raise


async def _keep_books_while_waiting(books: Bookkeeper) -> None:
    with contextlib.suppress(RunError):  # the recorder raises it again in the run's own task
        while True:
            await asyncio.sleep(UPKEEP_PERIOD_S)
            books.keep_up()


async def _part(loop: RunLoop, longest_s: float) -> None:
    with contextlib.suppress(Exception):  # whatever ended the run is the error to report
        async with asyncio.timeout(longest_s):
            await loop.ask_health()


def run(scenario: ScenarioSource | None = None, **options: Unpack[RunOptions]) -> Run:
    """Run a scenario to its end, as `mmc-hil run` does."""
    simulation = CoSimulation(scenario, **options)

    async def whole() -> Run:
        async with simulation:
            return await simulation.run()

    return run_blocking(whole())
