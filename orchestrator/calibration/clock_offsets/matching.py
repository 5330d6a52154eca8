"""Find by how much gates must be moved in time to explain an arm voltage.

The voltage steps whenever the count of inserted modules does, so the steps of the two are
correlated at every lag. A converter is nearly periodic, and many lags fit about as well. A model
with one voltage for each module then tells them apart, as far as the data can. Behind a sensor that
is too slow to show the steps, the output waveform gives a rougher offset.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import theilslopes

from orchestrator.calibration.clock_offsets.correlating import (
    LEAST_ROWS,
    GateLog,
    Voltage,
    lateness,
    step_offsets,
    waveform_offsets,
)
from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.opening import Shift
from orchestrator.scenario.recording_keys import MAX_DRIFT_PPM

_PIECE_S = 1.0  # of the shorter record is searched, over which two clocks drift little
_LAGS = (0, 0.04, 0.1, 0.2, 0.4, 0.8)  # in steps: the voltage sensor's time constants to try
_JUDGED_ROWS, _MAX_CANDIDATES = 4000, 150  # samples and offsets, for speed
# Of the voltage's steps with the gates'. Gates that are known once a sample cannot be put through
# a sensor's lag, so a wrong offset may fit them better, and they need the second.
_LEAST_CORRELATION, _LEAST_SAMPLED_CORRELATION = 0.6, 0.8
_SURE_CORRELATION = 0.97  # of the steps or of the waveforms; it needs no second check
_SHORT_S, _SHORT_CORRELATION = 0.025, 0.99  # under a cycle fits at many places, so it needs more
_SAME_GATES = 0.9995  # share of equal gates at which two offsets give the same estimates
_EDGE_SLACK = 0.04  # in steps: how well an offset is found
_DRIFT_SEGMENTS = 12  # enough for a line that one stray segment does not bend


@dataclass(frozen=True)
class Match:
    """What the data says of the gates' clock."""

    shift: Shift | None
    """From the gates' times to the voltage's; `None` if the data cannot tell."""
    correlation: float = 0.0
    tolerance_s: float = 0.0
    """The offset fits equally well this far to either side."""
    by_waveform: bool = False
    """Whether the steps told nothing, so that `correlation` is that of the smoothed waveforms."""
    rival_s: float | None = None
    """How far it is to the nearest offset that fits as well."""
    rivals_differ: bool = False
    """Whether such offsets would give other gates."""
    is_short: bool = False
    """Whether one record is so short that it may fit by chance."""


@dataclass(frozen=True)
class _Candidate:
    """The best offset near a guess."""

    offset_s: float
    tolerance_s: float
    correlation: float


def match(voltage: Voltage, gates: GateLog, expected_s: float, *, is_hint: bool) -> Match:
    """If `is_hint`, the user gave `expected_s`, and it settles what the data cannot."""
    piece, gate_piece, fits = _search(voltage, gates)
    drift_ppm = 0.0
    if fits and gates.shows_edges:
        first = max(fits, key=lambda fit: fit.correlation)
        middle_s = float(np.median(piece.beside(gate_piece, first.offset_s).times_s))
        drift_ppm = _drift_ppm(voltage, gates.through_lag(gate_piece.lag_s), first, middle_s)
    if drift_ppm:
        expected_s -= 1e-6 * drift_ppm * gates.times_s[0]
        gates = gates.stretched(drift_ppm)
        piece, gate_piece, fits = _search(voltage, gates)
    correlation = max((each.correlation for each in fits), default=0.0)
    if correlation < _SURE_CORRELATION:  # the steps alone may then favour a wrong lag
        fits = [each for each in fits if _is_in_phase(piece, gate_piece, each.offset_s)]
    least = _LEAST_CORRELATION if gates.shows_edges else _LEAST_SAMPLED_CORRELATION
    fits = [each for each in fits if each.correlation >= least]
    if by_waveform := not fits:
        fits = _waveform_fits(piece, gate_piece)
    shorter_s = min(piece.times_s[-1] - piece.times_s[0], gate_piece.end_s - gate_piece.times_s[0])
    if is_short := shorter_s < _SHORT_S:
        fits = [] if by_waveform else [k for k in fits if k.correlation >= _SHORT_CORRELATION]
    if not fits:
        return Match(None, correlation)
    tied, differ = _rivals(piece, gate_piece, gates, fits)

    def preference(fit: _Candidate) -> tuple[bool, float, float]:
        """Files that share a clock keep it. Otherwise, lose as few samples as can be."""
        away_s = abs(fit.offset_s - expected_s)
        common = len(voltage.beside(gates, fit.offset_s).volts) / len(voltage.volts)
        return away_s > 2 * voltage.step_s, 0 if is_hint else -round(common, 3), away_s

    best = min(tied, key=preference)
    rival_s = min((abs(k.offset_s - best.offset_s) for k in tied if k is not best), default=None)
    if (
        gates.shows_edges and abs(best.offset_s - expected_s) <= best.tolerance_s
    ):  # no reason to move
        best = replace(best, offset_s=expected_s)
    shift = Shift(best.offset_s, drift_ppm)
    return Match(shift, best.correlation, best.tolerance_s, by_waveform, rival_s, differ, is_short)


