"""Match a file's columns to our signals: its time, its names and its units."""

import contextlib
import re
from collections.abc import Collection, Iterator

import numpy as np

from orchestrator.plants.channels import ChannelMap, Table
from orchestrator.recordings.source import Source
from orchestrator.recordings.units import is_time_name, parse_unit, slug
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.sections import Channel
from orchestrator.signals import SIGNALS, Block, default_frame
from plant_models.errors import InputError

_OURS = re.compile(
    f"({'|'.join(each.prefix for each in SIGNALS.values())})(_[abc])?(_upper|_lower)?(_\\d+)?"
)
_DUTY_TOLERANCE = 0.01


def find_time(source: Source, taken: Collection[int] = ()) -> int | None:
    """The position of the time column, which is none of those `taken`."""
    free = [k for k in source.numeric() if k not in taken]
    for position in free:
        if is_time_name(source.columns[position].bare):
            return position
    if source.step_s is not None or not free or free[0] != source.numeric()[0]:
        return None
    column = source.columns[free[0]]
    if (parse_unit(column.unit) or ("",))[0] == "s":
        return free[0]
    if parse_unit(column.unit) != ("", 1):  # such as a spectrum's hertz
        return None
    with contextlib.closing(source.tables(free[:1])) as tables:
        values = next(tables, np.empty((0, 1)))[:, 0]
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2 or (steps < 0).any() or np.median(steps) == 1 or (steps > 0).mean() < 0.4:
        return None  # not rising, or a count of rows
    source.warn(f"{column.name} rises, so it is taken as the time")
    return free[0]


def seconds_per_unit(source: Source, position: int, stated: str | None = None) -> float:
    column = source.columns[position]
    base, factor = parse_unit(stated or column.unit) or ("", 0.0)
    if base != "s" and factor != 1:
        source.warn(f"{column.name} is in {column.unit!r}, which is taken as seconds")
    return factor if base == "s" else 1.0


class MappedColumns:
    """A source seen through the scenario's `[channels]`, in volts, amperes and seconds."""

    def __init__(self, source: Source, scenario: Scenario) -> None:
        self._source, self._scenario = source, scenario
        names, channels = self._names(), dict(scenario.channels)
        self._map = self._mapped(names, channels)
        if "time" not in self._map.names and (time := self._time_channel()):
            self._map = self._mapped(names, channels | {"time": time})
        self.arms, self.warnings = self._map.arms, self._map.warnings
        self.has_time = "time" in self._map.names
        self._factors = np.ones(len(self._map.positions))
        for name, place in self._map.names.items():
            self._factors[place] *= self._factor(name, self._map.positions[place])

    def tables(self) -> Iterator[Table]:
        """Rows without a time are left out, unless the times are not needed."""
        timed = self.has_time and self._scenario.recording.rate_hz is None
        for table in self._source.tables(self._map.positions):
            with np.errstate(over="ignore", invalid="ignore"):
                table = table * self._factors
            table[np.abs(table) > 1e37] = np.nan  # instruments write 9.9E+37 for "out of range"
            if timed and (untimed := np.isnan(self.times(table))).any():
                self._source.warn("rows without a time are left out")
                table = table[~untimed]
            if len(table):
                yield table

    def checked_tables(self) -> Iterator[Table]:
        """The same, refusing whatever would stop a run half-way or leave it without a signal."""
        filled = np.zeros(len(self._factors), bool)
        for table in self.tables():
            duty = self.block(0, table).duty
            if duty is not None and (wrong := np.abs(duty - 0.5) > 0.5 + _DUTY_TOLERANCE).any():
                raise self._source.error(
                    f"a duty is {duty[wrong][0]:g}, not between 0 and 1; give its unit as %, "
                    "or a scale in [channels]"
                )
            filled |= ~np.isnan(table).all(axis=0)
            yield table
        for name, place in self._map.names.items():
            if not filled[place] and name.startswith(("v_arm", "i_arm", "gate")):
                raise self._source.error(f"it has no values for {name}")

    def block(self, first: int, table: Table) -> Block:
        return self._map.block(first, table)

    def times(self, table: Table) -> Table:
        times = self._map.column("time", table)
        return np.zeros(len(table)) if times is None else times

    def _time_channel(self) -> Channel | None:
        """The time under another name, or else a counter of samples."""
        source, scenario = self._source, self._scenario
        if (position := find_time(source, self._map.positions)) is not None:
            return Channel(source=position + 1)
        if "counter" not in self._map.names or source.step_s or scenario.recording.rate_hz:
            return None
        source.warn("it has no time, so its counter is taken to count at sample_hz")
        position = self._map.positions[self._map.names["counter"]]
        return Channel(source=position + 1, scale=1 / scenario.sample_hz)

    def _mapped(self, names: list[str], channels: dict[str, Channel]) -> ChannelMap:
        scenario = self._scenario.model_copy(update={"channels": channels})
        try:
            return ChannelMap(scenario, names, str(self._source.path))
        except InputError as error:
            raise InputError("\n".join([str(error), *self._source.warnings])) from None

    def _names(self) -> list[str]:
        """Each column under whichever of its names `[channels]` or we would ask for."""
        source, scenario = self._source, self._scenario
        asked = {str(each.source).strip().casefold() for each in scenario.channels.values()}
        if not source.labelled and not scenario.channels and (frame := self._frame_names()):
            source.warn("its columns have no names, and are taken in the order of a rig's frame")
            return frame
        names = []
        for column in source.columns:
            if column.name.casefold() in asked:
                names.append(column.name)
            elif column.bare.casefold() in asked:
                names.append(column.bare)
            else:
                ours = (n for n in map(slug, (column.name, column.bare)) if _OURS.fullmatch(n))
                names.append(next(ours, column.name))
        # Scopes repeat the time beside each channel; a time that is text serves no purpose
        # once the rate is given.
        times = [k for k, name in enumerate(names) if name.casefold() == "time"]
        if times and (times[0] in source.numeric() or scenario.recording.rate_hz is None):
            del times[0]
        for position in times:
            names[position] += f" ({position + 1})"
        return names

    def _frame_names(self) -> list[str]:
        names = default_frame(self._scenario.converter)
        return names if len(names) == len(self._source.columns) else []

    def _factor(self, name: str, position: int) -> float:
        """What turns the column's unit into ours, unless `[channels]` gives a scale instead."""
        source, column = self._source, self._source.columns[position]
        scale = self._scenario.channels[name].scale if name in self._scenario.channels else 1
        if name == "time":
            unit = self._scenario.recording.time_unit
            return seconds_per_unit(source, position, unit) if scale == 1 else 1.0
        signal = next((each for each in SIGNALS.values() if name.startswith(each.prefix)), None)
        if signal is None or signal.prefix == "gate":
            return 1.0
        base, factor = parse_unit(column.unit) or (None, 1.0)
        stated = f"{column.name} is in {column.unit}"
        if scale != 1:
            if factor not in (1, abs(scale)):
                source.warn(f"{stated}; channels.{name}.scale applies to its numbers as they are")
            return 1.0
        if column.unit == "MV":
            raise source.error(f"{stated}, which may be milli or mega; set channels.{name}.scale")
        if base is None and name not in self._scenario.channels:
            raise source.error(
                f"{column.name}: the unit {column.unit!r} is unknown; map it as channels.{name}, "
                "with a scale if it needs one"
            )
        if base != signal.unit and (base, factor) != ("", 1):
            source.warn(f"{stated}, but is taken as it is for {name}; see channels.{name}.scale")
            return 1.0
        return factor
