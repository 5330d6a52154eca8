"""A recording whose channels are columns of matrices."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.plants.recordings.readers.arrays.variables import ALL, Matrix
from orchestrator.plants.recordings.readers.source import Column, Source, Tables, chunk_rows


@dataclass(frozen=True)
class MatrixSeries:
    """One channel: a column of a matrix that has a row for each sample."""

    column: Column
    matrix: Matrix
    place: int = 0
    sign: int = 1


class ArraySource(Source):
    """The base of the readers of MAT, HDF5 and MDF files, which only have to find the series."""

    def open(self, stack: contextlib.ExitStack) -> None:
        self._series = self.find_series(stack)
        self.columns = [each.column for each in self._series]

    @abstractmethod
    def find_series(self, stack: contextlib.ExitStack) -> list[MatrixSeries]:
        """`stack` holds open what they are read from."""

    def read(self, positions: Sequence[int]) -> Tables:
        wanted = [self._series[k] for k in positions]
        matrices = {each.matrix for each in wanted}
        rows = max(each.shape[0] for each in matrices)
        most = chunk_rows(sum(each.shape[1] for each in matrices))
        for first in range(0, rows, most):
            table = np.full((min(most, rows - first), len(wanted)), np.nan)
            parts = {
                each: each.read(slice(first, min(first + most, each.shape[0])), ALL)
                for each in matrices
                if first < each.shape[0]
            }
            for place, each in enumerate(wanted):
                if (part := parts.get(each.matrix)) is not None:
                    table[: len(part), place] = part[:, each.place]
            yield table * [each.sign for each in wanted]
