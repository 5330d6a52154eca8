"""What each make of instrument says in the lines above its numbers."""

import math
import re
from collections.abc import Sequence

from orchestrator.plants.recordings.readers.dates import clock_time_s
from orchestrator.plants.recordings.readers.source import Source, Timebase
from orchestrator.plants.recordings.readers.text.cells import parse_number
from orchestrator.plants.recordings.readers.text.layout import Layout
from orchestrator.plants.recordings.readers.units import is_time_unit, parse_unit

_CHANNEL_CLOCKS = (("Delta_X", "X0"), ("HResolution", "HOffset"))  # LVM, Yokogawa
_SEGMENT_KEYS = ("Samples", "X0", "Delta_X")
_UNIT_REMARK = re.compile(r"(?i)([^.]{0,60}?(?<![a-z])units?)\b\W*(.*)")
_RIGOL_CLOCK = re.compile(r"(t0|tInc)\s*=", re.IGNORECASE)
_QUANTITY = (
    r"(?: ?[(\[](?P<before>[^\s)\]]+)[)\]])?[\t:= ]+(?:\w+:)?"
    r"(?P<number>[+-]?[\d.,]*\d(?:e[+-]?\d+)?) *(?P<after>[^\s,;\d]*)"
)
"""After a key: a number, with its unit before it in brackets or after it."""
_STEP = re.compile(rf"(?im)\b(?:tInc|Tinterval|Sampl(?:e|ing) ?(?:Interval|Period)){_QUANTITY}")
_START = re.compile(rf"(?im)\b(?:t0|Tstart){_QUANTITY}")
_RATE = re.compile(rf"(?im)\bSampl(?:e|ing) ?(?:Rate|Frequency){_QUANTITY}")
_RATE_UNIT = re.compile(r"([kKMG]?)(?:Hz|Sa?/s|[sS][pP][sS]|)")
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class InstrumentHeader:
    """The names, units and clocks in a text file's first lines."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout = source, layout

    def names(self) -> list[str]:
        """One for each column. Rigol puts its clock among them, over no column."""
        layout, width = self._layout, self._layout.numeric[-1] + 1
        names = list(layout.names)
        for k, name in enumerate(names[width:], width):
            if _RIGOL_CLOCK.match(name) or (name.casefold() == "start" and self.sequence()):
                del names[k:]
                break
        while names and not names[-1]:
            names.pop()
        return names + [""] * (width - len(names))

    def units(self) -> list[str]:
        layout = self._layout
        if row := layout.keyed("Y_Unit_Label") or layout.keyed("VUnit"):
            return ["", *row[1:]]
        if not (row := layout.keyed("Vertical Units")):
            return layout.units
        if (layout.units and is_time_unit(layout.units[0])) or any(":" in cell for cell in row):
            # Siglent's keyed units are those of its screen, such as us; the numbers are in s and V.
            screen = ["", *(cell.rpartition(":")[2][-1:] for cell in row[1:])]
            stated = layout.units + [""] * len(screen)
            return [a if a and parse_unit(a) else b for a, b in zip(stated, screen, strict=False)]
        across = "".join(layout.keyed("Horizontal Units")[1:2])  # Tektronix
        return ["s" if is_time_unit(across) else across, *row[1:]]

    def remarks_on_units(self) -> dict[str, str]:
        """Lines such as `Voltage unit: kV`."""
        lines = (" ".join(row) for row in self._layout.preamble if row != self._layout.names)
        return {match[1]: match[2] for line in lines if (match := _UNIT_REMARK.match(line))}

    def sequence(self) -> tuple[float, float] | None:
        """The start and the step, where an older Rigol's first column counts the rows."""
        places = {name.casefold(): k for k, name in enumerate(self._layout.names)}
        if {"start", "increment"} <= places.keys() and (row := self._layout.keyed("Sequence")):
            start_s, step_s = (
                self._layout.number(self._source, row, places[k]) for k in ("start", "increment")
            )
            return start_s, step_s
        return None

    def common_timebase(self) -> Timebase | None:
        """A step or a rate that is stated once, for a file without times."""
        layout = self._layout
        if any(layout.keyed(step) for step, _ in _CHANNEL_CLOCKS):
            return None
        text = "\n".join("\t".join(row) for row in layout.preamble)
        step_s = self._seconds(_STEP.search(text))
        rate = _RATE.search(text)
        if not step_s and rate and (unit := _RATE_UNIT.fullmatch(_unit_of(rate))):
            rate_hz = (parse_number(rate["number"], layout.decimal) or 0) * _RATE_PREFIXES[unit[1]]
            step_s = 1 / rate_hz if rate_hz else None
        if not step_s:
            return None
        return Timebase(step_s=step_s, start_s=self._seconds(_START.search(text)) or 0.0)

    def channel_timebases(self) -> dict[int, Timebase]:
        """By position, where each channel has a step and a start of its own."""
        layout = self._layout
        keys = next((keys for keys in _CHANNEL_CLOCKS if layout.keyed(keys[0])), None)
        if keys is None:
            return {}
        steps, starts = map(layout.keyed, keys)
        times = [k for k in layout.numeric if k == 0 or layout.names[k : k + 1] == ["X_Value"]]
        channels = [k for k in layout.numeric if k not in times]
        if times and not all(k < len(steps) and steps[k] for k in channels):
            return {}
        clocks = {
            k: (
                layout.number(self._source, steps, k),
                layout.number(self._source, starts, k) if starts else 0.0,
            )
            for k in channels
        }
        # An LVM file counts X0 from each channel's own time of day, unless X0 tells them apart.
        same_start = layout.is_lvm and len({start_s for _, start_s in clocks.values()}) == 1
        later_s = self._later_s(channels) if same_start else dict.fromkeys(channels, 0.0)
        found = {}
        for k, (step_s, start_s) in clocks.items():
            if len(times) > 1 or (times and clocks[k] == clocks[channels[0]] and not later_s[k]):
                found[k] = Timebase(start_s=later_s[k])  # the column of times serves it
                if k - 1 in times:
                    found[k - 1] = found[k]
            else:
                found[k] = Timebase(step_s=step_s, start_s=start_s + later_s[k])
        return found

    def padded_columns(self) -> set[int]:
        """Where an LVM file's channels differ in length, empty cells fill the shorter ones."""
        layout = self._layout
        row = layout.keyed("Samples") if layout.is_lvm else []
        counts = {k: int(row[k]) for k in layout.numeric if k < len(row) and row[k].isdigit()}
        return {k for k, count in counts.items() if count < max(counts.values())}

    def _later_s(self, channels: list[int]) -> dict[int, float]:
        """How long after the first channel each one starts."""
        rows = [row for row in self._layout.preamble if row[0] == "Time"]
        cells = rows[-1] if rows else []
        times_s = {k: clock_time_s(cells[k]) if k < len(cells) else None for k in channels}
        if None in times_s.values():
            return dict.fromkeys(channels, 0.0)
        first_s = times_s[channels[0]] or 0.0
        return {k: round((time_s or 0.0) - first_s, 9) for k, time_s in times_s.items()}

    def _seconds(self, match: re.Match[str] | None) -> float | None:
        if match is None or ((unit := _unit_of(match)) and not is_time_unit(unit)):
            return None
        value = parse_number(match["number"], self._layout.decimal)
        return value and value * (parse_unit(unit) or ("", 1))[1]


