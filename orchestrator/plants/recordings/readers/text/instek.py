"""CSV files of GW Instek's oscilloscopes, in their Detail and Fast modes."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from orchestrator.plants.recordings.readers.source import Column, Source, Tables, Timebase
from orchestrator.plants.recordings.readers.text.layout import find_layout
from orchestrator.plants.recordings.readers.text.lines import read_lines
from orchestrator.plants.recordings.readers.text.rows import RowReader

_COUNTS_A_DIVISION = 25


def is_instek(path: Path) -> bool:
    with contextlib.closing(read_lines(path, "latin-1")) as chunks:
        head = "\n".join(next(chunks).lines[:200]).replace("\0", "")
    return all(re.search(rf"(?m)^\W*{key}", head) for key in ("Source", "Waveform Data"))


class InstekSource(Source):
    """A channel has two cells in each line: a key and its value, and then a time and a value.

    Fast mode has the converter's counts in the first of the two, and no times.
    """

    format = "GW Instek CSV"

    def open(self, stack: contextlib.ExitStack) -> None:
        no_names = self.settings.model_copy(update={"header_line": 0})
        self._layout = layout = find_layout(self.path, no_names)
        if not layout.keyed("Waveform Data"):
            raise self.error("it has no rows of numbers below its line Waveform Data")
        self.columns = [Column.titled(f"column {k + 1}") for k in range(layout.numeric[-1] + 1)]
        self._factors = [1.0] * len(self.columns)
        for first in (k for k in layout.numeric if k % 2 == 0):
            name, unit, label = (
                "".join(layout.keyed(key)[first + 1 : first + 2])
                for key in ("Source", "Vertical Units", "Label")
            )
            channel = replace(Column.titled(name, unit), aliases=(label,) if label else ())
            if first + 1 in layout.numeric:
                self.columns[first : first + 2] = Column.titled("time", "s"), channel
                continue
            scale, step_s = (
                layout.number(self, layout.keyed(key) or [key], first + 1)
                for key in ("Vertical Scale", "Sampling Period")
            )
            self.columns[first] = replace(channel, timebase=Timebase(step_s=step_s))
            if not re.fullmatch(r"D\d+", name):  # a logic line is 0 or 1
                self._factors[first] = scale / _COUNTS_A_DIVISION
                self.warn(f"{name} is in counts, which are multiplied by {self._factors[first]:g}")

    def numeric(self) -> list[int]:
        return self._layout.numeric

    def read(self, positions: Sequence[int]) -> Tables:
        lines = read_lines(self.path, self.settings.encoding)
        for table in RowReader(self, self._layout, positions).tables(lines):
            yield table * [self._factors[k] for k in positions]
