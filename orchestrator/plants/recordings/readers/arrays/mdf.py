"""ASAM MDF files, such as the MF4 of Typhoon HIL and dSPACE, through asammdf."""

import contextlib
import logging
from typing import Any

import numpy as np

from orchestrator.plants.recordings.readers.arrays.series import ArraySource, MatrixSeries
from orchestrator.plants.recordings.readers.arrays.times import timed_series
from orchestrator.plants.recordings.readers.arrays.variables import Entry, Matrix, Text, Unread
from orchestrator.signals import Array

_SYNC_TO_TIME = 1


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
        logging.getLogger("asammdf").setLevel(logging.CRITICAL)  # it also raises what it logs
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

        def times(cut: slice, _: slice) -> Array:
            return np.asarray(file.get_master(number, **_records(cut, rows)))[:, None]

        fields["time"] = Matrix((rows, 1), times, "s", "time")
    for index, channel in enumerate(group.channels):
        if index != master or "time" not in fields:
            key = channel.name if channel.name not in fields else f"{channel.name} ({index})"
            fields[key] = _channel(file, number, index, rows)
    return fields


def _channel(file: Any, group: int, index: int, rows: int) -> Entry:  # noqa: ANN401
    place = {"group": group, "index": index, "ignore_invalidation_bits": True}
    first = file.get(**place, record_count=1)
    # A table may turn 0 and 1 into "off" and "on".
    raw = first.samples.dtype.kind not in "biuf"
    samples = file.get(**place, record_count=1, raw=True).samples if raw else first.samples
    if samples.dtype.kind in "SUO":
        return Text(())
    if samples.dtype.kind not in "biuf" or samples.ndim != 1:
        return Unread("an array or a structure")

    def read(cut: slice, _: slice) -> Array:
        values, invalid = file.get(**place, raw=raw, samples_only=True, **_records(cut, rows))
        return np.where(False if invalid is None else invalid, np.nan, values)[:, None]

    return Matrix((rows, 1), read, first.unit, first.name)


def _records(cut: slice, rows: int) -> dict[str, int]:
    wanted = range(rows)[cut]
    return {"record_offset": wanted.start, "record_count": len(wanted)}
