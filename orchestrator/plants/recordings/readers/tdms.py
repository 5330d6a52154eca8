"""LabVIEW's TDMS files."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from orchestrator.plants.recordings.readers.dates import as_seconds
from orchestrator.plants.recordings.readers.source import (
    Column,
    Source,
    Tables,
    Timebase,
    chunk_rows,
)
from orchestrator.plants.recordings.readers.time_columns import rises
from orchestrator.plants.recordings.readers.units import mentions_time, parse_unit
from orchestrator.results.wording import some_of

_UNIT_PROPERTIES = ("unit_string", "ni_unitdescription", "unit", "units")
_APPLIED = re.compile(rf"(?i)NI_Scal.*|wf_increment|wf_start_\w+|{'|'.join(_UNIT_PROPERTIES)}")
_LABVIEW_EPOCH = np.datetime64("1904-01-01")


class TdmsSource(Source):
    """Every channel that has samples, each with the clock that its properties state."""

    format = "TDMS"

    def open(self, stack: contextlib.ExitStack) -> None:
        from nptdms import TdmsFile

        self.relay_log("nptdms", stack)
        # An open file keeps npTDMS from trusting an index file beside it, which may be stale.
        file = stack.enter_context(self.path.open("rb"))
        if changed := _changed_properties(file):
            self.warn(
                f"these change within the file, but their last values are applied to all of it: "
                f"{some_of(changed)}"
            )
        file.seek(0)
        self._file = TdmsFile.open(file)
        self._describe(self._file, self.settings.group)

    def numeric(self) -> list[int]:
        return [k for k, channel in enumerate(self._channels) if channel.dtype.kind in "biufM"]

    def read(self, positions: Sequence[int]) -> Tables:
        for position in set(positions) - set(self.numeric()):
            raise self.error(f"{self.columns[position].name} does not hold numbers")
        channels = [self._channels[k] for k in positions]
        rows, most = max(map(len, channels)), chunk_rows(len(channels))
        done, pending = 0, [np.empty(0)] * len(channels)
        # A chunk may hold only some channels, so each one's values wait for the others'.
        for chunk in self._file.data_chunks():
            for place, each in enumerate(channels):
                if len(values := chunk[each.group_name][each.name]):
                    pending[place] = np.concatenate([pending[place], as_seconds(values[:])])
            reached = [done + len(values) for values in pending]
            unfinished = (n for n, c in zip(reached, channels, strict=True) if n < len(c))
            ready = min(unfinished, default=rows)
            while done < ready:
                table = np.full((min(most, ready - done), len(channels)), np.nan)
                for place, values in enumerate(pending):
                    table[: len(values), place] = values[: len(table)]
                    pending[place] = values[len(table) :]
                done += len(table)
                yield table

    def _describe(self, file: Any, group: str | None) -> None:  # noqa: ANN401
        if file.file_status.incomplete_final_segment:
            self.warn("its last segment is cut off")
        found = [each for group_ in file.groups() for each in group_.channels() if len(each)]
        groups = list(dict.fromkeys(each.group_name for each in found))
        if not found:
            raise self.error("it holds no samples")
        self.skipped += [
            f"{each.group_name}/{each.name} (empty)"
            for group_ in file.groups()
            for each in group_.channels()
            if not len(each)
        ]
        if group is not None:
            found = [each for each in found if each.group_name.casefold() == group.casefold()]
            if not found:
                raise self.error(f"it has no group {group!r}; it has: {', '.join(groups)}")
        # Positions count the longest channel and those in step with it first.
        longest = max(found, key=len)
        self._channels = sorted(found, key=lambda each: not _in_step(each, longest))
        counts = Counter(each.name for each in found)
        self.columns = []
        for each in self._channels:
            unit = "s" if each.dtype.kind == "M" else _unit(each)
            column = Column.titled(each.name, unit)
            name, alias = column.name, f"{each.group_name}/{column.name}"
            if counts[each.name] > 1:
                name, alias = alias, name
            column = replace(column, name=name, aliases=(alias, *column.aliases))
            self.columns.append(column)
            self._check_scale(each, name)
            group_name = each.group_name
            owners = {name: each, group_name: file[group_name], self.path.stem: file}
            self.unapplied |= {
                f"{label}.{key}": value
                for label, owner in owners.items()
                for key, value in owner.properties.items()
                if not key.startswith(("NI_Scale[", "wf_"))
                and not (unit and key.casefold() in _UNIT_PROPERTIES)
            }
        self._set_timebases()

    def _check_scale(self, channel: Any, name: str) -> None:  # noqa: ANN401
        """npTDMS leaves out a scale of a kind that it does not know, and gives the raw values."""
        from nptdms.scaling import get_scaling

        for owner in (channel, self._file[channel.group_name], self._file):
            own = owner.properties
            kinds = [str(kind) for key, kind in own.items() if key.endswith("]_Scale_Type")]
            if kinds and own.get("NI_Scaling_Status") != "scaled":
                if get_scaling(own, {}, {}) is None:
                    self.warn(
                        f"{name} is raw, since its scale ({', '.join(kinds)}) cannot be applied"
                    )
                return

    def _set_timebases(self) -> None:
        """A group's own time channel, or else a waveform's properties, or else a neighbour's."""
        channels = self._channels
        first = min((date for each in channels if (date := _date(each))), default=None)
        timed = {
            (each.group_name, len(each))
            for each, column in zip(channels, self.columns, strict=True)
            if each.dtype.kind == "M" or (mentions_time(column.bare) and _rises(each))
        }
        if first and not timed:
            self.epoch_s = float(as_seconds(first))
        own: list[Timebase | None] = []
        for each in channels:
            if (each.group_name, len(each)) in timed:
                own.append(Timebase(group=(each.group_name, len(each))))
            elif clock := _clock(each):
                own.append(Timebase(step_s=clock[0], start_s=clock[1] + _later_s(each, first)))
            else:
                own.append(None)
        known = [(each, base) for each, base in zip(channels, own, strict=True) if base]
        for position, (each, timebase) in enumerate(zip(channels, own, strict=True)):
            in_group = (base for other, base in known if other.group_name == each.group_name)
            as_long = (base for other, base in known if len(other) == len(each))
            untimed = Timebase(group=None if _in_step(each, channels[0]) else each.group_name)
            timebase = timebase or next(in_group, None) or next(as_long, untimed)
            self.set_timebase([position], timebase)


