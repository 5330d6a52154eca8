"""Bring tracks with clocks of their own onto the rows of the first arm's voltage."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.columns import MappedColumns, family_of
from orchestrator.plants.recordings.opening import Shift
from orchestrator.plants.recordings.readers.source import Source, chunk_rows
from orchestrator.plants.recordings.timebase.resampling import Brackets, mean_shares, mean_values
from orchestrator.plants.recordings.timebase.timing import TimeAxis, survey_times
from orchestrator.plants.recordings.timebase.tracks import Rows, Track, find_tracks, until_cancelled
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block, as_floats
from plant_models.errors import InputError
from plant_models.signals import SIGNALS, SOURCE_SIGNALS


class JoinedRows:
    """All signals at the rows of the leading track, for as long as every needed one is there."""

    def __init__(
        self, columns: MappedColumns, scenario: Scenario, shifts: dict[Source, Shift]
    ) -> None:
        self._columns, self._scenario = columns, scenario
        self._lead, *others = find_tracks(columns, scenario)
        self.source, self._shift = self._lead.source, shifts[self._lead.source]
        self._others = [
            _Alignment(each, self._shift_of(each, shifts), self._lead, scenario) for each in others
        ]
        for source in shifts.keys() - {each.source for each in (self._lead, *others)}:
            source.warn("none of its columns is used")
        whole = _shifted(self._lead.axis, self._shift)
        self._first_s, self._last_s = self._common_span(whole)
        self.axis = self._cut(whole)
        for each in self._others:
            each.explain(self.axis)
        gated = [each for each in self._others if "gates" in each.track.families]
        self.shows_edges = not any(each.track.is_on_samples for each in gated)
        """False if some gates are known only once a sample, which is too seldom for a duty."""
        self._gives_duty = (
            scenario.recording.duty_from_gates
            and self.shows_edges
            and "duty" not in map(family_of, columns.map.names)
            and any(each.is_finer for each in gated)
            and not ("gates" in self._lead.families and self._lead.is_on_samples)
        )

    def blocks(self) -> Iterator[tuple[Table, Block]]:
        """Each row's time and signals."""
        channel_map, axis = self._columns.map, self.axis
        followers = [_Follower(each, self._columns) for each in self._others]
        before_s, own_gates = axis.start_s - axis.step_s, None
        for times, values in self._lead_rows():
            table = self._lead.widened(values)
            begins = np.concatenate([[before_s], times[:-1]])
            if axis.kind != "variable":  # the row after a gap stands for one step, as all do
                begins = np.maximum(begins, times - axis.step_s)
            before_s = float(times[-1])
            duty = None
            if self._gives_duty:  # of the lead's own gates, with each edge half-way between rows
                gates = as_floats(channel_map.block(0, table).gates)
                earlier = np.concatenate(
                    [gates[:1] if own_gates is None else own_gates, gates[:-1]]
                )
                duty = earlier if axis.kind == "variable" else (earlier + gates) / 2
                own_gates = gates[-1:]
            for follower in followers:
                table[:, follower.track.places] = follower.values_at(begins, times)
                if duty is not None and "gates" in follower.track.families:
                    duty = np.fmax(duty, follower.duty_between(begins, times))
            block = channel_map.block(0, table)
            yield times, block if duty is None else replace(block, duty=duty.astype(np.float32))

    def _shift_of(self, track: Track, shifts: dict[Source, Shift]) -> Shift:
        return shifts[track.source].later(track.implied_offset_s(self._lead))

    def _common_span(self, whole: TimeAxis) -> tuple[float, float]:
        needed = [each for each in self._others if each.is_needed]
        first_s = max([whole.start_s, *(each.first_s for each in needed)])
        last_s = min([whole.start_s + whole.span_s, *(each.last_s for each in needed)])
        if needed and last_s - first_s < whole.step_s:
            spans = [(self._lead, whole.start_s, whole.start_s + whole.span_s)]
            spans += [(each.track, each.first_s, each.last_s) for each in needed]
            raise InputError(
                f"{self._columns.label}: its signals have no time in common: "
                + "; ".join(f"{t.title} from {a:.10g} to {b:.10g} s" for t, a, b in spans)
                + ". For several files, set recording.offsets_s or let `mmc-hil calibrate` find "
                "it; for channels of one file that were sampled together, set recording.pair_by_row"
            )
        return first_s, last_s

    def _cut(self, whole: TimeAxis) -> TimeAxis:
        """The lead's axis within the common span."""
        self.axis = whole
        if self._first_s <= whole.start_s and self._last_s >= whole.start_s + whole.span_s:
            self._first_s, self._last_s = -math.inf, math.inf
            return whole
        times = (times for times, _ in until_cancelled(self._lead_rows()))
        axis = survey_times(self.source, times, self._scenario.sample_hz)
        if whole.kind == "even":
            axis = replace(axis, kind="even", step_s=whole.step_s, blur_s=whole.blur_s)
        if axis.rows < whole.rows:
            self.source.warn(
                f"{whole.rows - axis.rows} of its {whole.rows} rows are left out, since all needed "
                f"signals are there only from {axis.start_s:.10g} to "
                f"{axis.start_s + axis.span_s:.10g} s"
            )
        return axis

    def _lead_rows(self) -> Iterator[Rows]:
        """In pieces small enough that a much faster track's rows for each fit into memory."""
        rows_a_row = (
            max((each.rows_a_second for each in self._others), default=0) * self.axis.step_s
        )
        most = max(1, int(chunk_rows(len(self._columns.used)) / max(1, rows_a_row)))
        for times, values in self._lead.rows(self._shift):
            first = int(np.searchsorted(times, self._first_s, "left"))
            stop = int(np.searchsorted(times, self._last_s, "right"))
            for start in range(first, stop, most):
                cut = slice(start, min(stop, start + most))
                yield times[cut], values[cut]


