"""The numeric variables of a MAT file of version 4, 5 to 7, or 7.3, left on disk where possible."""

import contextlib
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from orchestrator.recordings.source import Source
from orchestrator.signals import Array

MAX_LOADED_BYTES = 2**30
_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V5_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"} | {
    12: "i8",
    13: "u8",
}
_V5_MATRIX, _V5_COMPRESSED, _V5_COMPLEX = 14, 15, 0x800
_V5_NUMERIC_CLASSES = range(6, 16)


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, int]
    """Rows and columns, as MATLAB shows them."""
    read: Callable[[slice, slice], Array]


def find_variables(source: Source, stack: contextlib.ExitStack) -> list[Variable]:
    """`stack` holds open what the variables are read from."""
    file = stack.enter_context(source.path.open("rb"))
    head = file.read(128)
    if 0 in head[:4]:
        return list(_version_4(source, file))
    if head.startswith(b"MATLAB 7.3") or head.startswith(b"\x89HDF"):
        import h5py

        return list(_version_7_3("", stack.enter_context(h5py.File(source.path, "r"))))
    if head[126:] not in (b"IM", b"MI"):
        raise source.error("it is not a MAT file")
    return _version_5(source, file, "<" if head[126:] == b"IM" else ">")


def _stored(name: str, file: BinaryIO, dtype: str, shape: tuple[int, int]) -> Variable:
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

    return Variable(name, shape, read)


def _version_4(source: Source, file: BinaryIO) -> Iterator[Variable]:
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
        if rows and form == 0 and not imaginary:
            present = min(columns, (size - start) // column_bytes)
            if present < columns:
                source.warn(f"it is cut off after {present} of {name}'s {columns} columns")
            yield _stored(name, file, dtype, (rows, present))
        file.seek(min(size, start + column_bytes * columns * (2 if imaginary else 1)))


def _version_5(source: Source, file: BinaryIO, order: str) -> list[Variable]:
    """Plain matrices stay on disk. With anything packed or nested, SciPy loads the file."""
    variables, loaded_bytes, plain = [], 0, True
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if end > source.path.stat().st_size:
            raise source.error("it is cut off, or damaged")
        loaded_bytes += _unpacked_bytes(file, order) if kind == _V5_COMPRESSED else size
        if kind == _V5_MATRIX and (variable := _plain_matrix(file, order)):
            variables.append(variable)
        else:
            plain = False
        file.seek(end)
    if plain:
        return variables
    if loaded_bytes > MAX_LOADED_BYTES:
        raise source.error(
            f"it unpacks past the limit of {MAX_LOADED_BYTES >> 30} GiB; save it with -v7.3"
        )
    from scipy.io import loadmat

    file.seek(0)
    return list(_loaded("", loadmat(file)))


def _unpacked_bytes(file: BinaryIO, order: str) -> int:
    return int(struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(1024), 8))[1])


def _plain_matrix(file: BinaryIO, order: str) -> Variable | None:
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
    return _stored(name, file, order + _V5_TYPES[kind], (shape[0], shape[1]))


def _loaded(name: str, value: Any) -> Iterator[Variable]:  # noqa: ANN401
    """A structure's fields become variables such as `out.time`."""
    if isinstance(value, dict):
        for key, each in value.items():
            if not key.startswith("__"):
                yield from _loaded(key, each)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for number, item in enumerate(value.flat, 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _loaded(f"{prefix}.{field}", item[field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        matrix = np.atleast_2d(value.squeeze() if value.ndim > 2 else value)
        if matrix.ndim == 2:
            yield Variable(name, (len(matrix), matrix.shape[1]), lambda r, c: matrix[r, c])


def _version_7_3(name: str, node: Any, depth: int = 0) -> Iterator[Variable]:  # noqa: ANN401
    import h5py

    if isinstance(node, h5py.Group) and depth < 8:
        for key in node:
            # Links and external storage would read other files.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _version_7_3(f"{name}.{key}".lstrip("."), node[key], depth + 1)
    elif isinstance(node, h5py.Dataset) and node.ndim == 2 and node.dtype.kind in "biuf":
        is_text = node.attrs.get("MATLAB_class") == b"char"
        if not (
            is_text or "MATLAB_object_decode" in node.attrs or node.external or node.is_virtual
        ):
            yield Variable(name, node.shape[::-1], lambda r, c: node[c, r].T)
