"""MAT files: named vectors, or matrices such as the one that OpWriteFile and To File write."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from orchestrator.recordings.mat_variables import Variable, find_variables
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import (
    MAX_COLUMNS,
    Column,
    Source,
    Tables,
    check_width,
    chunk_rows,
    reading,
)
from orchestrator.signals import Array

_ALL = slice(None)


class MatSource(Source):
    format = "MAT"

    def __init__(self, path: Path, settings: RecordingSettings) -> None:
        super().__init__(path)
        with contextlib.ExitStack() as stack, reading(path, self.format):
            self._describe(self._chosen(find_variables(self, stack), settings.group))
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def tables(self, positions: Sequence[int]) -> Tables:
        places = [self._places[k] for k in positions]
        needed = {index for index, _ in places}
        most = chunk_rows(sum(self._series[index].channels for index in needed))
        for first in range(0, self._rows, most):
            with reading(self.path, self.format):
                parts = {k: self._series[k].read(slice(first, first + most)) for k in needed}
                table = np.column_stack([parts[k][:, channel] for k, channel in places])
            yield table.astype(np.float64)

    def _chosen(self, variables: list[Variable], group: str | None) -> list[Variable]:
        variables = [each for each in variables if min(each.shape) > 0 and max(each.shape) > 1]
        if not variables:
            raise self.error(
                "it has no arrays of numbers; save a timeseries or a table as an array"
            )
        chosen = [each for each in variables if group in (None, each.name, each.name.split(".")[0])]
        if not chosen:
            names = ", ".join(each.name for each in variables[:60])
            raise self.error(f"it has no variable {group!r}; it has: {names}")
        return chosen

    def _describe(self, variables: list[Variable]) -> None:
        found = list(map(_Series, variables))
        self._rows = max(each.samples for each in found)
        self._series = [each for each in found if each.samples == self._rows]
        if others := [each.name for each in found if each.samples != self._rows]:
            self.warn(
                f"shorter variables are left out: {', '.join(others[:10])}; "
                "recording.group picks a variable"
            )
        check_width(self.path, sum(each.channels for each in self._series))
        self.labelled = len(self._series) > 1
        self.columns, self._places = [], []
        for index, each in enumerate(self._series):
            for channel in range(each.channels):
                name = each.name if each.channels == 1 else f"{each.name}_{channel + 1}"
                field = Column.titled(name.rpartition(".")[2])
                self.columns.append(Column(name, field.unit, field.bare))
                self._places.append((index, channel))


class _Series:
    """A variable, turned so that each row is a sample."""

    def __init__(self, variable: Variable) -> None:
        self.name, self._variable = variable.name, variable
        rows, columns = variable.shape
        self._across = columns > rows
        if min(rows, columns) > 2 and max(rows, columns) <= MAX_COLUMNS:
            # A short recording may have more channels than samples; its time still rises.
            first_row = variable.read(slice(0, 1), _ALL)[0]
            first_column = variable.read(_ALL, slice(0, 1))[:, 0]
            if _rises(first_row) != _rises(first_column):
                self._across = _rises(first_row)
        self.channels, self.samples = (rows, columns) if self._across else (columns, rows)

    def read(self, samples: slice) -> Array:
        if self._across:
            return self._variable.read(_ALL, samples).T
        return self._variable.read(samples, _ALL)


def _rises(values: Array) -> bool:
    steps = np.diff(values.astype(np.float64))
    return bool((steps >= 0).all() and (steps > 0).mean() > 0.5)
