"""A recording as the plant."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from orchestrator.plants.base import Plant, PlantReport
from orchestrator.plants.recordings.columns import MappedColumns
from orchestrator.plants.recordings.opening import file_shifts, open_sources
from orchestrator.plants.recordings.readers.source import Source
from orchestrator.plants.recordings.timebase.grid import SampleGrid
from orchestrator.plants.recordings.timebase.joining import JoinedRows
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.recording_keys import RecordingSettings
from orchestrator.signals import Block, join_blocks


@contextlib.contextmanager
def open_recording(paths: Path | Sequence[Path], scenario: Scenario) -> Iterator[Plant]:
    """Check the files whole, and then replay all of them, whatever `duration_s` says.

    Several files are recordings of one experiment, and are joined by time.
    """
    paths = [paths] if isinstance(paths, Path) else list(paths)
    if all(map(Path.is_dir, paths)):  # a run folder has our names, whatever its own plant's were
        settings = RecordingSettings(duty_from_gates=scenario.recording.duty_from_gates)
        scenario = scenario.model_copy(update={"channels": {}, "recording": settings})
    with (
        open_sources(paths, scenario) as sources,
        contextlib.closing(RecordingPlant(sources, scenario)) as plant,
    ):
        yield plant


class RecordingPlant(Plant):
    """Gives the samples of open files, at the scenario's rate."""

    def __init__(self, sources: list[Source], scenario: Scenario) -> None:
        self._sources = sources
        shifts = dict(zip(sources, file_shifts(sources, scenario), strict=True))
        self._columns = MappedColumns(sources, scenario)
        rows = JoinedRows(self._columns, scenario, shifts)
        grid = SampleGrid(rows.source, rows.axis, scenario.sample_hz, scenario.recording.max_step_s)
        self.label, self.arms = self._columns.label, self._columns.map.arms
        self.columns = frozenset(self._columns.map.names)
        self.samples, self.origin = grid.samples, grid.origin
        self._blocks = grid.sample(rows.blocks(), rows.duty_from_gates)
        self._ready: list[Block] = []

    async def read(self, most: int) -> Block | None:
        # What has been read waits in `_ready`, so that a cancelled call loses nothing.
        await asyncio.sleep(0)
        while sum(map(len, self._ready)) < most and (block := next(self._blocks, None)):
            self._ready.append(block)
            await asyncio.sleep(0)
        if not self._ready:
            return None
        whole = join_blocks(self._ready)
        self._ready = [whole.rows(most)] if len(whole) > most else []
        return whole.rows(0, most)

    def report(self) -> PlantReport:
        warnings = [warning for source in self._sources for warning in source.warnings]
        return PlantReport(warnings=[*warnings, *self._columns.map.warnings])

    def close(self) -> None:
        self._blocks.close()
