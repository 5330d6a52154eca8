"""CSV and LVM files, with what each make of instrument says above the numbers."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from orchestrator.recordings.cells import parse_number
from orchestrator.recordings.layout import find_layout
from orchestrator.recordings.rows import RowReader
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import Column, Source, Tables
from orchestrator.recordings.text import read_lines


class TextSource(Source):
    def __init__(self, path: Path, settings: RecordingSettings) -> None:
        super().__init__(path)
        self._encoding = settings.encoding
        self._layout = layout = find_layout(path, settings)
        self.format = "LVM" if layout.is_lvm else "CSV"
        self.labelled = bool(layout.names)
        self._sequence: tuple[float, float] | None = None
        names = list(layout.names)
        while names and not names[-1]:
            names.pop()
        names += [""] * (layout.numeric[-1] + 1 - len(names))
        self._read_clock(names)
        units = self._find_units()
        self.columns = [
            Column.titled(name or f"column {k + 1}", units[k] if k < len(units) else "")
            for k, name in enumerate(names)
        ]
        if self._sequence:
            self.columns[0] = replace(self.columns[0], unit="s")
        self._check_code_page()

    def tables(self, positions: Sequence[int]) -> Tables:
        lines = read_lines(self.path, self._encoding)
        for table in RowReader(self, self._layout, positions).tables(lines):
            if self._sequence and 0 in positions:
                start_s, step_s = self._sequence
                place = list(positions).index(0)
                table[:, place] = start_s + table[:, place] * step_s
            yield table

    def numeric(self) -> list[int]:
        return self._layout.numeric

    def _check_code_page(self) -> None:
        """Code pages cannot be told apart, though most agree on µ and °."""
        titles = "".join(each.name + each.unit for each in self.columns)
        if self._encoding is None and not re.sub("[µμ°]", "", titles).isascii():
            with contextlib.closing(read_lines(self.path)) as chunks:
                if next(chunks).encoding == "cp1252":
                    self.warn("it is read as cp1252; if names look wrong, set recording.encoding")

    def _read_clock(self, names: list[str]) -> None:
        layout = self._layout
        places = {name.casefold(): k for k, name in enumerate(names)}
        if {"start", "increment"} <= places.keys() and (row := layout.keyed("Sequence")):  # Rigol
            first, second = places["start"], places["increment"]
            self._sequence = self._number(row, first), self._number(row, second)
            del names[max(min(first, second), layout.numeric[-1] + 1) :]
        elif 0 not in layout.numeric:
            for step, start in (("Delta_X", "X0"), ("HResolution", "HOffset")):  # LVM, Yokogawa
                if row := layout.keyed(step):
                    self.step_s = self._number(row, layout.numeric[0])
                    if len({row[k] for k in layout.numeric if k < len(row)}) > 1:
                        raise self.error(f"its channels differ in {step}; save one rate a file")
                    if row := layout.keyed(start):
                        self.start_s = self._number(row, layout.numeric[0])

    def _number(self, row: list[str], position: int) -> float:
        cell = row[position] if position < len(row) else ""
        value = parse_number(cell, self._layout.decimal)
        if value is None or not math.isfinite(value):
            raise self.error(f"its {row[0]} line has {cell!r} where a number belongs")
        return value

    def _find_units(self) -> list[str]:
        layout = self._layout
        if row := layout.keyed("Y_Unit_Label") or layout.keyed("VUnit"):
            return ["", *row[1:]]
        if row := layout.keyed("Vertical Units"):  # Tektronix
            return ["".join(layout.keyed("Horizontal Units")[1:2]), *row[1:]]
        return layout.units
