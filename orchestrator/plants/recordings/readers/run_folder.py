"""A run folder as a recording."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.plants.recordings.readers.source import Column, Source, Tables, Timebase
from orchestrator.results.folder import RunFolder
from orchestrator.signals import Array, Block, as_floats, named_columns


class RunSource(Source):
    """The signals of a run, without its estimates."""

    format = "run folder"

    def open(self, stack: contextlib.ExitStack) -> None:
        self._run = run = RunFolder(self.path)
        if not run.samples:
            raise self.error("the run recorded no samples")
        self._kept = run.kept[-1]
        start_s = run.clock.time_s(self._kept.start)
        if len(self._kept) < run.samples:
            self.warn(f"it kept only part of its samples; those from {start_s:g} s on are read")
        timebase = Timebase(step_s=1 / run.scenario.sample_hz, start_s=start_s)
        named = self._named(run.read(-1))
        self.columns = [Column(name, unit, name, timebase=timebase) for name, unit, _ in named]

    def read(self, positions: Sequence[int]) -> Tables:
        for block in self._run.blocks(self._kept.start):
            columns = [values for _, _, values in self._named(block)]
            yield np.column_stack([as_floats(columns[k]) for k in positions])

    def _named(self, block: Block) -> Iterator[tuple[str, str, Array]]:
        return named_columns(
            replace(block, estimates={}), self._run.scenario.converter, self._run.arms
        )
