"""ASAM MDF files, such as the MF4 of Typhoon HIL and dSPACE, through asammdf."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from orchestrator.plants.recordings.readers.arrays.series import ArraySource, MatrixSeries
from orchestrator.plants.recordings.readers.arrays.times import timed_series
from orchestrator.plants.recordings.readers.arrays.variables import Entry, Matrix, Text, Unread
from orchestrator.plants.recordings.readers.units import is_time_unit
from orchestrator.signals import Array

_SYNC_TO_TIME = 1
_ALL_INVALID = 1  # among a channel's flags, in version 4
_PROBE = np.array([0.0, 1.0, 2.0, 1000.0])
# asammdf may hand a formula to `eval`, so only arithmetic may be in it.
_ARITHMETIC = re.compile(r"([\s\d.eE+*/(),-]|X1?|a?(?:sin|cos|tan)h?|exp|log|sqrt|abs)*+")


class MdfSource(ArraySource):
    """Every channel of numbers, each with the times of its own group."""

    format = "MDF"

    def find_series(self, stack: contextlib.ExitStack) -> list[MatrixSeries]:
        try:
            from asammdf import MDF
        except ImportError:
            raise self.error(
                'it is an MDF file, which needs the extra "mdf": pip install ".[mdf]"'
            ) from None
        self.relay_log("asammdf", stack)
        file = MDF(self.path)
        stack.callback(file.close)
        groups = range(len(file.groups))
        return timed_series(self, {f"group{k + 1}": _group(file, k) for k in groups})


def _group(file: Any, number: int) -> Entry:  # noqa: ANN401
    group, master = file.groups[number], file.masters_db.get(number)
    rows = group.channel_group.cycles_nr
    if not rows:
        return Matrix.of(np.empty((0, 0)))
    fields: dict[str, Entry] = {}
    # A master channel may also count angles or metres.
    if master is not None and getattr(group.channels[master], "sync_type", 1) == _SYNC_TO_TIME:
        unit = _unit(group.channels[master])

        def times(cut: slice, _: slice) -> Array:
            return np.asarray(file.get_master(number, **_records(cut, rows)))[:, None]

        fields["time"] = Matrix((rows, 1), times, unit if is_time_unit(unit) else "s", "time")
    for index, channel in enumerate(group.channels):
        if index != master or "time" not in fields:
            key = channel.name if channel.name not in fields else f"{channel.name} ({index})"
            fields[key] = _channel(file, number, index, rows)
    return fields


def _channel(file: Any, group: int, index: int, rows: int) -> Entry:  # noqa: ANN401
    place = {"group": group, "index": index, "ignore_invalidation_bits": True, "raw": True}
    channel = file.groups[group].channels[index]
    if getattr(channel, "flags", 0) & _ALL_INVALID:
        return Unread("all its values are marked as invalid")
    first = file.get(**place, record_count=1)
    conversion = first.conversion
    formulas = list(_with_formulas(conversion))
    for each in formulas:
        is_plain = re.fullmatch(r"\s*X1?\s*", each.formula)
        # A formula that asammdf cannot work out leaves the values as they were.
        if not _ARITHMETIC.fullmatch(each.formula) or (
            not is_plain and each.convert(_PROBE) is _PROBE
        ):
            return Unread(f"its formula, {each.formula[:60]}, cannot be applied")
    if first.samples.dtype.kind in "SUO":
        if conversion is None or conversion.convert(first.samples).dtype.kind in "SUO":
            return Text(())
    elif first.samples.dtype.kind not in "biuf" or first.samples.ndim != 1:
        return Unread("an array or a structure")
    elif conversion is not None and _only_names_states(conversion):
        conversion = None

    def read(cut: slice, _: slice) -> Array:
        values, invalid = file.get(**place, samples_only=True, **_records(cut, rows))
        if conversion is not None:
            values = conversion.convert(values.astype(np.float64) if formulas else values)
        if values.dtype.kind in "SU":  # among numbers, a text marks a value that is not there
            values = np.full(len(values), np.nan)
        return np.where(False if invalid is None else invalid, np.nan, values)[:, None]

    return Matrix((rows, 1), read, _unit(channel), first.name)


def _unit(channel: Any) -> str:  # noqa: ANN401
    """The standard puts a channel's own unit first, and asammdf its conversion's."""
    return str(channel.unit or getattr(channel.conversion, "unit", ""))


def _only_names_states(conversion: Any) -> bool:  # noqa: ANN401
    """Whether it turns 0 and 1 into texts, such as "off" and "on", and scales nothing."""
    probe = _PROBE.astype(np.int64)
    if conversion.convert(probe[:2]).dtype.kind not in "SU":
        return False
    numbers = conversion.convert(probe, ignore_value2text_conversions=True)
    return bool(numbers.dtype.kind in "SU" or (numbers == probe).all())


def _with_formulas(conversion: Any) -> Iterator[Any]:  # noqa: ANN401
    if getattr(conversion, "formula", ""):
        yield conversion
    for part in (getattr(conversion, "referenced_blocks", None) or {}).values():
        yield from _with_formulas(part)


def _records(cut: slice, rows: int) -> dict[str, int]:
    wanted = range(rows)[cut]
    return {"record_offset": wanted.start, "record_count": len(wanted)}
