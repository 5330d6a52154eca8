"""A run folder as a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from estimator_node.estimators.base import UNKNOWN_GATE
from orchestrator.plants.channels import Table
from orchestrator.recordings.source import Column, Source, Tables
from orchestrator.signals import Array, Block, named_columns


class RunSource(Source):
    format = "run folder"

    def __init__(self, path: Path) -> None:
        from orchestrator.results.folder import open_run

        super().__init__(path)
        self._run = run = open_run(path)
        if not run.samples:
            raise self.error("the run recorded no samples")
        self.step_s = 1 / run.scenario.sample_hz
        self.start_s = run.origin / run.scenario.sample_hz
        self.columns = [Column(name, unit, name) for name, unit, _ in self._named(run.read(0, 1))]

    def tables(self, positions: Sequence[int]) -> Tables:
        for block in self._run.blocks():
            columns = [values for _, _, values in self._named(block)]
            yield np.column_stack([as_floats(columns[k]) for k in positions])

    def _named(self, block: Block) -> Iterator[tuple[str, str, Array]]:
        return named_columns(
            replace(block, estimates={}), self._run.scenario.converter, self._run.arms
        )


def as_floats(column: Array) -> Table:
    """One of a block's columns, with a lost gate as NaN."""
    if column.dtype.kind == "i":
        return np.where(column == UNKNOWN_GATE, np.nan, column)
    return column.astype(np.float64)
