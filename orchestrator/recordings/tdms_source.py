"""LabVIEW's TDMS files."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import Column, Source, Tables, chunk_rows, reading


class TdmsSource(Source):
    format = "TDMS"

    def __init__(self, path: Path, settings: RecordingSettings) -> None:
        from nptdms import TdmsFile
        from nptdms.log import log_manager

        super().__init__(path)
        log_manager.set_level(logging.ERROR)  # it would print over ours; `file_status` says it too
        # An open file keeps npTDMS from trusting an index file beside it, which may be stale.
        self._stream = path.open("rb")
        try:
            with reading(path, self.format):
                self._file = TdmsFile.open(self._stream)
                self._describe(self._file, settings.group)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._stream.close()

    def numeric(self) -> list[int]:
        return [k for k, channel in enumerate(self._channels) if channel.dtype.kind in "biufM"]

    def tables(self, positions: Sequence[int]) -> Tables:
        for position in set(positions) - set(self.numeric()):
            raise self.error(f"{self.columns[position].name} does not hold numbers")
        channels = [self._channels[k] for k in positions]
        rows, most = max(map(len, self._channels)), chunk_rows(len(channels))
        done, pending = 0, [np.empty(0)] * len(channels)
        with reading(self.path, self.format):
            # A chunk may hold only some channels, so each one's values wait for the others'.
            for chunk in self._file.data_chunks():
                for place, each in enumerate(channels):
                    if len(values := chunk[each.group_name][each.name]):
                        pending[place] = np.concatenate([pending[place], _floats(values[:])])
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
        if group is not None:
            found = [each for each in found if each.group_name.casefold() == group.casefold()]
            if not found:
                raise self.error(f"it has no group {group!r}; it has: {', '.join(groups)}")
        longest = max(found, key=len)
        self._channels = [each for each in found if _in_step(each, longest)]
        if others := [f"{c.group_name}/{c.name}" for c in found if c not in self._channels]:
            self.warn(
                f"channels of another rate, start or length are left out: {', '.join(others[:10])}"
                "; recording.group picks a group"
            )
        several = len({each.group_name for each in self._channels}) > 1
        self.columns = []
        for each in self._channels:
            unit = "s" if each.dtype.kind == "M" else str(each.properties.get("unit_string", ""))
            column = Column.titled(each.name, unit)
            name = f"{each.group_name}/{column.name}" if several else column.name
            self.columns.append(Column(name, column.unit, column.bare))
        if clock := _clock(longest):
            self.step_s, self.start_s = clock


def _clock(channel: Any) -> tuple[float, float] | None:  # noqa: ANN401
    """The step and the start. LabVIEW writes a step of 1 when it knows none."""
    step_s = float(channel.properties.get("wf_increment", 1))
    start_s = float(channel.properties.get("wf_start_offset", 0))
    return None if step_s in (0, 1) else (step_s, start_s)


def _in_step(channel: Any, longest: Any) -> bool:  # noqa: ANN401
    if _clock(channel) is not None:
        return _clock(channel) == _clock(longest)
    return bool(channel.group_name == longest.group_name or len(channel) == len(longest))


def _floats(values: Any) -> Table:  # noqa: ANN401
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
    return np.asarray(values, np.float64)