def _changed_properties(file: BinaryIO) -> list[str]:
    """A second acquisition may be appended with other scales. npTDMS keeps only the last."""
    from nptdms.reader import TdmsReader

    first: dict[tuple[str, str], str] = {}
    changed: dict[str, None] = {}

    def note(segment: dict[str, list[tuple[str, object]]] | None, *_: object) -> None:
        for path, properties in (segment or {}).items():
            for key, value in properties:
                text = str(value)
                if _APPLIED.fullmatch(key) and first.setdefault((path, key), text) != text:
                    changed[f"{key} of {path}"] = None

    reader = TdmsReader(file)
    reader._update_object_properties = note  # it offers no public way to see each segment's
    reader.read_metadata()
    return list(changed)


def _unit(channel: Any) -> str:  # noqa: ANN401
    stated = {key.casefold(): str(value) for key, value in channel.properties.items()}
    return next(filter(None, map(stated.get, _UNIT_PROPERTIES)), "")


def _clock(channel: Any) -> tuple[float, float] | None:  # noqa: ANN401
    """The step and the start. LabVIEW writes a step of 1 when it knows none."""
    step_s = float(channel.properties.get("wf_increment", 1))
    start_s = float(channel.properties.get("wf_start_offset", 0))
    _, factor = parse_unit(str(channel.properties.get("wf_xunit_string", ""))) or ("", 1.0)
    return None if step_s * factor in (0, 1) else (step_s * factor, start_s * factor)


def _date(channel: Any) -> np.datetime64 | None:  # noqa: ANN401
    """When a waveform starts. LabVIEW writes its time 0 when it does not know."""
    date = channel.properties.get("wf_start_time")
    known = isinstance(date, np.datetime64) and date != _LABVIEW_EPOCH and _clock(channel)
    return date if known else None


def _later_s(channel: Any, first: np.datetime64 | None) -> float:  # noqa: ANN401
    """How long after the file's first waveform this one starts."""
    if first is None or (date := _date(channel)) is None or (clock := _clock(channel)) is None:
        return 0.0
    later_s = float(as_seconds(date - first))
    odd_s = math.remainder(later_s, clock[0])
    return later_s - odd_s if abs(odd_s) < 1.5e-6 else later_s  # dates are cut to a microsecond


def _rises(channel: Any) -> bool:  # noqa: ANN401
    return channel.dtype.kind in "iuf" and rises(channel[:1000])


def _in_step(channel: Any, longest: Any) -> bool:  # noqa: ANN401
    if _clock(channel) is not None:
        return _clock(channel) == _clock(longest)
    return bool(channel.group_name == longest.group_name or len(channel) == len(longest))
