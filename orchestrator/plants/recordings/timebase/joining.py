"""Bring tracks with clocks of their own onto the rows of the first arm's voltage."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.columns import MappedColumns, family_of
from orchestrator.plants.recordings.opening import Shift
from orchestrator.plants.recordings.readers.source import Source, chunk_rows
from orchestrator.plants.recordings.timebase.resampling import SWITCHED_SIGNALS, Resampler, as_duty
from orchestrator.plants.recordings.timebase.timing import TimeAxis, survey_times
from orchestrator.plants.recordings.timebase.tracks import Rows, Track, find_tracks, until_cancelled
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block, switching_states
from plant_models.errors import InputError
from plant_models.signals import SOURCE_SIGNALS


class JoinedRows:
    """All signals at the rows of the leading track, for as long as every needed one is there."""

    def __init__(
        self, columns: MappedColumns, scenario: Scenario, shifts: dict[Source, Shift]
    ) -> None:
        self._columns, self._scenario = columns, scenario
        self._lead, *others = find_tracks(columns, scenario)
        self.source, self._shift = self._lead.source, shifts[self._lead.source]
        self._others = [
            _Follower(each, self._shift_of(each, shifts), self._lead, scenario) for each in others
        ]
        for source in shifts.keys() - {each.source for each in (self._lead, *others)}:
            source.warn("none of its columns is used")
        whole = _shifted(self._lead.axis, self._shift)
        self._first_s, self._last_s = self._common_span(whole)
        self.axis = self._cut(whole)
        for each in self._others:
            each.explain(self.axis)
        gated = [each for each in self._others if each.track.has_gates]
        self.duty_from_gates = scenario.recording.duty_from_gates and not any(
            each.track.is_on_samples for each in gated
        )
        """False too if some gates are known only once a sample, which is too seldom for a duty."""
        self._gives_duty = (
            self.duty_from_gates
            and "duty" not in map(family_of, columns.map.names)
            and any(each.is_finer for each in gated)
            and not (self._lead.has_gates and self._lead.is_on_samples)
        )

    def blocks(self) -> Iterator[tuple[Table, Block]]:
        """Each row's time and signals."""
        channel_map, axis = self._columns.map, self.axis
        resamplers = [each.resampler(self._columns, self._gives_duty) for each in self._others]
        before_s, own_gates = axis.start_s - axis.step_s, None
        for times, values in self._lead_rows():
            table = self._lead.widened(values)
            begins = np.concatenate([[before_s], times[:-1]])
            if axis.kind != "variable":  # the row after a gap stands for one step, as all do
                begins = np.maximum(begins, times - axis.step_s)
            before_s = float(times[-1])
            duty = None
            if self._gives_duty:  # of the lead's own gates, with each edge half-way between rows
                gates = switching_states(channel_map.block(0, table))
                earlier = np.concatenate(
                    [gates[:1] if own_gates is None else own_gates, gates[:-1]]
                )
                duty = earlier if axis.kind == "variable" else (earlier + gates) / 2
                own_gates = gates[-1:]
            for follower, resampler in zip(self._others, resamplers, strict=True):
                resampler.advance(begins[0], times[-1])
                follower.fill(table, resampler, begins, times)
                if duty is not None and follower.track.has_gates:
                    duty = np.fmax(duty, resampler.mean("gate states", begins, times))
            block = channel_map.block(0, table)
            if duty is not None:
                block = replace(block, duty=as_duty(duty, signed=block.levels is not None))
            yield times, block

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


class _Follower:
    """How a further track's rows stand to the lead's, and whether they can serve."""

    def __init__(self, track: Track, shift: Shift, lead: Track, scenario: Scenario) -> None:
        self.track, self.shift, self._lead = track, shift, lead
        self.axis = axis = _shifted(track.axis, shift)
        self.is_needed = bool(track.families & set(SOURCE_SIGNALS))
        self.rows_a_second = axis.rows / max(axis.span_s, axis.step_s)
        changes, max_step_s = track.is_list_of_changes, scenario.recording.max_step_s
        self.is_finer = changes or axis.kind == "variable" or axis.step_s < 0.99 * lead.axis.step_s
        """Whether it shows more of the gates' edges than the lead's rows could."""
        self._spacing = track.spacing(shift)
        rounding_s, end_s = self._spacing.rounding, float(shift(np.array(track.end_s)))
        self.first_s, self.last_s = axis.start_s - rounding_s, end_s + rounding_s
        self._places: dict[str, list[int]] = {}
        for name, place in track.names.items():
            self._places.setdefault(family_of(name) or name, []).append(place)
        too_slow = axis.step_s * scenario.sample_hz > (1.1 if axis.kind == "variable" else 1.001)
        if too_slow and self.is_needed and not (changes or max_step_s):
            raise track.source.error(
                f"{track.title} has a rate of {1 / axis.step_s:.7g} Hz, but sample_hz is "
                f"{scenario.sample_hz:.7g}; set sample_hz to that rate or below, or set "
                "recording.max_step_s to fill in between its rows"
            )

    def resampler(self, columns: MappedColumns, with_gate_states: bool) -> Resampler:
        """A new pass over its columns. They are not yet scaled, but for the gates' states."""

        def chunks() -> Iterator[tuple[Table, dict[str, Array]]]:
            for times, values in self.track.rows(self.shift):
                signals: dict[str, Array] = {k: values[:, v] for k, v in self._places.items()}
                if with_gate_states and self.track.has_gates:
                    block = columns.map.block(0, self.track.widened(values))
                    signals["gate states"] = switching_states(block)
                yield times, signals

        return Resampler(chunks(), self._spacing)

    def fill(self, table: Table, resampler: Resampler, begins: Table, ends: Table) -> None:
        """Put its values at the end of each interval into a table of the channel map."""
        signals = resampler.values_at(ends)
        if "duty" in signals and self.is_finer:
            signals["duty"] = resampler.mean("duty", begins, ends)
        inside = ((ends >= self.first_s) & (ends <= self.last_s))[:, None]
        for name, places in self._places.items():
            table[:, np.take(self.track.places, places)] = np.where(inside, signals[name], np.nan)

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
            steps = track.has_gates or track.families & SWITCHED_SIGNALS
            if between and steps and self._spacing.hold < 1:
                how += (
                    f"; the nearest row is used, up to {axis.step_s / 2:.3g} s away, so near an "
                    "edge the gates may not fit the arm voltage"
                )
        if self.shift != Shift():
            how += f"; its times are shifted by {self.shift.offset_s:+.10g} s"
        track.source.warn(f"{track.title}: joined by time to {lead.title}: {how}")