def _shifted(axis: TimeAxis, shift: Shift) -> TimeAxis:
    start_s, stretch = float(shift(np.array(axis.start_s))), shift.stretch
    return replace(
        axis, start_s=start_s, span_s=axis.span_s * stretch, step_s=axis.step_s * stretch
    )


class _Alignment:
    """How a further track's rows stand to the lead's, and whether they can serve."""

    def __init__(self, track: Track, shift: Shift, lead: Track, scenario: Scenario) -> None:
        self.track, self.shift, self._lead = track, shift, lead
        self.axis = axis = _shifted(track.axis, shift)
        self.is_needed = bool(track.families & set(SOURCE_SIGNALS))
        self.rows_a_second = axis.rows / max(axis.span_s, axis.step_s)
        changes, max_step_s = track.is_list_of_changes, scenario.recording.max_step_s
        self.is_finer = changes or axis.kind == "variable" or axis.step_s < 0.99 * lead.axis.step_s
        """Whether it shows more of the gates' edges than the lead's rows could."""
        self.edge = 1.0 if changes or axis.kind == "variable" else 0.5
        """For how much of the step to the next row a row's value holds."""
        usual_s = 2 / scenario.sample_hz if axis.kind == "variable" else 1.5 * axis.step_s
        self.reach_s = math.inf if changes else max(max_step_s or 0, usual_s)
        """Rows further apart have a gap between them."""
        end_s = float(shift(np.array(track.end_s)))
        self.rounding_s = 4 * math.ulp(max(abs(axis.start_s), abs(end_s))) + (
            1e-10 if self.edge == 1 else 1e-3 * axis.step_s + min(axis.blur_s, 0.1 * axis.step_s)
        )
        """An instant as near to a row as this is on it."""
        self.first_s, self.last_s = axis.start_s - self.rounding_s, end_s + self.rounding_s
        too_slow = axis.step_s * scenario.sample_hz > (1.1 if axis.kind == "variable" else 1.001)
        if too_slow and self.is_needed and not (changes or max_step_s):
            raise track.source.error(
                f"{track.title} has a rate of {1 / axis.step_s:.7g} Hz, but sample_hz is "
                f"{scenario.sample_hz:.7g}; set sample_hz to that rate or below, or set "
                "recording.max_step_s to fill in between its rows"
            )

    def explain(self, lead_axis: TimeAxis) -> None:
        """Say how it is joined, unless it simply has the lead's rows."""
        track, axis, lead = self.track, self.axis, self._lead
        if track.is_list_of_changes:
            how = "a list of transitions, each of which holds until the next"
        else:
            how = f"at {1 / axis.step_s:.7g} Hz from {axis.start_s:.10g} s"
            places = np.array([lead_axis.start_s - axis.start_s, lead_axis.step_s]) / axis.step_s
            between = np.abs(places - np.rint(places)).max() > 0.02
            if axis.rows == lead.axis.rows and abs(places[0]) + abs(places[1] - 1) < 1e-6:
                return
            if between and self.edge < 1 and track.families & {"gates", "v_arm", "v_group"}:
                how += (
                    f"; the nearest row is used, up to {axis.step_s / 2:.3g} s away, so near an "
                    "edge the gates may not fit the arm voltage"
                )
        if self.shift != Shift():
            how += f"; its times are shifted by {self.shift.offset_s:+.10g} s"
        track.source.warn(f"{track.title}: joined by time to {lead.title}: {how}")


