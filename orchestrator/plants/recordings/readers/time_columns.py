"""Which of a file's columns hold times, and which channels each of those serves."""

import contextlib
import hashlib
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Source, Timebase
from orchestrator.plants.recordings.readers.units import (
    is_time_name,
    is_time_unit,
    mentions_time,
    parse_unit,
    slug,
)
from orchestrator.signals import Array

_X_AXIS = re.compile(r"x\d+|.+_x")
_DATES_FROM_S = 3600.0
"""Times past this are a time of day or a date, which loggers write beside the elapsed time."""


def rises(values: Array) -> bool:
    """Whether these could be times. A solver repeats the time at each event."""
    numbers = np.asarray(values, np.float64)
    steps = np.diff(numbers[np.isfinite(numbers)])
    return bool(len(steps) and (steps >= 0).all() and (steps > 0).mean() >= 0.4)


def find_time(source: Source, timebase: Timebase, taken: Collection[int] = ()) -> int | None:
    """The position of this timebase's column of times, which is none of those `taken`."""
    if timebase.time is not None:
        return timebase.time
    positions = source.timebases().get(timebase, [])
    free = [k for k in positions if k not in taken]
    named = [k for k in free if is_time_name(source.columns[k].bare)]
    if named:
        return next((k for k in named if source.columns[k].bare.casefold() == "time"), named[0])
    if timebase.step_s is not None or not free or free[0] != positions[0]:
        return None
    column = source.columns[free[0]]
    if is_time_unit(column.unit):
        return free[0]
    if parse_unit(column.unit) != ("", 1) or rising_step(source, free[0]) is None:
        return None  # such as a spectrum's hertz
    source.warn(f"{column.name} rises, so it is taken as the time")
    return free[0]


def rising_step(source: Source, position: int) -> float | None:
    """The column's usual step, if it rises as times do, and not as a count of rows does."""
    values = _first_rows(source, [position])[:, 0]
    if len(values) <= 2 or not rises(values):
        return None
    step = float(np.median(np.diff(values[np.isfinite(values)])))
    return None if step == 1 else step


def seconds_per_unit(source: Source, position: int, stated: str | None = None) -> float:
    column = source.columns[position]
    base, factor = parse_unit(stated or column.unit) or ("", 0.0)
    if base != "s" and factor != 1:
        source.warn(f"{column.name} is in {column.unit!r}, which is taken as seconds")
    return factor if base == "s" else 1.0


def split_at_time_columns(source: Source) -> None:
    """Where times stand between the channels, give each channel the times that are beside it."""
    for timebase, positions in source.timebases().items():
        columns = {k: source.columns[k] for k in positions}
        # X1 may as well be a state, unless the file starts with such a column.
        axes = [k for k, each in columns.items() if _X_AXIS.fullmatch(slug(each.bare))]
        named = [
            k
            for k, each in columns.items()
            if mentions_time(each.bare)
            or is_time_unit(each.unit)
            or (k in axes and positions[0] in axes)
        ]
        if timebase.time is not None or len(named) < 2:
            continue
        first_rows = _first_rows(source, named)
        times = [k for k, values in zip(named, first_rows.T, strict=True) if rises(values)]
        if len(times) < 2:
            continue
        twins = _first_twins(source, times)
        if len(set(twins.values())) == 1:
            continue
        served = _served_channels(positions, times)
        if len(served) > 1:
            for time, channels in served.items():
                shared = twins[time] if twins[time] in served else time
                source.set_timebase([time, *channels], replace(timebase, time=shared))
        starts = dict(zip(named, np.abs(first_rows[0]), strict=True))
        if len({twins[k] for k in times if starts[k] < _DATES_FROM_S}) > len(served):
            names = ", ".join(source.columns[k].name for k in times)
            source.warn(
                f"its times differ ({names}), and their order does not say which channels each "
                "serves; put each before its channels, or save a file for each"
            )


def _served_channels(positions: list[int], times: list[int]) -> dict[int, list[int]]:
    """Times stand before their channels, unless the last column is one and the first is not."""
    if positions[-1] in times and positions[0] not in times:
        positions = positions[::-1]
    served: dict[int, list[int]] = {}
    time, after_channel = None, True
    for position in positions:
        if position in times and after_channel:
            time = position
        elif position not in times and time is not None:
            served.setdefault(time, []).append(position)
        after_channel = position not in times
    return served


def _first_twins(source: Source, times: list[int]) -> dict[int, int]:
    """For each column, the first that has the same unit and values."""
    digests = [hashlib.blake2b(source.columns[k].unit.encode()) for k in times]
    for table in source.tables(times):
        for digest, values in zip(digests, table.T, strict=True):
            digest.update(values.tobytes())
    first: dict[bytes, int] = {}
    return {k: first.setdefault(each.digest(), k) for k, each in zip(times, digests, strict=True)}


def _first_rows(source: Source, positions: list[int]) -> Table:
    with contextlib.closing(source.tables(positions)) as tables:
        return next(tables, np.empty((0, len(positions))))
