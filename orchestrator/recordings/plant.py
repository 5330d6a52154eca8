"""A recording as the plant."""

import asyncio
import contextlib
import math
from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np

from orchestrator.plants.base import Plant, PlantReport
from orchestrator.plants.channels import Table
from orchestrator.recordings.columns import MappedColumns
from orchestrator.recordings.formats import open_source
from orchestrator.recordings.grid import Grid
from orchestrator.recordings.resampling import resample
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import Source
from orchestrator.recordings.timing import TimeAxis, survey_times
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block, join_blocks, lost_rows


@contextlib.contextmanager
def open_recording(path: Path, scenario: Scenario) -> Iterator[Plant]:
    """Check the whole file, and then replay all of it, whatever `duration_s` says."""
    if path.is_dir():  # a run folder has our names, whatever its own plant's were
        settings = RecordingSettings(duty_from_gates=scenario.recording.duty_from_gates)
        scenario = scenario.model_copy(update={"channels": {}, "recording": settings})
    with (
        contextlib.closing(open_source(path, scenario.recording)) as source,
        contextlib.closing(RecordingPlant(source, scenario)) as plant,
    ):
        yield plant


class RecordingPlant(Plant):
    def __init__(self, source: Source, scenario: Scenario) -> None:
        self._source, self._scenario = source, scenario
        self._columns = MappedColumns(source, scenario)
        axis = self._time_axis()
        self._grid = Grid(source, axis, scenario.sample_hz, scenario.recording.max_step_s)
        self.label, self.arms = str(source.path), self._columns.arms
        self.samples, self.origin = self._grid.samples, self._grid.origin
        self._blocks = self._replay()
        self._rest: Block | None = None

    async def read(self, most: int) -> Block | None:
        parts, count = [], 0
        while count < most and (block := self._rest or next(self._blocks, None)):
            parts.append(block.rows(0, most - count))
            self._rest = block.rows(len(parts[-1]))
            count += len(parts[-1])
            await asyncio.sleep(0)
        return join_blocks(parts) if parts else None

    def report(self) -> PlantReport:
        return PlantReport(warnings=[*self._source.warnings, *self._columns.warnings])

    def close(self) -> None:
        self._blocks.close()

    def _time_axis(self) -> TimeAxis:
        source, columns, scenario = self._source, self._columns, self._scenario
        times = _until_cancelled(map(columns.times, columns.checked_tables()))
        rate_hz = scenario.recording.rate_hz
        if columns.has_time and rate_hz is None:
            return survey_times(source, times, scenario.sample_hz)
        rows, first_s, last_s = 0, math.nan, math.nan
        for chunk in times:
            first_s, last_s = first_s if rows else float(chunk[0]), float(chunk[-1])
            rows += len(chunk)
        start_s, own_step_s = source.start_s, source.step_s
        if columns.has_time:
            start_s, own_step_s = float(np.nan_to_num(first_s)), None
            if last_s > first_s:
                own_step_s = (last_s - first_s) / (rows - 1)
        if rate_hz and own_step_s and abs(own_step_s * rate_hz - 1) > 1e-3:
            source.warn(f"it gives {1 / own_step_s:.7g} Hz, but recording.rate_hz overrides that")
            start_s = 0.0
        if not (rate_hz or own_step_s):
            source.warn(
                f"it has no time, so its rate is taken to be sample_hz, {scenario.sample_hz:.7g} "
                "Hz; set recording.rate_hz or channels.time to say so"
            )
        step_s = 1 / rate_hz if rate_hz else own_step_s or 1 / scenario.sample_hz
        timeless = not columns.has_time and source.step_s is None
        return TimeAxis.even(rows, step_s if timeless else start_s, step_s)

    def _replay(self) -> Generator[Block, None, None]:
        columns, grid, done = self._columns, self._grid, 0
        if grid.takes_rows_as_they_are:
            for table in columns.tables():
                if done < grid.samples:  # a file that is still being written has grown
                    yield columns.block(done, table[: grid.samples - done])
                done += len(table)
            return
        chunks = ((grid.place(columns.times(t)), columns.block(0, t)) for t in columns.tables())
        from_gates = self._scenario.recording.duty_from_gates
        for block in resample(chunks, grid, duty_from_gates=from_gates):
            if grid.variable and lost_rows(block).any():
                self._source.warn("steps longer than recording.max_step_s are taken as gaps")
            yield block


def _until_cancelled(chunks: Iterator[Table]) -> Iterator[Table]:
    """Under asyncio, Ctrl-C only marks the task as cancelled, and the first pass never awaits."""
    task = None
    with contextlib.suppress(RuntimeError):  # there is no event loop
        task = asyncio.current_task()
    earlier = task.cancelling() if task else 0
    for chunk in chunks:
        if task and task.cancelling() > earlier:
            raise asyncio.CancelledError
        yield chunk