def _rivals(
    voltage: Voltage, gates: GateLog, all_gates: GateLog, fits: list[_Candidate]
) -> tuple[list[_Candidate], bool]:
    """The fits that the data cannot tell from the best, and whether they give other gates."""
    tied = _best_fits(voltage, gates, fits)
    alike = [each for each in fits if _same_gates(voltage, all_gates, tied[0], each)]
    differ = any(each not in alike for each in tied)
    # A transient spoils the residual of just the offsets that reach it, so it is no measure here.
    least = 1 - 1.2 * (1 - tied[0].correlation) - 1e-3
    return tied + [k for k in alike if k not in tied and k.correlation >= least], differ


def _search(voltage: Voltage, gates: GateLog) -> tuple[Voltage, GateLog, list[_Candidate]]:
    """The pieces that were searched, with the sensor that suits them best, and their fits."""
    piece, gate_piece = _pieces(voltage, gates)
    if len(piece.volts) <= LEAST_ROWS:
        return piece, gate_piece, []
    lags = _LAGS if gates.shows_edges else (0,)
    sensors = [gate_piece.through_lag(each * piece.step_s) for each in lags]
    _, guesses = max(step_offsets(piece, each) for each in sensors)
    if guesses:  # a fast sensor's peak is narrow, so it shows its worth only once refined
        gate_piece = max(sensors, key=lambda each: _refined(piece, each, guesses[0]).correlation)
    return (
        piece,
        gate_piece,
        [_refined(piece, gate_piece, each) for each in guesses[:_MAX_CANDIDATES]],
    )


def _pieces(voltage: Voltage, gates: GateLog) -> tuple[Voltage, GateLog]:
    """With the shorter record cut to its middle."""
    first_s, last_s = voltage.times_s[0], voltage.times_s[-1]
    if last_s - first_s <= gates.end_s - gates.times_s[0]:
        middle_s = (first_s + last_s) / 2
        return voltage.between(middle_s - _PIECE_S / 2, middle_s + _PIECE_S / 2), gates
    middle_s = (gates.times_s[0] + gates.end_s) / 2
    begin_s = max(gates.times_s[0], middle_s - _PIECE_S / 2)
    first = int(gates.rows_at(np.array(begin_s)))
    times_s = np.concatenate([[begin_s], gates.times_s[first + 1 :]])
    end_s = min(gates.end_s, middle_s + _PIECE_S / 2)
    return voltage, GateLog(
        times_s, gates.states[first:], gates.counts[first:], end_s, gates.shows_edges
    )


