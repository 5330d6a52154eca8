"""The binary frame of every request and reply. docs/protocol.md describes it."""

import functools
import json
import math
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

VERSION = 1
MAX_FRAME_BYTES = 2**27
MAX_JSON_BYTES = 2**22
_MAGIC = b"MMCH"
_HEAD = struct.Struct("<4sBB2x16sQII")
_CHECKSUM = struct.Struct("<I")
_DTYPES = {np.dtype(code).str for code in "? i1 u1 <i2 <u2 <i4 <u4 <i8 <u8 <f4 <f8 <c16".split()}  # noqa: SIM905
_MAX_DIMENSIONS = 8
_CACHED_LAYOUT_BYTES = 2048

Arrays = Mapping[str, NDArray[Any]]
_Layout = tuple[tuple[str, np.dtype[Any], tuple[int, ...]], ...]


class MalformedError(ValueError):
    """The peer's mistake: the message is counted and dropped."""


class OtherVersionError(MalformedError):
    """The peer speaks another version of the protocol."""


class Kind(IntEnum):
    OPEN = 1
    SAMPLES = 2
    REPORT = 3
    PING = 4
    CLOSE = 5
    PART = 64
    STATE = 129
    ESTIMATES = 130
    HEALTH = 131
    REFUSAL = 132


@dataclass(frozen=True)
class Message:
    kind: Kind
    run: str
    """32 hexadecimal digits."""
    sequence: int = 0
    fields: Mapping[str, Any] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)

    def count(self, name: str, most: int = 2**63) -> int:
        """A field that must be a whole number from 0 to `most`."""
        value = self.fields.get(name)
        if type(value) is not int or not 0 <= value <= most:
            raise MalformedError(f"{name} is not a count")
        return value


def can_carry(array: NDArray[Any]) -> bool:
    return array.dtype.str in _DTYPES and array.ndim <= _MAX_DIMENSIONS


def encode(message: Message) -> bytes:
    arrays = message.arrays
    fields = json.dumps(message.fields).encode() if message.fields else b""
    layout = _layout_text(tuple([(name, a.dtype, a.shape) for name, a in arrays.items()]))
    run = bytes.fromhex(message.run)
    head = _HEAD.pack(
        _MAGIC, VERSION, message.kind, run, message.sequence, len(fields), len(layout)
    )
    body = b"".join([head, fields, layout, *[array.tobytes() for array in arrays.values()]])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(frame: bytes) -> Message:
    """The arrays are read-only views of `frame`."""
    end = len(frame) - _CHECKSUM.size
    if len(frame) <= len(_MAGIC) or not frame.startswith(_MAGIC):
        raise MalformedError(f"it does not begin with {_MAGIC.decode()} and a version")
    if (version := frame[len(_MAGIC)]) != VERSION:
        raise OtherVersionError(f"it is a frame of protocol version {version}, not {VERSION}")
    if not _HEAD.size <= end <= MAX_FRAME_BYTES:
        raise MalformedError(f"a frame cannot have {len(frame)} bytes")
    _, _, kind, run, sequence, fields_size, layout_size = _HEAD.unpack_from(frame)
    if zlib.crc32(memoryview(frame)[:end]) != _CHECKSUM.unpack_from(frame, end)[0]:
        raise MalformedError("its checksum is wrong")
    layout_at = _HEAD.size + fields_size
    offset = layout_at + layout_size
    if offset > end or fields_size + layout_size > MAX_JSON_BYTES:
        raise MalformedError("its JSON parts are too long")
    try:
        fields = json.loads(frame[_HEAD.size : layout_at].decode()) if fields_size else {}
        if not isinstance(fields, dict):
            raise ValueError("its fields are not an object")
        parse = _cached_layout if layout_size <= _CACHED_LAYOUT_BYTES else _parse_layout
        arrays = {}
        for name, dtype, shape in parse(frame[layout_at:offset]):
            arrays[name] = np.ndarray(shape, dtype, frame, offset)
            offset += arrays[name].nbytes
        if offset != end:
            raise ValueError("its arrays do not fill it")
        return Message(Kind(kind), run.hex(), sequence, fields, arrays)
    except (ValueError, TypeError, RecursionError) as error:
        raise MalformedError(str(error)) from error


@functools.lru_cache(maxsize=64)
def _layout_text(layout: _Layout) -> bytes:
    rows = [(name, dtype.str, shape) for name, dtype, shape in layout]
    return json.dumps(rows, separators=(",", ":")).encode() if layout else b""


def _parse_layout(text: bytes) -> _Layout:
    layout = tuple((name, dtype, tuple(shape)) for name, dtype, shape in json.loads(text or "[]"))
    for name, dtype, shape in layout:
        sized = len(shape) <= _MAX_DIMENSIONS and all(type(n) is int and n >= 0 for n in shape)
        if not (isinstance(name, str) and dtype in _DTYPES and sized):
            raise ValueError("an array's name, type or shape is wrong")
        if math.prod(max(size, 1) for size in shape) > MAX_FRAME_BYTES:
            raise ValueError("an array is larger than any frame")
    return tuple((name, np.dtype(dtype), shape) for name, dtype, shape in layout)


_cached_layout = functools.lru_cache(maxsize=64)(_parse_layout)
