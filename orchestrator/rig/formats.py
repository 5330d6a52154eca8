"""The wire formats: bytes to tables of samples, and back.

Each is a run of messages. A message is a header, which may be empty, and then whole samples.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from orchestrator.plants.channels import Table
from orchestrator.rig.settings import MAX_VALUES, RigSettings
from plant_models.errors import InputError

MAX_MESSAGE_BYTES = 2**23
SEQUENCE_BITS = 32
_VILLAS_VERSION = 0x20
_TYPE = re.compile(r"(?:(\d{1,5}) *\* *)?(float(?:32|64)|u?int(?:8|16|32|64))(?:-(le|be))?")

# A header's fields, as name: (type, offset), and its size. The names give them their meaning.
Header = tuple[dict[str, tuple[str, int]], int]
_PACKED: Header = {"device": ("i2", 0), "sequence": ("i4", 2), "bytes": ("i2", 6)}, 8
_PADDED: Header = {"device": ("i2", 0), "sequence": ("i4", 4), "bytes": ("i2", 8)}, 16
_VILLAS: Header = (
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
_ARRAY: Header = {"values": ("i4", 0)}, 4
_MATRIX: Header = {"rows": ("i4", 0), "columns": ("i4", 4)}, 8
_BARE: Header = {}, 0
_SHAPE_FIELDS = ("version", "bytes", "values", "rows", "columns")


class MalformedError(Exception):
    """The peer's bytes are not a frame. The text says why."""


@dataclass(frozen=True)
class Messages:
    """Messages of one length, decoded."""

    table: Table
    """A row for each sample."""
    sequence: Table | None
    """A number for each message, if the format has one."""
    samples_each: int


class Format:
    """One header, one byte order, and the types of one sample's values."""

    def __init__(self, header: Header, order: str, types: Sequence[str], device: int) -> None:
        fields, size = header
        self._fields, self._device = fields, device
        self._header = np.dtype(
            {
                "names": list(fields),
                "formats": [order + kind for kind, _ in fields.values()],
                "offsets": [offset for _, offset in fields.values()],
                "itemsize": size,
            }
        )
        self.types = [np.dtype(each) for each in types]
        self._uniform = len(set(self.types)) == 1
        self._sample: np.dtype[Any] = np.dtype(
            (self.types[0], (len(types),)) if self._uniform else [("", t) for t in self.types]
        )
        self._messages: dict[int, np.dtype[Any]] = {}

    def decode(self, data: bytes) -> tuple[list[Messages], int]:
        """The whole messages at the start of a stream, and how many bytes they take."""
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
        """A datagram holds whole messages, or counts for nothing."""
        found, used = self.decode(datagram)
        if used < len(datagram) or not found:
            raise MalformedError(
                f"{len(datagram)} bytes do not make whole messages; one with a single sample of "
                f"{len(self.types)} values takes {self._message(1).itemsize}"
            )
        return found

    def decode_alike(self, datagrams: Sequence[bytes]) -> Messages | None:
        """Many datagrams in one pass; `None` unless all are sound and laid out alike."""
        if len(set(map(len, datagrams))) > 1:
            return None
        data = b"".join(datagrams)
        try:
            found, used = self.decode(data)
        except MalformedError:
            return None
        if len(found) != 1 or used < len(data):
            return None
        aligned = len(datagrams[0]) % self._message(found[0].samples_each).itemsize == 0
        return found[0] if aligned else None

    def encode(self, table: Table, first: int, per_frame: int, unix_s: float) -> list[bytes]:
        """Frames of `per_frame` samples; the last may be short. `first` numbers the first row."""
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
            "bytes": samples * self._sample.itemsize,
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

    def _samples_at(self, data: bytes, offset: int) -> int:
        if not self._fields:
            return 1
        values = np.frombuffer(data, self._header, 1, offset).item()
        header, width = dict(zip(self._fields, values, strict=True)), len(self.types)
        if header.get("version", _VILLAS_VERSION) != _VILLAS_VERSION:
            raise MalformedError(f"the first byte is {header['version']:#04x}, not 0x20")
        if "bytes" in header:
            count = header["bytes"] * width / self._sample.itemsize
        elif "values" in header:
            count = header["values"]
        else:
            count = header["rows"] * width if header["columns"] == width else header["columns"]
        if count <= 0 or count % width or header.get("columns", width) != width:
            raise MalformedError(f"a message holds {count:g} values, but a sample has {width}")
        if count // width * self._sample.itemsize > MAX_MESSAGE_BYTES:
            raise MalformedError(f"a message of {count:g} values is past the limit of 8 MiB")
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
        return Messages(table.reshape(-1, len(self.types)), sequence, samples)


def _fitted(values: Table, kind: np.dtype[Any]) -> Table:
    """Integers round and saturate, as a converter's do."""
    if kind.kind == "f":
        return values
    limits = np.iinfo(kind)
    return np.clip(np.rint(np.nan_to_num(values)), limits.min, min(limits.max, 2**53))


def formats_for(settings: RigSettings, width: int, *, commands: bool = False) -> list[Format]:
    """The variants that the settings leave open, the default first.

    The list for commands matches the list for samples, item by item.
    """
    name = settings.format
    big = settings.byte_order == "big" or (
        settings.byte_order is None and name in ("villas-binary", "labview")
    )
    if settings.header and name != "opal-asyncip":
        raise InputError(f"rig.header: only opal-asyncip has a choice of header, not {name}")
    if name == "opal-asyncip":
        headers = {"packed": [_PACKED], "padded": [_PADDED], None: [_PACKED, _PADDED]}
        variants = [(header, "float64") for header in headers[settings.header]]
    elif name == "villas-binary":
        variants = [(_VILLAS, "float32")]
    elif name == "labview":
        variants = [(_ARRAY, "float64"), (_MATRIX, "float64")]
    else:
        variants = [(_BARE, "float32"), (_BARE, "float64")][: 1 if settings.types else 2]
    key, given = "types", settings.types
    if commands and (settings.command_types or len(given) != 1 or "*" in given[0]):
        key, given = "command_types", settings.command_types
    order, device = ">" if big else "<", settings.device_id
    if device is None:
        device = 1 if name == "opal-asyncip" else 0
    formats = []
    for header, default in variants:
        types = _types(given or [default], width, order, f"rig.{key}")
        if header is _VILLAS and any(np.dtype(each).itemsize != 4 for each in types):
            raise InputError(f"rig.{key}: the values of villas-binary have 32 bits")
        if commands and header is _MATRIX:
            header = _ARRAY
        formats.append(Format(header, order, types, device))
    return formats


def _types(names: Sequence[str], width: int, order: str, place: str) -> list[str]:
    types: list[str] = []
    for name in names:
        if not (match := _TYPE.fullmatch(name.strip().lower())) or len(types) > MAX_VALUES:
            raise InputError(
                f"{place}: {name!r} is not a type such as float32, float64, int16, uint32-be "
                "or 8*uint8"
            )
        own_order = {"le": "<", "be": ">", None: order}[match[3]]
        types += [own_order + np.dtype(match[2]).str[1:]] * int(match[1] or 1)
    if len(types) not in (1, width):
        raise InputError(f"{place}: it gives {len(types)} types, but the frame has {width} values")
    return types * (width // len(types))