class _Follower:
    """One pass over a further track, which keeps just the rows around the instants asked for."""

    def __init__(self, alignment: _Alignment, columns: MappedColumns) -> None:
        self.track, self._alignment, self._map = alignment.track, alignment, columns.map
        self._chunks = self.track.rows(alignment.shift)
        self._times, self._values = np.empty(0), np.empty((0, len(self.track.places)))
        self._places: dict[str | None, list[int]] = {}
        for name, place in self.track.names.items():
            self._places.setdefault(family_of(name), []).append(place)

    def values_at(self, begins: Table, instants: Table) -> Table:
        """Its values at the end of each interval."""
        alignment = self._alignment
        self._advance(begins[0], instants[-1] + alignment.rounding_s)
        times, values = self._times, self._values
        at = Brackets(times, self._snapped(instants))
        share = at.share.clip(0)[:, None]
        # What steps is taken from one row. The rest is interpolated.
        taken = values[np.where(at.share > alignment.edge + 1e-6, at.after, at.before)]
        low, high = values[at.before], values[at.after]
        for family, places in self._places.items():
            if family == "reference":  # the value just before the instant
                early = alignment.rounding_s if alignment.edge == 1 else -alignment.rounding_s
                taken[:, places] = values[Brackets(times, instants - early).before][:, places]
            elif family == "duty" and alignment.is_finer:
                taken[:, places] = self._means(values[:, places], begins, instants)
            elif family == "i_arm" or (family and not SIGNALS[family].measured):
                line = low[:, places] + share * (high - low)[:, places]
                taken[:, places] = np.where(share > 0, line, low[:, places])
        outside = (instants < alignment.first_s) | (instants > alignment.last_s)
        taken[outside | ((at.share > 0) & (at.step > alignment.reach_s))] = np.nan
        return taken

    def duty_between(self, begins: Table, ends: Table) -> Array:
        """Its gates' means over the intervals of the last `values_at`; NaN for other gates."""
        alignment = self._alignment
        gates = as_floats(self._map.block(0, self.track.widened(self._values)).gates)
        intervals = self._snapped(begins), self._snapped(ends)
        return mean_shares(self._times, gates, intervals, alignment.edge, alignment.reach_s)

    def _means(self, duties: Table, begins: Table, ends: Table) -> Array:
        """A row's duty covers the step before it. It is not clipped, since it is not yet scaled."""
        intervals = self._snapped(begins), self._snapped(ends)
        return mean_values(self._times, duties, intervals, 0.0, self._alignment.reach_s)

    def _snapped(self, instants: Table) -> Table:
        nearest = self._times[Brackets(self._times, instants + self._alignment.rounding_s).before]
        return np.where(np.abs(nearest - instants) <= self._alignment.rounding_s, nearest, instants)

    def _advance(self, first_s: float, last_s: float) -> None:
        while True:
            needed = max(0, int(np.searchsorted(self._times, first_s, "left")) - 1)
            self._times, self._values = self._times[needed:], self._values[needed:]
            if (len(self._times) and self._times[-1] > last_s) or not (
                chunk := next(self._chunks, None)
            ):
                return
            self._times = np.concatenate([self._times, chunk[0]])
            self._values = np.concatenate([self._values, chunk[1]])
