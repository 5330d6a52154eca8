"""PSCAD's output: NAME.inf names the channels, and each NAME_01.out holds the time and ten."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from orchestrator.plants.recordings.readers.source import Column, Source, Tables, sibling
from orchestrator.plants.recordings.readers.text.cells import kind_of, split_cells
from orchestrator.plants.recordings.readers.text.layout import Layout
from orchestrator.plants.recordings.readers.text.lines import decode, note_code_page, read_lines
from orchestrator.plants.recordings.readers.text.rows import RowReader

_CHANNELS_A_FILE = 10
_MAX_INF_BYTES = 2**23
_TIME = Column.titled("time", "s")


def names_of(path: Path) -> Path | None:
    """The .inf that names this file's channels, which may be the file itself."""
    if match := re.fullmatch(r"(.+?)(_\d+)?\.out", path.name, re.IGNORECASE):
        names = sibling(path, f"{match[1]}.inf") or sibling(path, f"{path.stem}.inf")
    else:
        names = path if path.suffix.lower() == ".inf" else None
    if names is not None:
        with contextlib.suppress(OSError), names.open("rb") as file:
            return names if b"PGB(" in file.read(4096) else None
    return None


class PscadSource(Source):
    """The time and all of a run's channels, whichever of its files was named."""

    format = "PSCAD output"
    usual_units = "kV and kA"

    def open(self, stack: contextlib.ExitStack) -> None:
        names = names_of(self.path) or self.path
        with names.open("rb") as file:
            text, encoding = decode(self, file.read(_MAX_INF_BYTES))
        channels = _channels(text)
        self._files: list[_OutFile] = []
        for number, first in enumerate(range(0, len(channels), _CHANNELS_A_FILE), 1):
            own, name = channels[first : first + _CHANNELS_A_FILE], f"{names.stem}_{number:02}.out"
            out = sibling(names, name) or (None if first else sibling(names, f"{names.stem}.out"))
            if out is None:
                lacking = ", ".join(each.name for each in own)
                self.warn(f"{name} is missing, and with it {lacking}")
            else:
                self._files.append(_OutFile(out, self, own))
        if not self._files:
            raise self.error(f"its samples, {names.stem}_01.out, are missing")
        # Positions are those of the file that was named, and then count on through the others.
        self._files.sort(key=lambda each: not each.path.samefile(self.path))
        self._list_columns()
        note_code_page(self, encoding)

    def leave_to_others(self, paths: Sequence[Path]) -> None:
        kept = [each for each in self._files if not any(map(each.path.samefile, paths))]
        if 0 < len(kept) < len(self._files):
            self._files = kept
            self._list_columns()

    def _list_columns(self) -> None:
        self._places = [(0, 0)]
        for index, out_file in enumerate(self._files):
            self._places += [(index, k) for k in range(1, len(out_file.columns))]
        self.columns = [self._files[index].columns[k] for index, k in self._places]

    def read(self, positions: Sequence[int]) -> Tables:
        wanted = [self._places[k] for k in positions]
        read = {index: sorted({0, *(k for i, k in wanted if i == index)}) for index, _ in wanted}
        streams = {index: self._files[index].tables(own) for index, own in read.items()}
        pending = {index: np.empty((0, len(own))) for index, own in read.items()}
        while True:
            for index, stream in streams.items():
                if not len(pending[index]):
                    pending[index] = next(stream, pending[index])
            if not (rows := min(map(len, pending.values()))):
                break
            times = np.array([table[:rows, 0] for table in pending.values()])
            if (times != times[0]).any():
                raise self.error("its .out files have different times, so they are not of one run")
            yield np.column_stack([pending[i][:rows, read[i].index(k)] for i, k in wanted])
            pending = {index: table[rows:] for index, table in pending.items()}
        if any(map(len, pending.values())):
            self.warn("its .out files differ in length; it is read to the end of the shortest")


class _OutFile(Source):
    """One .out file. Its first line is the project's description."""

    def __init__(self, path: Path, run: Source, channels: list[Column]) -> None:
        self.format, self.columns = run.format, [_TIME, *channels]
        super().__init__(path, run.settings)
        self.warnings = run.warnings

    def open(self, stack: contextlib.ExitStack) -> None:
        width = len(self.columns)
        with contextlib.closing(read_lines(self.path, "latin-1")) as chunks:
            head = [*next(chunks).lines[:2], "", ""]
        separator = "," if "," in head[1] else " "
        cells = split_cells(head[0], separator)
        titled = len(cells) != width or "text" in map(kind_of, cells)
        numeric = list(range(width))
        self._layout = Layout(separator, ".", [], [], [], 1 + titled, [], numeric, width)

    def read(self, positions: Sequence[int]) -> Tables:
        return RowReader(self, self._layout, positions).tables(read_lines(self.path, "latin-1"))


def _channels(inf: str) -> list[Column]:
    """From lines such as PGB(1) Output Desc="Varm" Group="Main" Units="kV", by their numbers."""
    found = {}
    for number, line in re.findall(r"PGB\(\s*(\d+)\)(.*)", inf):
        keys = dict(re.findall(r'(\w+)="([^"]*)"', line))
        column = Column.titled(keys.get("Desc") or f"PGB({number})", keys.get("Units", ""))
        grouped = f"{keys.get('Group', '')}/{column.name}"
        found[int(number)] = replace(column, aliases=(grouped, f"PGB({number})"))
    unnamed = (Column.titled(f"PGB({k})") for k in range(1, len(found) + 1))
    return [found.get(k, column) for k, column in enumerate(unnamed, 1)]
