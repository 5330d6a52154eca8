"""CSV and LVM files."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.plants.recordings.readers.dates import Midnights, clock_time_s
from orchestrator.plants.recordings.readers.source import Column, Source, Tables
from orchestrator.plants.recordings.readers.text.instruments import InstrumentHeader
from orchestrator.plants.recordings.readers.text.layout import find_layout
from orchestrator.plants.recordings.readers.text.lines import note_code_page, read_lines
from orchestrator.plants.recordings.readers.text.rows import RowReader
from orchestrator.plants.recordings.readers.time_columns import rising_step
from orchestrator.plants.recordings.readers.units import has_prefix, is_time_name, is_time_unit


class TextSource(Source):
    """Rows of numbers, with the names, units and clocks that the lines above them give."""

    format = "CSV"

    def open(self, stack: contextlib.ExitStack) -> None:
        self._layout = layout = find_layout(self.path, self.settings)
        self.format = "LVM" if layout.is_lvm else "CSV"
        self.labelled = bool(layout.names)
        header = InstrumentHeader(self, layout)
        self._sequence, self._padded = header.sequence(), header.padded_columns()
        units = header.units()
        self.columns = [
            Column.titled(name or f"column {k + 1}", units[k] if k < len(units) else "")
            for k, name in enumerate(header.names())
        ]
        if self._sequence:
            self.columns[0] = replace(self.columns[0], unit="s")
        first_row = enumerate(layout.first_row)
        self._clocks = [
            k for k, cell in first_row if k in layout.numeric and clock_time_s(cell) is not None
        ]
        self._name_clock_times()
        self.unapplied |= layout.labelled
        if not any(has_prefix(each.unit) for each in self.columns):
            self.unapplied |= header.remarks_on_units()
        self._say_unread_times()
        for warning in layout.warnings:
            self.warn(warning)
        if re.search(r"_\d\d\.out$", self.path.name, re.IGNORECASE):
            self.warn("if it is PSCAD's, its names and units are missing; put its .inf beside it")
        for position, timebase in header.channel_timebases().items():
            self.set_timebase([position], timebase)
        if (common := header.common_timebase()) and not self._has_times(common.step_s or 0):
            self.set_timebase(range(len(self.columns)), common)
        if not all((each.name + each.unit).isascii() for each in self.columns):
            with contextlib.closing(read_lines(self.path, self.settings.encoding)) as chunks:
                note_code_page(self, next(chunks).encoding or "utf-8")

    def read(self, positions: Sequence[int]) -> Tables:
        lines = read_lines(self.path, self.settings.encoding)
        clocks = {place: Midnights() for place, k in enumerate(positions) if k in self._clocks}
        for table in RowReader(self, self._layout, positions).tables(lines):
            for place, midnights in clocks.items():
                table[:, place] = midnights.mended(table[:, place])
            if self._sequence and 0 in positions:
                start_s, step_s = self._sequence
                place = list(positions).index(0)
                table[:, place] = start_s + table[:, place] * step_s
            if self._padded.issuperset(positions):
                table = table[~np.isnan(table).all(axis=1)]
            if len(table):
                yield table

    def numeric(self) -> list[int]:
        return self._layout.numeric

    def _name_clock_times(self) -> None:
        """A column of clock times is in seconds, and is the time whatever its title."""
        for position in self._clocks:
            column = replace(self.columns[position], unit="s")
            if not self._names_a_time():
                untitled = column.name == f"column {position + 1}"
                column = replace(column, name="time" if untitled else column.name, bare="time")
            self.columns[position] = column

    def _say_unread_times(self) -> None:
        if self._names_a_time() or self.settings.rate_hz:
            return
        for column, cell in zip(self.columns, self._layout.first_row, strict=False):
            if cell and is_time_name(column.bare):
                self.warn(f"{column.name} holds {cell[:40]!r}, which cannot be read as a time")

    def _names_a_time(self) -> bool:
        return any(is_time_name(self.columns[k].bare) for k in self.numeric())

    def _has_times(self, stated_step_s: float) -> bool:
        """A signal may rise too, so an unnamed first column must rise by the stated step."""
        position = self.numeric()[0]
        first = self.columns[position]
        if self._names_a_time() or is_time_unit(first.unit):
            return True
        if first.unit or (step := rising_step(self, position)) is None:
            return False
        if abs(step / stated_step_s - 1) < 0.1 or self.settings.time_unit:
            return True
        self.warn(
            f"{first.name} rises, but not by the stated step of {stated_step_s:g} s, which is "
            "used; if it is the time, set channels.time"
        )
        return False
