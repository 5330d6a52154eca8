"""The binary wire formats.

Each is a run of messages. A message is a header, which may be empty, and then whole samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.base import (
    MAX_MESSAGE_BYTES,
    BadFrameError,
    Messages,
    WireFormat,
    check_size,
)

_VILLAS_VERSION = 0x20
_SHAPE_FIELDS = ("version", "bytes", "values", "rows", "columns")


@dataclass(frozen=True, eq=False)
class BinaryHeader:
    """What precedes a message's samples."""

    fields: dict[str, tuple[str, int]]
    """As name: (type, offset). The names give them their meaning."""
    size: int
    unsent_bytes: int = 0
    """By how much the field `bytes` overstates what follows."""


_PADDED_FIELDS = {"device": ("i2", 0), "sequence": ("i4", 4), "bytes": ("i2", 8)}
PACKED = BinaryHeader({"device": ("i2", 0), "sequence": ("i4", 2), "bytes": ("i2", 6)}, 8)
PADDED = BinaryHeader(_PADDED_FIELDS, 16)
# OPAL-RT's example sends and expects 8 + msg_len bytes, however long its header is. With a padded
# one, the last value is cut off: a spare one after the frame, or else the frame's own.
PADDED_AFTER_SPARE = BinaryHeader(_PADDED_FIELDS, 16, unsent_bytes=8)
PADDED_AND_CUT = BinaryHeader(_PADDED_FIELDS, 16, unsent_bytes=8)
VILLAS = BinaryHeader(
    {
        "version": ("u1", 0),
        "device": ("u1", 1),
        "values": ("u2", 2),
        "sequence": ("u4", 4),
        "seconds": ("u4", 8),
        "nanoseconds": ("u4", 12),
    },
    16,
)
ARRAY = BinaryHeader({"values": ("i4", 0)}, 4)
MATRIX = BinaryHeader({"rows": ("i4", 0), "columns": ("i4", 4)}, 8)
BARE = BinaryHeader({}, 0)