class LvmSegments:
    """Follows an LVM file's later headers, each of which says when its channels start."""

    def __init__(self, source: Source, layout: Layout, positions: Sequence[int]) -> None:
        self._source, self._decimal = source, layout.decimal
        self._positions = [k for k in positions if source.columns[k].timebase.step_s]
        self._earlier = {key: layout.keyed(key) for key in _SEGMENT_KEYS}
        self._own: dict[str, list[str]] = {}

    def take(self, number: int, cells: list[str]) -> None:
        """One line of a header. Refuses a segment that does not go on where the last one ended."""
        self._source.warn("it has several segments, which are read as one")
        self._own[cells[0]] = cells
        if cells[0] != "X_Value" or self._source.settings.rate_hz:
            return
        for k in self._positions:
            count, start_s, step_s = (self._at(self._earlier, key, k) for key in _SEGMENT_KEYS)
            _, own_start_s, own_step_s = (self._at(self._own, key, k) for key in _SEGMENT_KEYS)
            # Delta_X may have only three digits, and X0 may count from each segment's own time.
            late = abs((own_start_s - start_s) / step_s - count) > 0.5 + count / 200
            if (late and own_start_s != start_s) or abs(own_step_s / step_s - 1) > 1e-3:
                raise self._source.error(
                    f"the segment below line {number} has a step of {own_step_s:g} s from "
                    f"{own_start_s:g} s, but the one before has {step_s:g} s up to "
                    f"{start_s + count * step_s:g} s; split the file, or set recording.rate_hz to "
                    "take the rows as they come"
                )
        self._earlier, self._own = self._own, {}

    def _at(self, header: dict[str, list[str]], key: str, position: int) -> float:
        cell = "".join(header.get(key, [])[position : position + 1])
        value = parse_number(cell, self._decimal)
        return math.nan if value is None or (key == "Delta_X" and not value) else value


def _unit_of(quantity: re.Match[str]) -> str:
    return quantity["after"] or quantity["before"] or ""
