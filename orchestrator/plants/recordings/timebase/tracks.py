"""The used columns of a recording, in groups that share their rows and times."""

import asyncio
import contextlib
import math
from collections.abc import Iterable, Iterator

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.columns import MappedColumns, family_of
from orchestrator.plants.recordings.opening import Shift
from orchestrator.plants.recordings.readers.source import Source, Timebase
from orchestrator.plants.recordings.readers.time_columns import find_time, seconds_per_unit
from orchestrator.plants.recordings.timebase.resampling import HELD_SIGNALS, Spacing
from orchestrator.plants.recordings.timebase.timing import TimeAxis, survey_times
from orchestrator.results.wording import some_of
from orchestrator.scenario.model import Scenario
from plant_models.signals import SOURCE_SIGNALS

_DUTY_TOLERANCE = 0.01

Rows = tuple[Table, Table]
"""Times in seconds, and a row of values for each."""


def find_tracks(columns: MappedColumns, scenario: Scenario) -> list["Track"]:
    """Read the files through once. The first track has the first arm's voltage."""
    groups: dict[tuple[Source, Timebase | None], list[int]] = {}
    for place, used in enumerate(columns.used):
        timebase = None if scenario.recording.pair_by_row else used.column.timebase
        groups.setdefault((used.source, timebase), []).append(place)
    return [Track(columns, places, scenario, len(groups)) for places in groups.values()]


