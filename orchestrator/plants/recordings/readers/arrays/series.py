"""A recording whose channels are columns of matrices."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orchestrator.plants.recordings.readers.arrays.variables import ALL, Variable
from orchestrator.plants.recordings.readers.source import (
    Column,
    Source,
    Tables,
    chunk_rows,
    reading,
)
from orchestrator.scenario.recording_keys import RecordingSettings


@dataclass(frozen=True)
class Series:
    """One channel: a column of a matrix that has a row for each sample."""

    column: Column
    matrix: Variable
    place: int = 0
    sign: int = 1


class SeriesSource(Source):
    """The base of the readers of MAT, HDF5 and MDF files, which only have to find the series."""

    def __init__(self, path: Path, settings: RecordingSettings) -> None:
        super().__init__(path, settings)
        with contextlib.ExitStack() as stack, reading(path, self.format):
            self._series = self.find_series(stack)
            self._stack = stack.pop_all()
        self.columns = [each.column for each in self._series]

    @abstractmethod
    def find_series(self, stack: contextlib.ExitStack) -> list[Series]:
        """`stack` holds open what they are read from."""

    def close(self) -> None:
        self._stack.close()

    def tables(self, positions: Sequence[int]) -> Tables:
        wanted = [self._series[k] for k in positions]
        matrices = {each.matrix for each in wanted}
        rows = max(each.shape[0] for each in matrices)
        most = chunk_rows(sum(each.shape[1] for each in matrices))
        for first in range(0, rows, most):
            table = np.full((min(most, rows - first), len(wanted)), np.nan)
            with reading(self.path, self.format):
                parts = {
                    each: each.read(slice(first, min(first + most, each.shape[0])), ALL)
                    for each in matrices
                    if first < each.shape[0]
                }
                for place, each in enumerate(wanted):
                    if (part := parts.get(each.matrix)) is not None:
                        table[: len(part), place] = part[:, each.place]
            yield table * [each.sign for each in wanted]
