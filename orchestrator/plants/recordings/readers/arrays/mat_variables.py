"""The variables of a MAT file of version 4, 5 to 7, or 7.3, left on disk where possible."""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from orchestrator.plants.recordings.readers.arrays.mat_objects import load_arrays, load_objects
from orchestrator.plants.recordings.readers.arrays.variables import (
    ALL,
    Entry,
    Matrix,
    Unread,
    characters,
)
from orchestrator.plants.recordings.readers.source import Source
from orchestrator.signals import Array

MAX_LOADED_BYTES = 2**30
_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"} | {
    12: "i8",
    13: "u8",
}
_V5_MATRIX, _V5_COMPRESSED, _V5_COMPLEX = 14, 15, 0x800
_V5_NUMERIC_CLASSES = range(6, 16)


def read_tree(source: Source, stack: contextlib.ExitStack) -> dict[str, Entry]:
    """`stack` holds open what the variables are read from."""
    file = stack.enter_context(source.path.open("rb"))
    head = file.read(128)
    if 0 in head[:4]:
        return dict(_version_4(source, file))
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] == b"\0\2IM":
        return _version_7_3(source, stack)
    if head[126:] not in (b"IM", b"MI"):
        raise source.error("it is not a MAT file")
    has_objects = bool(head[116:124].strip(b"\0 "))  # where their contents are kept
    return _version_5(source, file, "<" if head[126:] == b"IM" else ">", has_objects)


def _stored(file: BinaryIO, dtype: str, shape: tuple[int, int]) -> Matrix:
    """A matrix that starts here in the file, column after column."""
    start, size = file.tell(), np.dtype(dtype).itemsize

    def run(first: int, count: int) -> Array:
        file.seek(start + first * size)
        return np.frombuffer(file.read(count * size), dtype, count)

    def read(rows: slice, columns: slice) -> Array:
        down, across = range(shape[0])[rows], range(shape[1])[columns]
        if len(down) == shape[0]:
            return run(across.start * shape[0], len(across) * shape[0]).reshape(-1, shape[0]).T
        return np.column_stack([run(k * shape[0] + down.start, len(down)) for k in across])

    return Matrix(shape, read)


def _version_4(source: Source, file: BinaryIO) -> Iterator[tuple[str, Entry]]:
    size = source.path.stat().st_size
    file.seek(0)
    while len(header := file.read(20)) == 20:
        order = "<" if struct.unpack("<I", header[:4])[0] < 1000 else ">"
        kind, rows, columns, imaginary, name_bytes = struct.unpack(order + "5I", header)
        precision, form = divmod(kind % 1000, 10)
        if kind >= 2000 or precision >= len(_V4_TYPES) or not 0 < name_bytes <= 256:
            raise source.error(f"it is not a MAT file, or is damaged at byte {file.tell() - 20}")
        name = file.read(name_bytes).rstrip(b"\0").decode("latin-1")
        dtype, start = order + _V4_TYPES[precision], file.tell()
        column_bytes = rows * np.dtype(dtype).itemsize
        if imaginary or form > 1:
            yield name, Unread("complex" if imaginary else "sparse")
        elif rows:
            present = min(columns, (size - start) // column_bytes)
            if present < columns:
                source.warn(f"it is cut off after {present} of {name}'s {columns} columns")
            matrix = _stored(file, dtype, (rows, present))
            yield name, characters(matrix.read(ALL, ALL)) if form == 1 else matrix
        file.seek(min(size, start + column_bytes * columns * (2 if imaginary else 1)))


def _version_5(source: Source, file: BinaryIO, order: str, has_objects: bool) -> dict[str, Entry]:
    """Plain matrices stay on disk. With anything packed or nested, SciPy loads the file."""
    variables: dict[str, Entry] = {}
    loaded_bytes, plain = 0, True
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if end > source.path.stat().st_size:
            raise source.error("it is cut off, or damaged")
        loaded_bytes += _unpacked_bytes(file, order) if kind == _V5_COMPRESSED else size
        if kind == _V5_MATRIX and (named := _plain_matrix(file, order)):
            variables[named[0]] = named[1]
        else:
            plain = False
        file.seek(end)
    if plain and not has_objects:
        return variables
    if loaded_bytes > MAX_LOADED_BYTES:
        raise source.error(
            f"it unpacks past the limit of {MAX_LOADED_BYTES >> 30} GiB; save it with -v7.3"
        )
    return (has_objects and load_objects(source)) or load_arrays(source, file)


def _unpacked_bytes(file: BinaryIO, order: str) -> int:
    return int(struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(1024), 8))[1])


def _plain_matrix(file: BinaryIO, order: str) -> tuple[str, Matrix] | None:
    def tag() -> tuple[int, int, int]:
        """An element's type, its size, and that with padding. A small one packs its tag."""
        (word,) = struct.unpack(order + "I", file.read(4))
        if word >> 16:
            return word & 0xFFFF, word >> 16, 4
        (size,) = struct.unpack(order + "I", file.read(4))
        return word, size, -(-size // 8) * 8

    def element() -> bytes:
        _, size, padded = tag()
        return file.read(min(padded, 256))[:size]

    (flags,) = struct.unpack(order + "I", element()[:4])
    if flags & 0xFF not in _V5_NUMERIC_CLASSES or flags & _V5_COMPLEX:
        return None
    shape, name = np.frombuffer(element(), order + "u4").tolist(), element().decode("latin-1")
    kind, size, _ = tag()
    if kind not in _V5_TYPES or size != math.prod(shape) * int(_V5_TYPES[kind][1]):
        raise ValueError(f"the variable {name!r} is damaged")
    if len(shape) != 2:
        return None
    return name, _stored(file, order + _V5_TYPES[kind], (shape[0], shape[1]))


def _version_7_3(source: Source, stack: contextlib.ExitStack) -> dict[str, Entry]:
    """Arrays stay on disk. A variable with an object in it is loaded whole."""
    from orchestrator.plants.recordings.readers.arrays.hdf5_tree import Hdf5Tree

    tree = Hdf5Tree(source, stack)
    if tree.with_objects and source.path.stat().st_size > MAX_LOADED_BYTES:
        source.warn(f"objects are read only from files of up to {MAX_LOADED_BYTES >> 30} GiB")
    elif tree.with_objects:
        return tree.root | load_objects(source, tree.with_objects)
    return tree.root
