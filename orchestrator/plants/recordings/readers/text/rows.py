"""Turn lines of text into tables of numbers: fast where they are tidy, and with care elsewhere."""

import contextlib
import math
import re
from collections.abc import Generator, Sequence

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import Source, Tables
from orchestrator.plants.recordings.readers.text.cells import (
    kind_of,
    opens_quote,
    parse_number,
    split_cells,
)
from orchestrator.plants.recordings.readers.text.instruments import LvmSegments
from orchestrator.plants.recordings.readers.text.layout import Layout, is_comment
from orchestrator.plants.recordings.readers.text.lines import Lines

_QUOTED_LINES = 20
_RECENT_LINES = 20


class RowReader:
    """One pass over a text file. Which lines count as rows does not depend on `positions`."""

    def __init__(self, source: Source, layout: Layout, positions: Sequence[int]) -> None:
        self._source, self._layout, self._positions = source, layout, list(positions)
        self._key = layout.numeric[0]
        self._segments = LvmSegments(source, layout, positions)
        self._recent: list[str] = []
        self._quoted: list[str] = []
        self._footer: tuple[int, str] | None = None
        self._in_segment_header = self._skipped_text = False

    def tables(self, chunks: Generator[Lines, None, None]) -> Tables:
        with contextlib.closing(chunks):
            for chunk in chunks:
                skipped = max(0, self._layout.first_line - chunk.first)
                first, lines = chunk.first + skipped, chunk.lines[skipped:]
                if chunk.cut:
                    self._source.warn(f"its packed data breaks off in line {chunk.first}")
                    break
                if not any(lines) or (chunk.unfinished and self._is_cut_off(first, lines[0])):
                    continue
                table = self._tidy(lines)
                if table is None:
                    table = self._untidy(first, lines)
                self._recent = (self._recent + lines)[-_RECENT_LINES:]
                if len(table):
                    yield table
        if self._quoted:
            raise self._source.error("a quotation mark in its last lines is never closed")
        if self._footer:
            self._source.warn(f"the lines from {self._footer[0]} on are not samples")

    def _tidy(self, lines: list[str]) -> Table | None:
        layout = self._layout
        if self._quoted or self._footer or self._in_segment_header:
            return None
        lines = list(filter(None, lines))
        if layout.separator == " ":
            widths = {len(line.split()) for line in lines}
        else:
            widths = {line.count(layout.separator) + 1 for line in lines}
        if widths != {layout.width} or any(map(opens_quote, lines)):
            return None
        if layout.decimal == ",":
            if layout.separator == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            return np.loadtxt(
                lines,
                delimiter=None if layout.separator == " " else layout.separator,
                usecols=[self._key, *self._positions],
                comments=None,
                quotechar='"',
                ndmin=2,
            )[:, 1:]
        except ValueError:
            return None

    def _untidy(self, first: int, lines: list[str]) -> Table:
        rows = []
        for number, line in enumerate(lines, first):
            if self._quoted or opens_quote(line):
                self._quoted.append(line)
                line = " ".join(self._quoted)
                if len(self._quoted) > _QUOTED_LINES:
                    opened = number - _QUOTED_LINES
                    raise self._source.error(f"line {opened}: a quotation mark is never closed")
                if opens_quote(line):
                    continue
                self._quoted = []
            cells = split_cells(line, self._layout.separator)
            if any(cells) and not is_comment(line) and self._is_row(number, cells):
                rows.append([self._value(number, cells, k) for k in self._positions])
        return np.array(rows, np.float64).reshape(len(rows), len(self._positions))

    def _is_row(self, number: int, cells: list[str]) -> bool:
        layout = self._layout
        if layout.is_lvm and (self._in_segment_header or cells[0] in ("Channels", "Notes")):
            self._in_segment_header = cells[0] != "X_Value"
            self._segments.take(number, cells)
            return False
        key = cells[self._key] if self._key < len(cells) else cells[0]
        if kind_of(key) == "text":
            if cells in layout.preamble:  # files that were joined repeat their header
                return False
            if "number" in map(kind_of, cells):
                self._footer = self._footer or (number, key)  # such as a row of totals
            elif not self._skipped_text:
                self._skipped_text = True
                self._source.warn(f"lines without numbers are skipped, first line {number}")
            return False
        if self._footer:
            raise self._not_a_number(*self._footer, self._key)
        surplus = cells[len(self._source.columns) :]
        short = len(cells) <= layout.numeric[-1] and not layout.is_lvm  # its channels may end early
        if short or "number" in map(kind_of, surplus):
            raise self._source.error(
                f"line {number} has {len(cells)} cells, but other rows have {layout.width}"
            )
        return True

    def _value(self, number: int, cells: list[str], position: int) -> float:
        if position >= len(cells):
            return math.nan
        value = parse_number(cells[position], self._layout.decimal)
        if value is None:
            raise self._not_a_number(number, cells[position], position)
        return value

    def _not_a_number(self, number: int, cell: str, position: int) -> Exception:
        hint = ""
        if kind_of(cell) == "number":
            hint = f' where "{self._layout.decimal}" marks decimals; see recording.decimal'
        name = self._source.columns[position].name
        return self._source.error(f"line {number}, {name}: {cell[:40]!r} is not a number{hint}")

    def _is_cut_off(self, number: int, line: str) -> bool:
        """Judge a last line that has no line end, as a whole file's may also lack."""
        separator, last = self._layout.separator, self._layout.numeric[-1]
        cells = split_cells(line, separator)
        if not any(cells) or self._quoted:
            return False
        if len(cells) > last + 1 or (len(cells) > 1 and kind_of(cells[self._key]) == "text"):
            return False
        if len(cells) == last + 1 and not opens_quote(line) and kind_of(cells[last]) == "number":
            rows = (split_cells(each, separator) for each in self._recent)
            before = [_magnitude(row[last]) for row in rows if len(row) > last]
            digits, exponent = _magnitude(cells[last])
            if len(before) < _RECENT_LINES / 2 or (
                digits >= min(d for d, _ in before) and exponent >= min(e for _, e in before)
            ):
                return False
        self._source.warn(f"its last line, {number}, is cut off and was left out")
        return True


def _magnitude(cell: str) -> tuple[int, int]:
    """The digits before the decimal mark and in the exponent: a cut there spoils the value."""
    mantissa, _, exponent = cell.lower().partition("e")
    return len(re.split("[.,]", mantissa.lstrip("+-"))[0]), len(exponent.lstrip("+-"))
