"""SPICE raw files, as text or binary, from ngspice, LTspice, QSPICE and Xyce."""

import contextlib
import mmap
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.source import (
    Column,
    Source,
    Tables,
    Timebase,
    check_width,
    chunk_rows,
)
from orchestrator.plants.recordings.readers.text.lines import read_lines
from orchestrator.results.wording import some_of

_UNITS = {"time": "s", "voltage": "V", "current": "A"}
_MAX_HEADER_BYTES = 2**23


def is_raw(path: Path) -> bool:
    """A spreadsheet may also start with "Title:"."""
    with path.open("rb") as file:
        head = file.read(2**13).replace(b"\0", b"")
    return b"\nPlotname:" in head and b"No. Variables:" in head


@dataclass(frozen=True)
class _Plot:
    """One analysis: its header's keys, its variables' names and types, and where its values are."""

    keys: dict[str, str]
    variables: list[tuple[str, str]]
    binary: bool
    start: int

    def has_flag(self, flag: str) -> bool:
        return flag in self.keys.get("flags", "").lower()

    @property
    def points(self) -> int:
        """A simulator that was stopped leaves 0 here."""
        return int(self.keys.get("no. points") or 0)


class SpiceSource(Source):
    """The file's first transient analysis."""

    format = "SPICE raw"

    def open(self, stack: contextlib.ExitStack) -> None:
        with (
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            self._size = len(content)
            self._encoding = "utf-16-le" if 0 in content[:4] else "utf-8"
            plots = list(self._plots(content))
            transient = [each for each in plots if each.variables[0][1] == "time"]
            if not transient:
                held = some_of([each.keys["plotname"] for each in plots])
                raise self.error(f"it is a SPICE raw file with no transient analysis: {held}")
            self._plot = plot = transient[0]
            self._offset_s = float(plot.keys.get("offset", 0))
        if plot.has_flag("stepped"):
            raise self.error("it holds several runs of a .step; simulate just one")
        if others := [each.keys["plotname"] for each in plots if each is not plot]:
            self.warn(f"only its first transient analysis is read, and not: {some_of(others)}")
        self.columns = []
        for name, kind in plot.variables:
            column = Column.titled(name)
            unit = _UNITS.get(kind.rpartition("_")[2], "")
            self.columns.append(replace(column, unit=unit, bare=name, timebase=Timebase(time=0)))

    def read(self, positions: Sequence[int]) -> Tables:
        plot, rows = self._plot, 0
        for table in self._binary_tables() if plot.binary else self._text_tables():
            # LTspice flags some times with a minus, and counts from where saving started.
            table[:, 0] = np.abs(table[:, 0]) + self._offset_s
            rows += len(table)
            yield table[:, positions]
        if rows < plot.points:
            self.warn(f"it is cut off after {rows} of its {plot.points} points")

    def _plots(self, content: mmap.mmap) -> Iterator[_Plot]:
        def find(text: str, start: int, stop: int) -> int:
            return content.find(text.encode(self._encoding), start, stop)

        end = 0
        while (start := find("Plotname:", end, len(content))) >= 0:
            limit = start + _MAX_HEADER_BYTES
            marks = [
                at for mark in ("\nBinary:", "\nValues:") if (at := find(mark, start, limit)) > 0
            ]
            if not marks:
                raise self.error("its header is cut off")
            newline = len("\n".encode(self._encoding))
            end = find("\n", min(marks) + newline, limit) + newline
            if end < min(marks):
                raise self.error("its header is cut off")
            plot = _parsed(content[start:end].decode(self._encoding, "replace"), end)
            check_width(self.path, len(plot.variables))
            yield plot
            if plot.binary:
                end += plot.points * self._record(plot).itemsize

    def _record(self, plot: _Plot) -> np.dtype[np.void]:
        """LTspice keeps the time in double precision, and the rest in single unless told."""
        others = len(plot.variables) - 1
        if plot.has_flag("complex"):
            return np.dtype([("time", "<f8"), ("others", "<f8", (2 * others + 1,))])
        single = "ltspice" in plot.keys.get("command", "").lower() and not plot.has_flag("double")
        # Other programs write LTspice's header, so the size decides where it fits.
        by_size = {plot.points * (8 + 4 * others): True, plot.points * (8 + 8 * others): False}
        single = by_size.get(self._size - plot.start, single)
        return np.dtype([("time", "<f8"), ("others", "<f4" if single else "<f8", (others,))])

    def _binary_tables(self) -> Iterator[Table]:
        plot, record = self._plot, self._record(self._plot)
        present = (self._size - plot.start) // record.itemsize
        points, most = min(plot.points or present, present), chunk_rows(len(plot.variables))
        times: Table
        others: Table
        if plot.has_flag("fastaccess"):  # one variable after the other
            value = record["others"].base
            times = np.memmap(self.path, "<f8", "r", plot.start, plot.points)
            shape = (len(plot.variables) - 1, plot.points)
            others = np.memmap(self.path, value, "r", plot.start + times.nbytes, shape).T
        else:
            records = np.memmap(self.path, record, "r", plot.start, points)
            times, others = records["time"], records["others"]
        for first in range(0, points, most):
            yield np.column_stack([times[first : first + most], others[first : first + most]])

    def _text_tables(self) -> Iterator[Table]:
        """Each point is its number, and then one value for each variable."""
        width, done = len(self.columns) + 1, 0
        words: list[str] = []
        with contextlib.closing(read_lines(self.path, self._encoding, self._plot.start)) as chunks:
            for chunk in chunks:
                text, *next_plot = re.split(
                    r"(?m)^[A-Z][\w .]+:", "\n".join(chunk.lines), maxsplit=1
                )
                if chunk.unfinished and done + 1 < self._plot.points:
                    return
                words += text.split()
                whole = len(words) // width * width
                table = np.array(words[:whole], np.float64).reshape(-1, width)
                if (table[:, 0] != np.arange(done, done + len(table))).any():
                    raise self.error(f"its points do not count up after number {done}")
                words, done = words[whole:], done + len(table)
                if len(table):
                    yield table[:, 1:]
                if next_plot:
                    return


def _parsed(header: str, start: int) -> _Plot:
    before, _, listed = header.partition("\nVariables:")
    pairs = (line.partition(":") for line in before.splitlines())
    keys = {key.strip().lower(): value.strip() for key, _, value in pairs}
    variables = re.findall(r"(?m)^\s*\d+[ \t]+(\S+)[ \t]+(\S+)", listed)
    if not 0 < len(variables) == int(keys["no. variables"]):
        raise ValueError("its list of variables is damaged")
    return _Plot(keys, variables, header.rstrip().endswith("Binary:"), start)
