"""Find from the data how the clocks of several recordings stand to each other."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.calibration.clock_offsets.correlating import GateLog, Voltage
from orchestrator.calibration.clock_offsets.matching import Match, match
from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.columns import MappedColumns
from orchestrator.plants.recordings.opening import Shift, file_shifts, open_sources
from orchestrator.plants.recordings.readers.source import Source, chunk_rows
from orchestrator.plants.recordings.timebase.resampling import Resampler
from orchestrator.plants.recordings.timebase.tracks import Track, find_tracks
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block, as_floats

MAX_SAMPLES = 2**18
"""How many sample periods of each file are searched, from its start."""


@dataclass(frozen=True)
class FoundOffsets:
    """What `find_offsets` found."""

    overrides: dict[str, Any]
    """Keys for `load_scenario`; none if the data tells nothing."""
    lines: list[str]
    """For the user: what was found, how well it fits, and what the data could not tell."""


def find_offsets(paths: Sequence[Path], scenario: Scenario) -> FoundOffsets:
    """Place each file by matching an arm's voltage in one with that arm's gates in another."""
    if len(paths) < 2:
        return FoundOffsets({}, [])
    with open_sources(paths, scenario) as sources:
        stated = dict(zip(sources, file_shifts(sources, scenario), strict=True))
        columns = MappedColumns(sources, scenario)
        tracks = find_tracks(columns, scenario)
        links = list(_links(columns, tracks))
        implied_s = dict.fromkeys(sources, 0.0)
        for track in (each for link in links for each in (link.voltage, link.gates)):
            implied_s[track.source] = track.implied_offset_s(tracks[0])
        present = {source: stated[source].later(implied_s[source]) for source in sources}
        # The voltage's file keeps its times, so that the samples keep theirs.
        anchor = columns.used[0].source
        placed, lines = {anchor: present[anchor]}, []
        doubts: dict[Source, str] = {}
        while link := next((each for each in links if len(each.files & placed.keys()) == 1), None):
            links.remove(link)
            (new,) = link.files - placed.keys()
            voltage_file, gate_file = link.voltage.source, link.gates.source
            found = match(
                _voltage(link, columns, scenario.sample_hz),
                _gates(link, columns, scenario.sample_hz),
                present[gate_file].offset_s - present[voltage_file].offset_s,
                is_hint=scenario.recording.offsets_s is not None,
            )
            if found.shift is None:
                doubts.setdefault(new, _doubt(link, found))
                continue
            if new is gate_file:
                placed[new] = _chained(found.shift, placed[voltage_file])
            else:
                placed[new] = _chained(_inverse(found.shift), placed[gate_file])
            finding = _finding(link, found, placed[new].later(-implied_s[new]))
            lines.append(f"{new.path}: {finding}")
    for source in sources:
        if source not in placed:
            why = doubts.get(source, "no arm has its voltage in one file and its gates in this one")
            lines.append(
                f"{source.path}: the data cannot tell its offset, which stays "
                f"{stated[source].offset_s:g} s: {why}"
            )
    shifts = [placed.get(each, present[each]).later(-implied_s[each]) for each in sources]
    overrides: dict[str, Any] = {}
    if len(placed) > 1:
        overrides["recording.offsets_s"] = [round(each.offset_s, 9) for each in shifts]
        if scenario.recording.drifts_ppm or any(each.drift_ppm for each in shifts):
            overrides["recording.drifts_ppm"] = [each.drift_ppm for each in shifts]
    return FoundOffsets(overrides, lines)


@dataclass(frozen=True)
class _FilePair:
    """An arm with its voltage in one file and gates in another."""

    arm: str
    voltage: Track
    gates: Track

    @property
    def files(self) -> set[Source]:
        return {self.voltage.source, self.gates.source}


def _links(columns: MappedColumns, tracks: list[Track]) -> Iterator[_FilePair]:
    for arm in columns.map.arms:
        names = {f"v_arm_{arm}", f"v_group_{arm}_1"}
        voltage = next(each for each in tracks if names & each.names.keys())
        for track in tracks:
            has_gates = any(name.startswith(f"gate_{arm}") for name in track.names)
            if has_gates and track.source is not voltage.source:
                yield _FilePair(arm, voltage, track)


def _blocks(track: Track, columns: MappedColumns, span_s: float) -> Iterator[tuple[Table, Block]]:
    for times_s, values in track.rows(Shift()):
        if times_s[0] > track.axis.start_s + span_s:
            return
        yield times_s, columns.map.block(0, track.widened(values))


def _voltage(link: _FilePair, columns: MappedColumns, sample_hz: float) -> Voltage:
    """At about the sample rate: every n-th row, or of uneven rows the last before each instant."""
    axis, arm = link.voltage.axis, columns.map.arms.index(link.arm)
    step_s = 1 / sample_hz
    if axis.kind != "variable":
        step_s = axis.step_s * max(1, round(step_s / axis.step_s))
    grid_s = axis.start_s + step_s * np.arange(min(MAX_SAMPLES, int(axis.span_s / step_s) + 1))
    blocks = _blocks(link.voltage, columns, math.inf)
    chunks = ((t, {"v_arm": b.v_arm[:, arm], "i_arm": b.i_arm[:, arm]}) for t, b in blocks)
    resampler, parts = Resampler(chunks, link.voltage.spacing(Shift())), []
    for instants_s in np.array_split(grid_s, 1 + axis.rows // chunk_rows(2)):
        if len(instants_s):
            resampler.advance(instants_s[0], instants_s[-1])
            parts.append(resampler.values_at(instants_s))
    volts, amperes = (np.concatenate([each[k] for each in parts]) for k in ("v_arm", "i_arm"))
    return Voltage(grid_s, volts, amperes if f"i_arm_{link.arm}" in link.voltage.names else None)


def _gates(link: _FilePair, columns: MappedColumns, sample_hz: float) -> GateLog:
    """Just the rows in which a gate changes."""
    track, arm, span_s = link.gates, columns.map.arms.index(link.arm), MAX_SAMPLES / sample_hz
    times: list[Table] = []
    states: list[Array] = []
    for times_s, block in _blocks(track, columns, span_s):
        gates = block.gates[:, arm]
        changes = np.concatenate([[True], (gates[1:] != gates[:-1]).any(axis=1)])
        times.append(times_s[changes])
        states.append(gates[changes])
    times_s, gates = np.concatenate(times), np.concatenate(states)
    if track.is_on_samples:
        times_s = times_s - 0.5 / sample_hz
    elif not (track.is_list_of_changes or track.axis.kind == "variable"):
        times_s = times_s - track.axis.step_s / 2  # a replay takes the nearest row
    gates = gates[:, (gates >= 0).any(axis=0)]  # the arm's other gates may be in another file
    end_s = track.axis.start_s + min(track.axis.span_s, span_s)
    return GateLog(times_s, gates, as_floats(gates).sum(axis=1), end_s, not track.is_on_samples)


def _chained(first: Shift, then: Shift) -> Shift:
    drift_ppm = first.drift_ppm + then.drift_ppm + 1e-6 * first.drift_ppm * then.drift_ppm
    return Shift(first.offset_s * then.stretch + then.offset_s, drift_ppm)


def _inverse(shift: Shift) -> Shift:
    return Shift(-shift.offset_s / shift.stretch, -shift.drift_ppm / shift.stretch)


def _finding(link: _FilePair, found: Match, shift: Shift) -> str:
    text = f"offset {shift.offset_s:+.7f} s ± {1e6 * found.tolerance_s:.3g} µs"
    if shift.drift_ppm:
        text += f", with a drift of {shift.drift_ppm:+.1f} ppm"
    text += (
        f"; the {'smoothed waveforms' if found.by_waveform else 'steps'} of v_arm_{link.arm} and "
        f"of its gates then correlate by {found.correlation:.3f}. The offset includes the voltage "
        "sensor's delay."
    )
    if found.is_short:
        text += " One record is very short, so this may be chance: record several cycles."
    if found.rival_s is not None:
        text += f" The data cannot tell it from one {1e3 * found.rival_s:.4g} ms away, " + (
            "which gives other gates. To pick one, set recording.offsets_s roughly, or record a "
            "transient."
            if found.rivals_differ
            else "but the gates repeat, so they are the same with either."
        )
    return text


def _doubt(link: _FilePair, found: Match) -> str:
    return (
        f"the gates explain v_arm_{link.arm} at no offset (the best correlation of their steps is "
        f"{found.correlation:.2f}). The files must be of one experiment, with half of the shorter "
        "in common, at best over several cycles, and the gates of this arm."
    )
