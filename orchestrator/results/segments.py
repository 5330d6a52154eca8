"""Arrays that are cut into segments of equal length, so that old segments can be deleted."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from orchestrator.results import layout
from orchestrator.results.arrays import ArrayReader, ArrayWriter, gone, open_array
from orchestrator.signals import Array
from plant_models.errors import InputError


class SegmentWriter:
    """Appends one array's rows, and starts a new file with each segment."""

    def __init__(self, folder: Path, key: str, length: int) -> None:
        self._folder, self._key, self._length = folder, key, length
        self._open: tuple[int, ArrayWriter] | None = None
        self._rows = 0

    def append(self, parts: Sequence[Array]) -> None:
        rows = np.concatenate(parts)
        if self._key == layout.TIMING:  # a row is a block, and goes with the block's first sample
            samples = rows[:, 0].astype(np.int64)
        else:
            samples = self._rows + np.arange(len(rows))
        numbers, starts = np.unique(samples // self._length, return_index=True)
        for number, part in zip(numbers.tolist(), np.split(rows, starts[1:]), strict=True):
            if self._open is None or self._open[0] != number:
                self.close()
                path = layout.array_path(self._folder, self._key, number)
                self._open = (number, ArrayWriter(path, part))
            self._open[1].append([part])
        self._rows += len(rows)

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()


class SegmentReader:
    """One array, by the rows of the whole run. It reads as an `ArrayReader` does."""

    def __init__(self, folder: Path, key: str, length: int, last: int, reader: ArrayReader) -> None:
        """`reader` is that of segment `last`, the latest that holds this array."""
        self._folder, self._key, self._length = folder, key, length
        self._last, self._last_reader = last, reader
        self.shape, self.rows = reader.shape, last * length + reader.rows

    def read(self, start: int, stop: int) -> Array:
        """Rows past the end are NaN."""
        parts = [self._last_reader.read(0, 0)]
        while start < stop:
            number = min(start // self._length, self._last)
            first = number * self._length
            end = stop if number == self._last else min(stop, first + self._length)
            parts.append(self._reader(number).read(start - first, end - first))
            start = end
        return np.concatenate(parts)

    def _reader(self, number: int) -> ArrayReader:
        if number == self._last:
            return self._last_reader
        path = layout.array_path(self._folder, self._key, number)
        reader = open_array(path)
        if reader is None:
            raise gone(path)
        if (reader.rows, reader.shape) != (self._length, self.shape):
            raise InputError(f"{path}: it is damaged: it should hold {self._length} samples")
        return reader


def segment_numbers(folder: Path) -> list[int]:
    names = (path.name for path in (folder / layout.SEGMENTS).glob("*"))
    return sorted(int(name) for name in names if name.isascii() and name.isdigit())


class Segments:
    """The segments that a run folder holds at this moment."""

    def __init__(self, folder: Path, length: int) -> None:
        self._folder, self._length = folder, length
        self.numbers = segment_numbers(folder)

    def open(self, key: str, every: int = 1) -> SegmentReader | None:
        """`None` if the run has no such array. It has a row for every so many samples."""
        # An array that the run has is in its first two segments.
        if not any(layout.array_path(self._folder, key, n).exists() for n in self.numbers[:2]):
            return None
        for number in reversed(self.numbers):
            if reader := open_array(layout.array_path(self._folder, key, number)):
                return SegmentReader(self._folder, key, self._length // every, number, reader)
        return None

    def spans(self, samples: int) -> Iterator[range]:
        """The stretches of consecutive samples that they hold, of a run of `samples`."""
        for _, group in itertools.groupby(enumerate(self.numbers), lambda each: each[1] - each[0]):
            numbers = [number for _, number in group]
            stop = min((numbers[-1] + 1) * self._length, samples)
            if span := range(numbers[0] * self._length, stop):
                yield span

    def delete(self, number: int) -> None:
        """It is renamed first, so that no reader finds half of it."""
        path = self._folder / layout.SEGMENTS / str(number)
        with contextlib.suppress(PermissionError):  # on Windows, while a file is open; next time
            shutil.rmtree(path.rename(path.with_name(f".{number}")))
