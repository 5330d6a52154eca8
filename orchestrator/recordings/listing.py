"""Say what a recording holds, for `mmc-hil check`."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.recordings.columns import find_time, seconds_per_unit
from orchestrator.recordings.formats import open_source
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import Source
from orchestrator.recordings.timing import TimeAxis, survey_times
from orchestrator.scenario.loading import preset_names

_RECORDING_SUFFIXES = {
    *(".csv", ".tsv", ".gz", ".lvm", ".tdms", ".mat", ".parquet", ".cfg", ".cff", ".dat")
}


def is_recording(path: Path) -> bool:
    """True for a file or run folder to be read as a recording; false for scenarios and presets."""
    suffix = path.suffix.lower()
    if suffix in _RECORDING_SUFFIXES:
        return True
    if suffix in (".toml", ".fmu") or str(path) in preset_names():
        return False
    return os.path.exists(path)  # noqa: PTH110  (unlike Path's, it never raises)


def describe_recording(path: Path, settings: RecordingSettings | None = None) -> str:
    """Its length, rate and channels, as plain text. The whole file is read."""
    settings = settings or RecordingSettings()
    with contextlib.closing(open_source(path, settings)) as source:
        scan = _Scan(source)
        timing = _timing(source, scan, settings)
        table = [("position", "channel", "unit", "first value")] + [
            (str(k + 1), _printable(column.name), _printable(column.unit), scan.first_value(k))
            for k, column in enumerate(source.columns)
        ]
        widths = [max(len(row[k]) for row in table) for k in range(3)]
        lines = [f"{path}: {source.format}, {scan.rows} rows", *timing, ""]
        lines += [
            f"{position:>{widths[0]}}  {name:<{widths[1]}}  {unit:<{widths[2]}}  {value}"
            for position, name, unit, value in table
        ]
        if scan.missing:
            source.warn(f"{scan.missing} values are missing")
        lines += [f"warning: {_printable(warning)}" for warning in source.warnings]
        return "\n".join(lines)


class _Scan:
    """One pass over all the columns of numbers."""

    def __init__(self, source: Source) -> None:
        self._source, self._positions = source, source.numeric()
        self._first: dict[int, float] = {}
        self.rows = self.missing = 0

    def column(self, position: int | None) -> Iterator[Table]:
        for table in self._source.tables(self._positions):
            if not self.rows:
                self._first = dict(zip(self._positions, table[0].tolist(), strict=True))
            self.rows += len(table)
            self.missing += int(np.isnan(table).sum())
            values = table[:, 0 if position is None else self._positions.index(position)]
            yield values[np.isfinite(values)]

    def first_value(self, position: int) -> str:
        if position not in self._first:
            return "(no numbers)"
        return (
            "(missing)"
            if np.isnan(self._first[position])
            else repr(self._first[position]).removesuffix(".0")
        )


def _timing(source: Source, scan: _Scan, settings: RecordingSettings) -> list[str]:
    position = None if settings.rate_hz else find_time(source)
    if position is not None:
        factor = seconds_per_unit(source, position, settings.time_unit)
        axis = survey_times(source, (times * factor for times in scan.column(position)), None)
        column = source.columns[position]
        unit = settings.time_unit or column.unit or "s, as it states no unit"
        basis = f"from {_printable(column.name)}, in {_printable(unit)}"
    else:
        for _ in scan.column(None):
            pass
        if not scan.rows:
            raise source.error("it has no rows")
        step_s = 1 / settings.rate_hz if settings.rate_hz else source.step_s
        if step_s is None:
            return ["rate: not stated; set recording.rate_hz or channels.time"]
        axis = TimeAxis.even(scan.rows, source.start_s, step_s)
        basis = "from recording.rate_hz" if settings.rate_hz else "from the stated rate"
    rate = f"{1 / axis.step_s:.7g} Hz, a step of {axis.step_s:.7g} s"
    if axis.kind == "variable":
        rate = f"uneven, with a median step of {axis.step_s:.7g} s"
    elif axis.kind == "gaps":
        rate += f"; {axis.missing_rows} rows are missing, and {axis.repeats} repeat a time"
    return [
        f"rate: {rate}",
        f"length: {axis.span_s:.7g} s from first row to last, starting at {axis.start_s:.10g} s",
        f"time: {basis}",
    ]


def _printable(text: str) -> str:
    """A file's text must not steer the terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)