class BinaryFormat(WireFormat):
    """One header, one byte order, and the types of one sample's values."""

    def __init__(self, header: BinaryHeader, order: str, types: Sequence[str], device: int) -> None:
        self._fields = fields = header.fields
        self._device, self._unsent_bytes = device, header.unsent_bytes
        self._header = np.dtype(
            {
                "names": list(fields),
                "formats": [order + kind for kind, _ in fields.values()],
                "offsets": [offset for _, offset in fields.values()],
                "itemsize": header.size,
            }
        )
        self.types = [np.dtype(each) for each in types]
        self.lacks_last_value = header is PADDED_AND_CUT
        self.states_length = bool(fields)
        self._sent = sent = self.types[:-1] if self.lacks_last_value else self.types
        self._uniform = len(set(sent)) == 1
        self._sample: np.dtype[Any] = np.dtype(
            (sent[0], (len(sent),)) if self._uniform else [("", t) for t in sent]
        )
        self._messages: dict[int, np.dtype[Any]] = {}

    def decode(self, data: bytes) -> tuple[list[Messages], int]:
        found, used = [], 0
        while len(data) - used >= max(self._header.itemsize, 1):
            samples = self._samples_at(data, used)
            message = self._message(samples)
            records = np.frombuffer(data, message, (len(data) - used) // message.itemsize, used)
            if not len(records):
                break
            for name in _SHAPE_FIELDS:
                if name in self._fields:
                    field = records["header"][name]
                    records = records[: (field != field[0]).argmax() or None]
            found.append(self._unpack(records, samples))
            used += records.nbytes
        return found, used

    def decode_datagram(self, datagram: bytes) -> list[Messages]:
        check_size(len(datagram) - self._header.itemsize)
        found, used = self.decode(datagram)
        if used < len(datagram) or not found:
            raise BadFrameError(
                f"{len(datagram)} bytes do not make whole messages; one with a single sample of "
                f"{len(self.types)} values takes {self._message(1).itemsize}"
            )
        return found

    def decode_alike(self, datagrams: Sequence[bytes]) -> Messages | None:
        if len(set(map(len, datagrams))) > 1 or len(datagrams[0]) > MAX_MESSAGE_BYTES:
            return None
        data = b"".join(datagrams)
        try:
            found, used = self.decode(data)
        except BadFrameError:
            return None
        if len(found) != 1 or used < len(data):
            return None
        aligned = len(datagrams[0]) % self._message(found[0].samples_each).itemsize == 0
        return found[0] if aligned else None

    def encode(self, table: Table, first: int, per_frame: int, unix_s: float) -> list[bytes]:
        whole = len(table) // per_frame * per_frame
        if 0 < whole < len(table):
            head = self.encode(table[:whole], first, per_frame, unix_s)
            return head + self.encode(table[whole:], first + whole, per_frame, unix_s)
        per_frame = min(per_frame, len(table))
        # Numbered messages hold one sample each, so that their numbers count samples.
        samples = 1 if "sequence" in self._fields else per_frame
        records = np.zeros(len(table) // samples, self._message(samples))
        header = {
            "version": _VILLAS_VERSION,
            "device": self._device,
            "sequence": first + np.arange(len(records)),
            "bytes": samples * self._sample.itemsize + self._unsent_bytes,
            "values": samples * len(self.types),
            "rows": samples,
            "columns": len(self.types),
            "seconds": int(unix_s),
            "nanoseconds": int(unix_s % 1 * 1e9),
        }
        for name in self._fields:
            records["header"][name] = np.asarray(header[name])  # a cast, so counts wrap
        values = table.reshape(len(records), samples, -1)
        if self._uniform:
            records["samples"] = _fitted(values, self.types[0])
        else:
            for place, kind in enumerate(self.types):
                records["samples"][f"f{place}"] = _fitted(values[..., place], kind)
        data, size = records.tobytes(), records.itemsize * per_frame // samples
        return [data[start : start + size] for start in range(0, len(data), size)]

    def message_bytes(self, data: bytes) -> int | None:
        if len(data) < self._header.itemsize:
            return None
        if not self._fields:
            return self._sample.itemsize
        header = self._header_at(data, 0)
        if "bytes" in header:
            payload = header["bytes"] - self._unsent_bytes
        else:
            count = header["values"] if "values" in header else header["rows"] * header["columns"]
            payload = count * self._sample.itemsize // len(self._sent)
        if payload < 0:
            raise BadFrameError(f"its header states a length of {payload} bytes")
        check_size(payload)
        return self._header.itemsize + payload

    def _header_at(self, data: bytes, offset: int) -> dict[str, int]:
        values = np.frombuffer(data, self._header, 1, offset).item()
        header = dict(zip(self._fields, values, strict=True))
        if header.get("version", _VILLAS_VERSION) != _VILLAS_VERSION:
            raise BadFrameError(f"the first byte is {header['version']:#04x}, not 0x20")
        return header

    def _samples_at(self, data: bytes, offset: int) -> int:
        if not self._fields:
            return 1
        header, width = self._header_at(data, offset), len(self._sent)
        if "bytes" in header:
            count = (header["bytes"] - self._unsent_bytes) * width / self._sample.itemsize
        elif "values" in header:
            count = header["values"]
        else:
            count = header["rows"] * width if header["columns"] == width else header["columns"]
        if count <= 0 or count % width or header.get("columns", width) != width:
            raise BadFrameError(f"a message holds {count:g} values, but a sample has {width}")
        check_size(count // width * self._sample.itemsize)
        return int(count // width)

    def _message(self, samples: int) -> np.dtype[Any]:
        if samples not in self._messages:
            if len(self._messages) > 256:
                self._messages.clear()
            fields = [("header", self._header), ("samples", self._sample, (samples,))]
            self._messages[samples] = np.dtype(fields)
        return self._messages[samples]

    def _unpack(self, records: np.ndarray[Any, Any], samples: int) -> Messages:
        with np.errstate(invalid="ignore"):  # garbage may hold signalling NaNs
            if self._uniform:
                table = records["samples"].astype(np.float64)
            else:
                table = structured_to_unstructured(records["samples"], np.float64, copy=True)
        numbered = "sequence" in self._fields
        sequence = records["header"]["sequence"].astype(np.float64) if numbered else None
        table = table.reshape(-1, len(self._sent))
        if self.lacks_last_value:
            table = np.column_stack([table, np.full(len(table), np.nan)])
        return Messages(table, sequence, samples)


def _fitted(values: Table, kind: np.dtype[Any]) -> Table:
    """Integers round and saturate, as a converter's do."""
    if kind.kind == "f":
        return values
    limits = np.iinfo(kind)
    return np.clip(np.rint(np.nan_to_num(values)), limits.min, min(limits.max, 2**53))
