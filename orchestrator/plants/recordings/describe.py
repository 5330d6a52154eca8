"""Say what a recording holds, for `mmc-hil check`."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.columns import with_our_unit
from orchestrator.plants.recordings.readers.source import Column, Source, Timebase
from orchestrator.plants.recordings.readers.table import FORMATS, open_source
from orchestrator.plants.recordings.readers.time_columns import find_time, seconds_per_unit
from orchestrator.plants.recordings.readers.units import parse_unit
from orchestrator.plants.recordings.timebase.timing import TimeAxis, survey_times
from orchestrator.results.wording import printable, some_of
from orchestrator.scenario.loading import preset_names
from orchestrator.scenario.recording_keys import RecordingSettings
from plant_models.errors import InputError

_LISTED_SKIPPED = 200


def is_recording(path: Path) -> bool:
    """True for a file or run folder to be read as a recording; false for scenarios and presets."""
    suffix = path.suffix.lower()
    if any(suffix in each.suffixes for each in FORMATS):
        return True
    if suffix in (".toml", ".fmu") or str(path) in preset_names():
        return False
    return os.path.exists(path)  # noqa: PTH110  (unlike Path's, it never raises)


def describe_recording(path: Path, settings: RecordingSettings | None = None) -> str:
    """Its length, rate and channels, as plain text. The whole file is read."""
    with contextlib.closing(open_source(path, settings or RecordingSettings())) as source:
        scans = [_Scan(source, *each) for each in source.timebases().items()]
        first = scans[0]
        if not first.rows:
            raise source.error("it has no rows")
        if len(scans) == 1:
            lines = [f"{path}: {source.format}, {first.rows} rows", *first.timing]
        else:
            lines = _clock_lines(source, scans)
        values = {k: text for scan in scans for k, text in scan.first_values.items()}
        lines += ["", *_channel_lines(source, values)]
        if source.skipped:
            lines.append(f"not read: {some_of(source.skipped, _LISTED_SKIPPED)}")
        if missing := sum(scan.missing for scan in scans):
            source.warn(f"{missing} {'value is' if missing == 1 else 'values are'} missing")
        lines += [f"warning: {warning}" for warning in source.warnings]
        return printable("\n".join(lines))


def _clock_lines(source: Source, scans: list["_Scan"]) -> list[str]:
    """The first clock's rows for which all the others run too, and then each clock."""
    first, axes = scans[0], [scan.axis for scan in scans if scan.axis]
    rows, timing = first.rows, []
    if (axis := first.axis) and axis.kind == "even":
        starts = [(each.start_s - axis.start_s) / axis.step_s for each in axes]
        ends = [k + each.span_s / axis.step_s for k, each in zip(starts, axes, strict=True)]
        begin, end = math.ceil(max(starts) - 1e-3), math.floor(min(ends) + 1e-3)
        if end > begin:
            rows = end - begin + 1
            common = TimeAxis.even(rows, axis.start_s + begin * axis.step_s, axis.step_s)
            timing = _axis_lines(common, f"that of clock 1, while all {len(scans)} clocks run")
    lines = [f"{source.path}: {source.format}, {rows} rows", *timing]
    for number, scan in enumerate(scans, 1):
        names = some_of([source.columns[k].name for k in scan.positions])
        lines += ["", f"clock {number}, with {scan.rows} rows: {names}", *scan.timing]
    return lines


def _channel_lines(source: Source, first_values: dict[int, str]) -> list[str]:
    table = [("position", "channel", "unit", "first value", "")]
    for k, column in enumerate(map(with_our_unit, source.columns)):
        name, unit = printable(column.name), printable(column.unit)
        table.append((str(k + 1), name, unit, first_values.get(k, "(no numbers)"), _factor(column)))
    widths = [max(len(row[k]) for row in table) for k in range(4)]
    return [
        f"{position:>{widths[0]}}  {name:<{widths[1]}}  {unit:<{widths[2]}}  "
        f"{value:<{widths[3]}}  {factor}".rstrip()
        for position, name, unit, value, factor in table
    ]


def _factor(column: Column) -> str:
    """What a replay does to the column, unless `[channels]` gives it a scale."""
    if column.unit == "MV":
        return "milli or mega: it needs a scale"
    base, factor = parse_unit(column.unit) or ("", 1)
    return "" if factor == 1 else f"multiplied by {factor:g}{f' to give {base}' if base else ''}"


class _Scan:
    """One pass over the columns that share a timebase."""

    def __init__(self, source: Source, timebase: Timebase, positions: list[int]) -> None:
        self._source, self._timebase, self.positions = source, timebase, positions
        self.first_values: dict[int, str] = {}
        self.rows = self.missing = 0
        self.axis: TimeAxis | None = None
        try:
            self.timing = self._timing()
        except InputError as error:
            if not self.rows or len(source.timebases()) == 1:
                raise
            self.timing = [f"time: {error}"]  # the file's other channels may still serve

    def _column(self, position: int | None) -> Iterator[Table]:
        several, empty_rows = len(self._source.timebases()) > 1, 0
        for table in self._source.tables(self.positions):
            if not self.first_values:
                texts = ("(missing)" if np.isnan(v) else repr(v) for v in table[0].tolist())
                pairs = zip(self.positions, texts, strict=True)
                self.first_values = {k: text.removesuffix(".0") for k, text in pairs}
            self.rows += len(table)
            self.missing += int(np.isnan(table).sum())
            filled = np.flatnonzero(~np.isnan(table).all(axis=1))
            empty_rows = len(table) - 1 - filled[-1] if len(filled) else empty_rows + len(table)
            values = table[:, 0 if position is None else self.positions.index(position)]
            yield values[np.isfinite(values)]
        if several:  # beside longer channels, empty cells follow the last row
            self.rows -= empty_rows
            self.missing -= empty_rows * len(self.positions)

    def _timing(self) -> list[str]:
        source, settings, timebase = self._source, self._source.settings, self._timebase
        position = None if settings.rate_hz else find_time(source, timebase)
        if position is not None:
            factor = seconds_per_unit(source, position, settings.time_unit)
            times = (each * factor + timebase.start_s for each in self._column(position))
            axis, column = survey_times(source, times, None), source.columns[position]
            unit = settings.time_unit or column.unit or "s, as it states no unit"
            basis = f"from {column.name}, in {unit}"
        else:
            for _ in self._column(None):
                pass
            step_s = 1 / settings.rate_hz if settings.rate_hz else timebase.step_s
            if step_s is None:
                return ["rate: not stated; set recording.rate_hz or channels.time"]
            axis = TimeAxis.even(self.rows, timebase.start_s, step_s)
            basis = "from recording.rate_hz" if settings.rate_hz else "from the stated rate"
        self.axis = axis
        return _axis_lines(axis, basis)


def _axis_lines(axis: TimeAxis, basis: str) -> list[str]:
    rate = f"{1 / axis.step_s:.7g} Hz, a step of {axis.step_s:.7g} s"
    if axis.kind == "variable":
        rate = f"uneven, with a median step of {axis.step_s:.7g} s"
    elif axis.kind == "gaps":
        rate += f"; {axis.missing_rows} rows are missing, and {axis.repeats} repeat a time"
    start = f"starting at {axis.start_s:.10g} s"
    return [
        f"rate: {rate}",
        f"length: {axis.span_s:.7g} s from first row to last, {start}",
        f"time: {basis}",
    ]