def _refined(voltage: Voltage, gates: GateLog, guess_s: float, steps: float = 1.0) -> _Candidate:
    """The middle of the offsets within so many steps of the guess that fit best."""
    step_s, part = voltage.step_s, voltage.beside(gates, guess_s)
    rows = np.flatnonzero(np.isfinite(np.diff(part.volts)))
    # Scattered, since every n-th row could meet the carriers at just one phase.
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_JUDGED_ROWS])
    steps_v = part.volts[rows + 1] - part.volts[rows]
    times_s = np.column_stack([part.times_s[rows], part.times_s[rows + 1]])

    def correlation(offset_s: float) -> float:
        counts = gates.sensed_counts(times_s - offset_s)
        jumps = np.nan_to_num(counts[:, 1] - counts[:, 0])
        return float(jumps @ steps_v / (math.sqrt((jumps @ jumps) * (steps_v @ steps_v)) or 1))

    if not gates.shows_edges:
        offset_s = _on_rows(voltage, gates, guess_s)
        return _Candidate(offset_s, step_s / 2, correlation(offset_s))
    low_s, high_s = guess_s - steps * step_s, guess_s + steps * step_s
    for _ in range(2):
        offsets_s, spacing_s = np.linspace(low_s, high_s, 25, retstep=True)
        found = np.array(list(map(correlation, offsets_s)))
        flat = offsets_s[1 - found <= 1.01 * (1 - found.max()) + 1e-12]
        low_s, high_s = flat[0] - spacing_s, flat[-1] + spacing_s
    middle_s = float(flat[0] + flat[-1]) / 2
    return _Candidate(middle_s, float(flat[-1] - flat[0] + spacing_s) / 2, float(found.max()))


def _is_in_phase(voltage: Voltage, gates: GateLog, offset_s: float) -> bool:
    """Whether the output waveform too fits there, to within a step or 100 µs."""
    if voltage.amperes is None:
        return True
    return abs(lateness(voltage, gates, offset_s)[0]) <= max(voltage.step_s, 1e-4)


def _waveform_fits(voltage: Voltage, gates: GateLog) -> list[_Candidate]:
    """For a sensor too slow to show the steps. These are good to about one step."""
    fits, step_s = [], voltage.step_s
    for guess_s in waveform_offsets(voltage, gates)[:_MAX_CANDIDATES]:
        late_s, correlation = lateness(voltage, gates, guess_s)
        if correlation < _SURE_CORRELATION:
            continue
        offset_s = _on_rows(voltage, gates, guess_s + late_s)
        # Sampled in step with the carriers, the count aliases onto the waveform. Its lateness then
        # follows a shift only in part, and even weak steps are the better guide.
        if late_s - lateness(voltage, gates, guess_s + step_s)[0] < 0.8 * step_s:
            near = (_refined(voltage, gates, offset_s + k * step_s, 0.5) for k in (-1, 0, 1))
            offset_s = max(near, key=lambda fit: fit.correlation).offset_s
        fits.append(_Candidate(offset_s, step_s, correlation))
    return fits


def _on_rows(voltage: Voltage, gates: GateLog, offset_s: float) -> float:
    """Of gates known once a sample, only whole steps differ, and each instant gets its own row."""
    if gates.shows_edges:
        return offset_s
    aligned_s = voltage.times_s[0] - gates.times_s[-1] - voltage.step_s / 2
    return offset_s - math.remainder(offset_s - aligned_s, voltage.step_s)


