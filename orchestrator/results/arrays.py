"""NumPy files that grow by rows, and stay readable if the writer is killed."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from orchestrator.signals import Array
from plant_models.errors import InputError

_HEADER_BYTES = 128  # fixed, so that the count of rows can be rewritten in place
_PREAMBLE = b"\x93NUMPY\x01\x00" + struct.pack("<H", _HEADER_BYTES - 10)


class ArrayWriter:
    """Appends rows shaped as those of `like` to a new file."""

    def __init__(self, path: Path, like: Array) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._dtype, self._shape = like.dtype, like.shape[1:]
        self._row_bytes = like.itemsize * math.prod(self._shape)
        self._file = path.open("xb", buffering=0)
        self._size = 0
        self._write_header()

    def append(self, parts: Sequence[Array]) -> None:
        """The header follows the data, so it never promises rows that are not there."""
        data = memoryview(b"".join(np.ascontiguousarray(part, self._dtype).data for part in parts))
        self._file.seek(_HEADER_BYTES + self._size)
        while data:
            written = self._file.write(data)
            self._size += written
            data = data[written:]
        self._write_header()

    def close(self) -> None:
        self._file.close()

    def _write_header(self) -> None:
        shape = (self._size // self._row_bytes, *self._shape)
        text = repr({"descr": self._dtype.str, "fortran_order": False, "shape": shape})
        self._file.seek(0)
        self._file.write(_PREAMBLE + text.encode().ljust(_HEADER_BYTES - 11) + b"\n")


class ArrayReader:
    """Counts whole rows from the file's size. It maps nothing, so memory stays flat."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with path.open("rb") as file:
                npy.read_magic(file)
                shape, by_column, self.dtype = npy.read_array_header_1_0(file)
                self._start, size = file.tell(), file.seek(0, 2)
            self.shape = shape[1:]
            self._row_values = math.prod(self.shape)
            if by_column or self.dtype.kind not in "if" or not self._row_values:
                raise ValueError("it does not hold rows of numbers")
        except FileNotFoundError:
            raise gone(path) from None
        except Exception as error:  # NumPy's parser of headers raises many kinds
            raise InputError(f"{path}: it is damaged: {error}") from error
        self.rows = (size - self._start) // (self._row_values * self.dtype.itemsize)

    def read(self, start: int, stop: int) -> Array:
        """Rows past the end of the file are NaN."""
        present = max(min(stop, self.rows) - start, 0)
        offset = self._start + min(start, self.rows) * self._row_values * self.dtype.itemsize
        try:
            values = np.fromfile(self._path, self.dtype, present * self._row_values, offset=offset)
        except FileNotFoundError:
            raise gone(self._path) from None
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from error
        values = values.reshape(present, *self.shape)
        if present < stop - start:
            absent = np.full((stop - start - present, *self.shape), np.nan, self.dtype)
            values = np.concatenate([values, absent])
        return values


def open_array(path: Path) -> ArrayReader | None:
    """`None` if the writer never got as far as its header."""
    try:
        size = path.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return None
    return ArrayReader(path) if size >= _HEADER_BYTES else None


def gone(path: Path) -> InputError:
    return InputError(f"{path} is gone; a run that is still going deletes its old samples")