class Track:
    """Columns of one file on one clock, in volts, amperes and the file's own seconds."""

    def __init__(
        self, columns: MappedColumns, places: list[int], scenario: Scenario, tracks: int
    ) -> None:
        self._columns, self._scenario = columns, scenario
        self.places = places
        """Where its columns stand in a table of the channel map."""
        self.source = columns.used[places[0]].source
        self.names = {name: places.index(k) for name, k in columns.map.names.items() if k in places}
        self.families = {family_of(name) for name in self.names}
        self.has_gates = bool(self.families & {"gates", "levels"})
        self.title = some_of([columns.used[k].column.name for k in places], 3)
        self._leads, self._alone = 0 in places, tracks == 1
        self._timebase = columns.used[places[0]].column.timebase
        self._time = self._find_time()
        self.timeless = self._time is None and self._timebase.step_s is None
        # A rate in the scenario is meant for the sampled voltages, not for a list of transitions.
        self._rate_hz = scenario.recording.rate_hz if self._leads or self.timeless else None
        self._filled = np.zeros(len(places), bool)
        self._rows = self._filled_rows = self._changed_rows = 0
        self._last_row_changes = True
        self._off_grid = 0.0
        self.axis = self._survey()
        self._check_filled()
        self.is_list_of_changes = self._looks_like_changes()
        """Whether it has a row only where a value changes, as a logic analyser's export has."""

    @property
    def is_on_samples(self) -> bool:
        """Whether its rows are whole sample periods apart, and so show nothing in between."""
        if self.axis.kind == "even":
            return self.axis.step_s * self._scenario.sample_hz > 0.999
        return self._off_grid < 0.02

    @property
    def end_s(self) -> float:
        """Up to when its values are known.

        A list of changes may not say when it ends. It is then trusted for twice its longest step.
        """
        open_ended = self.is_list_of_changes and self._last_row_changes
        return self.axis.start_s + self.axis.span_s + (2 * self.axis.longest_s if open_ended else 0)

    def spacing(self, shift: Shift) -> Spacing:
        """That of its rows, in seconds."""
        axis, max_step_s = self.axis, self._scenario.recording.max_step_s or 0
        ulp_s = 4 * math.ulp(np.abs(shift(np.array([axis.start_s, self.end_s]))).max())
        if self.is_list_of_changes:
            return Spacing("transitions", math.inf, ulp_s + 1e-10)
        if axis.kind == "variable":
            return Spacing("solver", max(max_step_s, 2 / self._scenario.sample_hz), ulp_s + 1e-10)
        jitter_s = 1e-3 * axis.step_s + min(axis.blur_s, 0.1 * axis.step_s)
        return Spacing("sampled", max(max_step_s, 1.5 * axis.step_s), ulp_s + jitter_s)

    def implied_offset_s(self, lead: "Track") -> float:
        """Rows without any time start with the lead's, before their file's offset is added."""
        return lead.axis.start_s - self.axis.start_s if self.timeless and not lead.timeless else 0.0

    def rows(self, shift: Shift) -> Iterator[Rows]:
        """Even rows get times that are free of the file's rounding."""
        axis, done = self.axis, 0
        for times, values in self._read():
            count = min(len(times), axis.rows - done)  # a file that is still being written grows
            if count <= 0:
                break
            if axis.kind == "even":
                times = axis.start_s + np.arange(done, done + count) * axis.step_s
            done += count
            yield shift(times[:count]), values[:count]

    def widened(self, values: Table) -> Table:
        """As a table of the channel map, in which the other tracks' values are lost."""
        if self._alone:
            return values
        table = np.full((len(values), len(self._columns.used)), np.nan)
        table[:, self.places] = values
        return table

    def _find_time(self) -> tuple[int, float, float] | None:
        """Its column's position, and the factor and the offset that give seconds."""
        source, columns, settings = self.source, self._columns, self._scenario.recording
        mine = [each for each in columns.used if each.source is source]
        if columns.time and (named := columns.time[0]).source is source:
            timebase, channel = named.column.timebase, columns.time[1]
            unclaimed = all(each.column.timebase != timebase for each in mine)
            if timebase == self._timebase or (
                unclaimed and mine[0].column.timebase == self._timebase
            ):
                factor = channel.scale if channel.has_scale else self._unit_s(named.position)
                return named.position, channel.sign * factor, channel.sign * channel.offset
        position = find_time(source, self._timebase, [each.position for each in mine])
        if position is not None:
            return position, self._unit_s(position), self._timebase.start_s
        if "counter" not in self.names or self._timebase.step_s or settings.rate_hz:
            return None
        source.warn("it has no time, so its counter is taken to count at sample_hz")
        counter = columns.used[self.places[self.names["counter"]]]
        return counter.position, 1 / self._scenario.sample_hz, 0.0

    def _unit_s(self, position: int) -> float:
        column = self.source.columns[position]
        further_file = self.source is not self._columns.used[0].source
        unit = None if further_file and column.unit else self._scenario.recording.time_unit
        factor = seconds_per_unit(self.source, position, unit)
        if factor != 1 and unit is None:
            self.source.warn(f"{column.name} is multiplied by {factor:g}, from {column.unit}")
        return factor

    def _read(self) -> Iterator[Rows]:
        """Rows without a time are left out, unless the times are not needed."""
        positions = [self._columns.used[k].position for k in self.places]
        factors = [self._columns.factors[k] for k in self.places]
        time, factor, offset_s = self._time or (positions[0], 0.0, 0.0)
        with contextlib.closing(self.source.tables([time, *positions])) as tables:
            for table in tables:
                table = table * [factor, *factors]
                if self._time and not self._rate_hz and (untimed := np.isnan(table[:, 0])).any():
                    if not np.isnan(table[untimed]).all():
                        self.source.warn("rows without a time are left out")
                    table = table[~untimed]
                if len(table):
                    yield table[:, 0] + offset_s, table[:, 1:]

    def _checked_times(self) -> Iterator[Table]:
        """Refuse whatever would stop a run half-way, and note how the rows differ."""
        last, first_s = np.empty((0, len(self.places))), None
        for times, values in until_cancelled(self._read()):
            self._check_ranges(values)
            known = ~np.isnan(values)
            self._filled |= known.any(axis=0)
            if len(filled_rows := np.flatnonzero(known.any(axis=1))):
                self._filled_rows = self._rows + int(filled_rows[-1]) + 1
            self._rows += len(values)
            if not self._alone:
                changes = (np.diff(values, axis=0, prepend=last) != 0).any(axis=1)
                self._changed_rows += int(changes.sum())
                self._last_row_changes, last = bool(changes[-1:].all()), values[-1:]
                first_s = times[0] if first_s is None else first_s
                samples = (times - first_s) * self._scenario.sample_hz
                self._off_grid = max(self._off_grid, np.abs(samples - np.rint(samples)).max())
            yield times

    def _check_ranges(self, values: Table) -> None:
        block = self._columns.map.block(0, self.widened(values))
        duty, reference = block.duty, block.reference
        least = 0 if block.levels is None else -1  # a full bridge also inserts in reverse
        if duty is not None and (wrong := abs(duty - duty.clip(least, 1)) > _DUTY_TOLERANCE).any():
            raise self.source.error(
                f"a duty is {duty[wrong][0]:g}, not between {least} and 1; give its unit as %, "
                "or a scale in [channels]"
            )
        if reference is not None and (abs(reference - reference.clip(least, 1)) > 0.5).any():
            self.source.warn(
                f"a reference is far outside {least} to 1, though it should be the inserted share "
                "of its arm; see its scale in [channels]"
            )

    def _check_filled(self) -> None:
        for name, place in self.names.items():
            if not self._filled[place] and family_of(name) in SOURCE_SIGNALS:
                raise self.source.error(f"it has no values for {name}")

    def _survey(self) -> TimeAxis:
        source, sample_hz, rate_hz = self.source, self._scenario.sample_hz, self._rate_hz
        if self._time and not rate_hz:
            return survey_times(source, self._checked_times(), sample_hz)
        first_s = last_s = math.nan
        for number, times in enumerate(self._checked_times()):
            first_s, last_s = first_s if number else float(times[0]), float(times[-1])
        # Beside longer channels, empty cells follow the last row.
        rows = self._rows if self._alone else self._filled_rows or self._rows
        start_s, own_step_s = self._timebase.start_s, self._timebase.step_s
        if self._time:
            start_s = float(np.nan_to_num(first_s))
            own_step_s = (last_s - first_s) / (self._rows - 1) if last_s > first_s else None
        if rate_hz and own_step_s and abs(own_step_s * rate_hz - 1) > 1e-3:
            source.warn(f"it gives {1 / own_step_s:.7g} Hz, but recording.rate_hz overrides that")
            start_s = 0.0
        if not (rate_hz or own_step_s):
            which = "" if self._alone else f" for {self.title}"
            source.warn(
                f"it has no time{which}, so its rate is taken to be sample_hz, {sample_hz:.7g} "
                "Hz; set recording.rate_hz or channels.time to say so"
            )
        step_s = 1 / rate_hz if rate_hz else own_step_s or 1 / sample_hz
        return TimeAxis.even(rows, step_s if self.timeless else start_s, step_s)

    def _looks_like_changes(self) -> bool:
        """Not a sampled record with rows missing, which has mostly even steps or equal rows."""
        axis = self.axis
        if self._leads or not self.families <= HELD_SIGNALS - {"duty"} or axis.kind == "even":
            return False
        return axis.kind == "variable" or (
            axis.long_steps > axis.rows / 10 and self._changed_rows > axis.rows / 4
        )


def until_cancelled(chunks: Iterable[Rows]) -> Iterator[Rows]:
    """Under asyncio, Ctrl-C only marks the task as cancelled, and the first pass never awaits."""
    task = None
    with contextlib.suppress(RuntimeError):  # there is no event loop
        task = asyncio.current_task()
    earlier = task.cancelling() if task else 0
    for chunk in chunks:
        if task and task.cancelling() > earlier:
            raise asyncio.CancelledError
        yield chunk