def _best_fits(voltage: Voltage, gates: GateLog, fits: list[_Candidate]) -> list[_Candidate]:
    """The one with the least residual, and then those that it does not clearly beat."""
    size = min(len(voltage.volts) // 2, max(100, 4 * gates.states.shape[1]))
    squares = np.array([_residuals(voltage, gates, each.offset_s, size) for each in fits])
    # Each is judged against the others in the same windows, which hold the same noise.
    squares = np.ma.masked_invalid(squares + 1e-8 * np.nanvar(voltage.volts))
    usual = np.ma.median(squares, axis=0)  # type: ignore[no-untyped-call, unused-ignore]
    scores = (squares / usual).mean(axis=1).filled(np.inf)
    order = np.argsort(scores)
    tied = []
    for k in order:
        worse = np.log((squares[k] / squares[order[0]]).compressed())
        clearly = len(worse) > 2 and worse.mean() > max(0.02, 3 * worse.std() / len(worse) ** 0.5)
        if not (clearly or scores[k] > 2 * scores[order[0]]):
            tied.append(fits[k])
    return tied


def _residuals(voltage: Voltage, gates: GateLog, offset_s: float, size: int) -> Table:
    """In each window, the mean square left by v = Σ g_j·(v_j + ∫ g_j·i dt / C) + r·n·i.

    It is NaN where the gates do not reach.
    """
    rows = np.arange(len(voltage.volts) // size * size).reshape(-1, size)
    times_s = voltage.times_s[rows] - offset_s
    inside = (times_s[:, 0] >= gates.times_s[0]) & (times_s[:, -1] <= gates.end_s)
    rows, times_s, squares = rows[inside], times_s[inside], np.full(len(inside), np.nan)
    states = gates.states[gates.rows_at(times_s)].clip(0).astype(np.float64)
    terms = [np.ones(rows.shape), np.nan_to_num(gates.sensed_counts(times_s))]
    if voltage.amperes is not None:
        amperes = np.nan_to_num(voltage.amperes[rows] / (np.nanstd(voltage.amperes) or 1))
        charges = np.cumsum(states * amperes[..., None], axis=1) / size
        terms += [(states * charges).sum(axis=2), states.sum(axis=2) * amperes]
    volts = voltage.volts[rows][..., None]
    model = np.dstack([states, *terms]) * np.isfinite(volts)
    volts, normal = np.nan_to_num(volts), model.mT @ model + 1e-7 * np.eye(model.shape[2])
    left = (volts - model @ np.linalg.solve(normal, model.mT @ volts))[..., 0]
    squares[inside] = (left**2).mean(axis=1)
    return squares


def _same_gates(voltage: Voltage, gates: GateLog, one: _Candidate, other: _Candidate) -> bool:
    times_s = voltage.beside(gates, one.offset_s).beside(gates, other.offset_s).times_s
    if len(times_s) < LEAST_ROWS:  # they are at opposite ends, so compare the gates with themselves
        apart_s = one.offset_s - other.offset_s
        own_s = np.arange(gates.times_s[0], gates.end_s - abs(apart_s), voltage.step_s)[
            :_JUDGED_ROWS
        ]
        times_s = own_s + max(one.offset_s, other.offset_s)
    if not len(times_s):
        return False
    first = gates.states[gates.rows_at(times_s - one.offset_s)]
    # The two offsets are each a little off, so an edge just at a sample may fall on either side.
    nearby_s = other.offset_s + _EDGE_SLACK * voltage.step_s * np.array([-1, 0, 1])
    same = [first == gates.states[gates.rows_at(times_s - offset_s)] for offset_s in nearby_s]
    return bool(np.any(same, axis=0).mean() >= _SAME_GATES)


def _drift_ppm(voltage: Voltage, gates: GateLog, fit: _Candidate, middle_s: float) -> float:
    """Follow the offset outwards from where it was found; 0 unless its drift improves the fit."""
    part = voltage.beside(gates, fit.offset_s)
    count = min(_DRIFT_SEGMENTS, len(part.volts) // 400)
    if count < 4:
        return 0.0
    half_s = min(_PIECE_S / 10, (part.times_s[-1] - part.times_s[0]) / count / 2)
    centres_s = np.linspace(part.times_s[0] + half_s, part.times_s[-1] - half_s, count) - middle_s
    places_s, offsets_s, slope, offset_s = [], [], 0.0, fit.offset_s
    for centre_s in sorted(centres_s, key=abs):
        segment = part.between(middle_s + centre_s - half_s, middle_s + centre_s + half_s)
        places_s.append(centre_s)
        offsets_s.append(_refined(segment, gates, offset_s + slope * centre_s, 0.25).offset_s)
        if len(places_s) > 2:  # a line that one stray segment does not bend
            slope, offset_s, *_ = theilslopes(offsets_s, places_s, method="joint")
    # From t_v − t_g = slope·(t_v − middle) + offset:
    # t_v = (t_g + offset − slope·middle) / (1 − slope).
    drift_ppm = round(float(1e6 * slope / (1 - slope)), 3)
    if not 0 < abs(drift_ppm) <= MAX_DRIFT_PPM:
        return 0.0
    steady = _refined(part, gates, fit.offset_s)
    drifting = _refined(
        part, gates.stretched(drift_ppm), (offset_s - slope * middle_s) / (1 - slope), 0.25
    )
    return drift_ppm if 1 - drifting.correlation < 0.8 * (1 - steady.correlation) else 0.0
