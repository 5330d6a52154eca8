"""Match the columns of one or several files to our signals, by their names and units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from orchestrator.plants.channels import ChannelMap
from orchestrator.plants.recordings.readers.source import Column, Source
from orchestrator.plants.recordings.readers.units import is_our_name, parse_unit, slug, split_ending
from orchestrator.results.wording import some_of
from orchestrator.scenario.channel_keys import UNMAPPED, Channel
from orchestrator.scenario.model import Scenario
from orchestrator.signals import default_frame
from plant_models.errors import InputError
from plant_models.signals import SIGNALS


@dataclass(frozen=True)
class FileColumn:
    """A column, with the file that holds it and its position there."""

    source: Source
    position: int
    column: Column


def family_of(name: str) -> str | None:
    """The signal that one of our columns belongs to, such as `gates` for `gate_upper_1`."""
    fitting = [key for key, each in SIGNALS.items() if f"{name}_".startswith(f"{each.prefix}_")]
    return max(fitting, key=lambda key: len(SIGNALS[key].prefix), default=None)


class MappedColumns:
    """Files seen through the scenario's `[channels]`. Positions count on from file to file."""

    def __init__(self, sources: Sequence[Source], scenario: Scenario) -> None:
        self._sources, self._scenario = sources, scenario
        self.label = " + ".join(str(each.path) for each in sources)
        self._all = [
            FileColumn(source, position, with_our_unit(column))
            for source in sources
            for position, column in enumerate(source.columns)
        ]
        channels = {name: self._located(name, each) for name, each in scenario.channels.items()}
        time = channels.pop("time", None)
        try:
            self.map = ChannelMap(
                scenario.model_copy(update={"channels": channels}),
                self._names(),
                self.label,
                ["counter"],
            )
            self.time = None if time is None else (self._time_column(time), time)
            """The column that `channels.time` names."""
        except InputError as error:
            notes = [warning for source in sources for warning in source.warnings]
            notes += [f"{s.path}: not read: {some_of(s.skipped, 60)}" for s in sources if s.skipped]
            raise InputError("\n".join([str(error), *notes])) from None
        self.used = [self._all[k] for k in self.map.positions]
        """What each place of the map's tables is read from."""
        self.factors = [1.0] * len(self.used)
        for name, place in self.map.names.items():
            if (factor := self._factor(name, self.used[place])) != 1:
                self.factors[place] = factor
        for source in sources:
            self._say_factors(source)

    def _located(self, name: str, channel: Channel) -> Channel:
        """With its source as a position among all columns, if there is just one that fits."""
        if (channel.file or 0) > len(self._sources):
            raise InputError(
                f"channels.{name}.file is {channel.file}, but the plant is {self.label}"
            )
        file = self._sources[channel.file - 1] if channel.file else None
        among = [k for k, each in enumerate(self._all) if file in (None, each.source)]
        if isinstance(channel.source, int):
            found = among[channel.source - 1 : channel.source]
        else:
            found = self._named(channel.source, among)
        if name == "time":  # scopes repeat the time beside each channel
            found = found[:1]
        if len(found) > 1:
            several_files = len({self._all[k].source for k in found}) > 1
            names = some_of([self._all[k].column.name for k in found], 4)
            raise InputError(
                f"{self.label} has {len(found)} columns named {channel.source!r} ({names}); give "
                f"channels.{name} "
                + (
                    "a file, such as file = 2"
                    if several_files
                    else f"as a position, such as {found[0] + 1}"
                )
            )
        if not found and file:
            names = some_of([each.name for each in file.columns], 60)
            raise file.error(f"channels.{name} asks for {channel.source!r}, but it has: {names}")
        return channel.model_copy(update={"source": found[0] + 1}) if found else channel

    def _named(self, name: str, among: list[int]) -> list[int]:
        """The columns that fit best: by their whole name, and then by a shorter or another one."""
        asked, columns = name.strip().casefold(), {k: self._all[k].column for k in among}
        found = [k for k, each in columns.items() if each.name.casefold() == asked]
        return self._preferred(
            [k for k in found if columns[k].name == name]
            or found
            or [
                k
                for k, each in columns.items()
                if asked in map(str.casefold, (each.bare, *each.aliases))
            ]
        )

    def _preferred(self, found: list[int]) -> list[int]:
        """Where one file has a name at several rates or lengths, take that of its first channel."""
        if len(found) < 2 or len({self._all[k].source for k in found}) > 1:
            return found
        source = self._all[found[0]].source
        first = source.columns[source.numeric()[0]].timebase
        chosen = [k for k in found if self._all[k].column.timebase == first]
        others = [self._all[k].column.name for k in found if k not in chosen]
        if len(chosen) != 1 or self._all[chosen[0]].column.name in others:
            return found
        source.warn(f"{self._all[chosen[0]].column.name} is used, and not {some_of(others)}")
        return chosen

    def _time_column(self, channel: Channel) -> FileColumn:
        if isinstance(channel.source, str) or channel.source > len(self._all):
            names = some_of([each.column.name for each in self._all], 60)
            raise InputError(
                f"{self.label}: {channel.source} is missing, which channels.time asks for. "
                f"It has: {names}"
            )
        return self._all[channel.source - 1]

    def _names(self) -> list[str]:
        """Each column under our name for it, if it has one, and else under its own."""
        scenario, source = self._scenario, self._sources[0]
        frame = default_frame(scenario.converter, scenario.voltage_groups)
        if not (source.labelled or scenario.channels) and len(frame) == len(self._all):
            source.warn("its columns have no names, and are taken in the order of a rig's frame")
            source.columns[0] = replace(source.columns[0], bare="time")
            return ["column 1", *frame[1:]]
        ours: dict[str, list[int]] = {}
        for k, each in enumerate(self._all):
            column = each.column
            spellings = map(slug, (column.name, column.bare, *column.aliases))
            if name := next(filter(is_our_name, spellings), None):
                ours.setdefault(name, []).append(k)
        names = [each.column.name for each in self._all]
        for name, found in ours.items():
            for k in found if name in scenario.channels else self._preferred(found):
                names[k] = name
        return names

    def _factor(self, name: str, used: FileColumn) -> float:
        """What turns the column's unit into ours, unless `[channels]` gives a scale instead."""
        source, column, family = used.source, used.column, family_of(name)
        channel = self._scenario.channels.get(name, UNMAPPED)
        base, factor = parse_unit(column.unit) or (None, 1.0)
        stated, key = f"{column.name} is in {column.unit}", f"channels.{name}.scale"
        threshold_v = abs((channel.threshold or 0) * factor)
        if factor != 1 and not channel.has_scale and threshold_v and not 0.1 <= threshold_v <= 100:
            source.warn(f"{stated}; channels.{name}.threshold applies to its numbers as they are")
        if family in (None, "gates", "levels"):
            return 1.0
        unit = SIGNALS[family].unit
        if channel.has_scale:
            if factor not in (1, abs(channel.scale)):
                source.warn(f"{stated}; {key} applies to its numbers as they are")
            return 1.0
        if column.unit == "MV":
            raise source.error(f"{stated}, which may be milli or mega; set {key}")
        if base is None and name not in self._scenario.channels:
            raise source.error(
                f"{column.name}: the unit {column.unit!r} is unknown; map it as channels.{name}, "
                "with a scale if it needs one"
            )
        if base != unit and (base, factor) != ("", 1):
            source.warn(f"{stated}, but is taken as it is for {name}; see {key}")
            return 1.0
        if unit and not column.unit:
            ending = split_ending(column.name)[1]
            if parse_unit(ending) in ((unit, 1e3), (unit, 1e-3)):
                source.warn(
                    f"{column.name} is taken to be in {unit}; if it is in {ending}, set {key}"
                )
            elif source.usual_units:
                source.warn(
                    f"{column.name} has no unit and is taken to be in {unit}, though "
                    f"{source.format} is usually in {source.usual_units}; see {key}"
                )
        return factor

    def _say_factors(self, source: Source) -> None:
        """Every factor that a unit of this file brings with it."""
        columns: dict[str, list[str]] = {}
        for used, factor in zip(self.used, self.factors, strict=True):
            if used.source is source and factor != 1:
                text = f"multiplied by {factor:g}, from {used.column.unit}"
                columns.setdefault(text, []).append(used.column.name)
        for text, names in columns.items():
            source.warn(f"{some_of(names)} {'is' if len(names) == 1 else 'are'} {text}")


def with_our_unit(column: Column) -> Column:
    """After one of our own names, as in `v_arm_upper_kv`, a last word can only be a unit."""
    if is_our_name(column.bare):  # as `i_out_a`, whose last word is its phase
        return column
    stem, ending = split_ending(column.bare)
    if not (ending and parse_unit(ending) and is_our_name(stem)):
        return column
    return replace(column, bare=stem, unit=column.unit or ("" if ending in "aA" else ending))
