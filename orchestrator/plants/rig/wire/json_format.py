"""Samples as JSON: VILLASnode's lists of values, or a PLC's objects of named values."""

import json
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.base import (
    SEQUENCE_BITS,
    BadFrameError,
    Messages,
    UnsoundError,
    WireFormat,
    check_size,
)

Rows = list[list[Any]]

VILLAS_MAX_BYTES = 1499
"""VILLASnode corrupts a longer message of JSON, and gives no sign of it."""
TOO_LONG_FOR_VILLAS = (
    "its JSON {} are 1500 bytes or longer, which VILLASnode would corrupt; if that reads them, "
    "use format=villas-binary"
)
_NUMBERS = {int, float, bool, type(None)}
_LISTED_KEYS = 30


class JsonFormat(WireFormat):
    """A message is one sample or a list of them. `null` is a lost value, and `true` is 1.

    With `named`, a sample is an object that has at least the `needed` places of `names` as keys.
    Otherwise it is a list of all the values, bare or under "data" with a "sequence" beside it.
    """

    def __init__(self, names: Sequence[str], needed: Collection[int], *, named: bool) -> None:
        self._names, self._needed, self._named = list(names), sorted(needed), named
        self._keys = [names[place].strip().casefold() for place in self._needed]
        self.types = [np.dtype(np.float64)] * len(names)

    def decode(self, data: bytes) -> tuple[list[Messages], int]:
        """In a stream, each message is one line."""
        lines, used = whole_lines(data)
        if lines and (alike := self.decode_alike(lines)):
            return [alike], used
        return [self._decoded([line]) for line in lines], used

    def decode_datagram(self, datagram: bytes) -> list[Messages]:
        return [self._decoded([datagram])]

    def decode_alike(self, datagrams: Sequence[bytes]) -> Messages | None:
        try:
            return self._decoded(datagrams)
        except BadFrameError:
            return None

    def encode(self, table: Table, first: int, per_frame: int, unix_s: float) -> list[bytes]:
        # VILLASnode refuses 1 where it expects 1.0, so every value stays a float.
        rows = [[v if math.isfinite(v) else None for v in row] for row in table.tolist()]
        samples: list[Any]
        if self._named:
            samples = [dict(zip(self._names, row, strict=True)) for row in rows]
        else:
            stamp = {"origin": [int(unix_s), int(unix_s % 1 * 1e9)]}
            samples = [{"ts": stamp, "sequence": first + k, "data": r} for k, r in enumerate(rows)]
        frames = [samples[k : k + per_frame] for k in range(0, len(samples), per_frame)]
        bare = self._named and per_frame == 1
        return [
            json.dumps(frame[0] if bare else frame, separators=(",", ":")).encode() + b"\n"
            for frame in frames
        ]

    def message_bytes(self, data: bytes) -> int | None:
        return data.find(b"\n") + 1 or None

    def is_too_long(self, frames: Sequence[bytes]) -> bool:
        return not self._named and max(map(len, frames)) > VILLAS_MAX_BYTES

    def _decoded(self, texts: Sequence[bytes]) -> Messages:
        samples = [sample for text in texts for sample in _samples_in(text)]
        if not self._named:
            table = _table([self._listed(sample) for sample in samples])
            if not all(type(s) is dict and type(s.get("sequence")) is int for s in samples):
                return Messages(table, None, 1)
            numbers = [sample["sequence"] % 2**SEQUENCE_BITS for sample in samples]
            return Messages(table, np.array(numbers, np.float64), 1)
        values = _table([row for sample in samples for row in self._by_name(sample)])
        table = np.full((len(values), len(self._names)), np.nan)
        table[:, self._needed] = values
        return Messages(table, None, 1)

    def _listed(self, sample: object) -> list[Any]:
        values = sample.get("data") if isinstance(sample, dict) else sample
        if not isinstance(values, list):
            raise BadFrameError('a sample has no list of values under "data"')
        if len(values) != len(self._names):
            raise UnsoundError(
                f"a message holds {len(values)} values, but a sample has {len(self._names)}"
            )
        return values

    def _by_name(self, sample: object) -> Rows:
        """Several rows, if each name has a list of values."""
        if not isinstance(sample, dict) or isinstance(sample.get("data"), list):
            raise BadFrameError("a sample is not an object of named values")
        by_key = {key.strip().casefold(): value for key, value in sample.items()}
        try:
            values = [by_key[key] for key in self._keys]
        except KeyError as error:
            raise UnsoundError(
                f"a sample lacks {error.args[0]}; name its values in rig.frame, or map them in "
                f"[channels]. It has: {', '.join(list(sample)[:_LISTED_KEYS]):.600}"
            ) from None
        if not all(isinstance(value, list) for value in values):
            return [values]
        if len(set(map(len, values))) > 1 or not values[0]:
            raise UnsoundError("the lists of a message are empty, or differ in length")
        return list(map(list, zip(*values, strict=True)))


def whole_lines(data: bytes) -> tuple[list[bytes], int]:
    """Those at the start of a stream, and how many bytes they take."""
    used = data.rfind(b"\n") + 1
    check_size(len(data) - used)
    return [line for line in data[:used].split(b"\n") if line.strip()], used


def _samples_in(text: bytes) -> list[Any]:
    check_size(len(text))
    try:
        content = json.loads(text.rstrip(b"\0"))  # a PLC may send its whole string buffer
    except (ValueError, RecursionError) as error:
        raise BadFrameError(f"it is not JSON: {error}") from None
    several = isinstance(content, list) and content and isinstance(content[0], list | dict)
    return content if several else [content]


def _table(rows: Rows) -> Table:
    if not {type(value) for row in rows for value in row} <= _NUMBERS:
        wrong = next(value for row in rows for value in row if type(value) not in _NUMBERS)
        raise UnsoundError(f"the value {json.dumps(wrong):.40} is not a number")
    try:
        return np.array(rows, np.float64)
    except OverflowError:
        raise UnsoundError("a value is out of all range") from None
