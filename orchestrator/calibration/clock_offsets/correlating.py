"""An arm's voltage and its gates, each on its own clock, and the lags at which they correlate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate, find_peaks

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.opening import Shift
from orchestrator.signals import Array

_SMOOTHING_S = 5e-4  # it hides the switching, and keeps the output waveform
LEAST_ROWS = 16  # fewer samples correlate with anything


@dataclass(frozen=True)
class Voltage:
    """An arm's voltage at evenly spaced times, with its current if that shares them."""

    times_s: Table
    volts: Table
    amperes: Table | None

    @property
    def step_s(self) -> float:
        return float(self.times_s[1] - self.times_s[0])

    def between(self, first_s: float, last_s: float) -> "Voltage":
        cut = slice(*np.searchsorted(self.times_s, [first_s, last_s]))
        amperes = None if self.amperes is None else self.amperes[cut]
        return Voltage(self.times_s[cut], self.volts[cut], amperes)

    def beside(self, gates: "GateLog", offset_s: float) -> "Voltage":
        """The part for which the gates are known, if they are moved by this much."""
        return self.between(gates.times_s[0] + offset_s, gates.end_s + offset_s)


@dataclass(frozen=True)
class GateLog:
    """An arm's gates. Each row holds from its time until the next."""

    times_s: Table
    states: Array
    counts: Table
    end_s: float
    shows_edges: bool
    """False if they are known only once a sample. Each row then starts half a step early."""
    lag_s: float = 0.0
    """The time constant of the sensor through which the voltage sees them."""
    unsettled: Table | None = None
    """By how much that sensor trails the count just after each row."""

    def rows_at(self, times_s: Table) -> Array:
        return np.maximum(np.searchsorted(self.times_s, times_s, "right") - 1, 0)

    def sensed_counts(self, times_s: Table) -> Table:
        rows = self.rows_at(times_s)
        if self.unsettled is None:
            return self.counts[rows]
        since_s = np.maximum(times_s - self.times_s[rows], 0)
        return np.asarray(self.counts[rows] - self.unsettled[rows] * np.exp(-since_s / self.lag_s))

    def stretched(self, drift_ppm: float) -> "GateLog":
        shift = Shift(0.0, drift_ppm)
        return replace(self, times_s=shift(self.times_s), end_s=self.end_s * shift.stretch)

    def through_lag(self, lag_s: float) -> "GateLog":
        if not lag_s:
            return self
        # u_k = Δcount_k + u_(k−1)·exp(−Δt_k / τ), summed over twice as many rows in each pass.
        unsettled = np.nan_to_num(np.diff(self.counts, prepend=self.counts[0]))
        decay, rows = np.exp(-np.diff(self.times_s, prepend=-np.inf) / lag_s), 1
        while decay.max() > 1e-6:
            unsettled[rows:] += decay[rows:] * unsettled[:-rows]
            decay[rows:] = decay[rows:] * decay[:-rows]
            rows *= 2
        return replace(self, lag_s=lag_s, unsettled=unsettled)


def step_offsets(voltage: Voltage, gates: GateLog) -> tuple[float, list[float]]:
    """How well the steps of the voltage and of the count correlate at best, and where they do."""
    step_s, steps_v = voltage.step_s, np.nan_to_num(np.diff(voltage.volts))
    grid_s = np.arange(gates.times_s[0], gates.end_s - step_s, step_s)
    if len(grid_s) <= LEAST_ROWS:
        return 0.0, []
    # A peak is about as wide as the time between two edges, which may be less than a step.
    edges_a_step = np.count_nonzero(gates.times_s < gates.end_s) / len(grid_s)
    phases = int(np.clip(8 * edges_a_step, 4, 32))
    lags = np.arange(2 - len(grid_s), len(steps_v))
    best, best_phase_s = np.zeros(len(lags)), np.zeros(len(lags))
    for phase_s in (np.arange(phases) + 0.5) / phases * step_s:
        steps = np.nan_to_num(np.diff(gates.sensed_counts(grid_s + phase_s)))
        correlation = _correlations(steps_v, steps)
        best_phase_s[correlation > best] = phase_s
        best = np.maximum(best, correlation)
    peaks = _peaks(best)
    offsets_s = voltage.times_s[0] - grid_s[0] + lags[peaks] * step_s - best_phase_s[peaks]
    return float(best.max()), list(map(float, offsets_s))


def waveform_offsets(voltage: Voltage, gates: GateLog) -> list[float]:
    """Where the smoothed voltage and the smoothed count correlate, the best first."""
    step_s = voltage.step_s
    grid_s = np.arange(gates.times_s[0] + step_s / 2, gates.end_s, step_s)
    if min(len(grid_s), np.isfinite(voltage.volts).sum()) <= LEAST_ROWS:
        return []
    volts, counts = (
        gaussian_filter1d(np.nan_to_num(each - np.nanmean(each)), _SMOOTHING_S / step_s)
        for each in (voltage.volts, gates.sensed_counts(grid_s))
    )
    lags = _peaks(_correlations(volts, counts)) + 1 - len(counts)
    return list(map(float, voltage.times_s[0] - grid_s[0] + lags * step_s))


def lateness(voltage: Voltage, gates: GateLog, offset_s: float) -> tuple[float, float]:
    """By how much the smoothed voltage trails the gates, and its correlation with their model.

    Smoothed, v = n·(v0 + ∫ n·i dt / C) + r·i, and a voltage that is late by δ adds −δ·v0·dn/dt.
    """
    part = voltage.beside(gates, offset_s)
    counts = np.nan_to_num(gates.sensed_counts(part.times_s - offset_s))
    progress = np.linspace(-1, 1, len(counts))
    factors = [np.ones(len(counts)), progress, progress**2]
    if part.amperes is not None:
        amperes = np.nan_to_num(part.amperes)
        charge = np.cumsum(counts * amperes)
        factors += [amperes, charge - charge.mean()]
    slope = np.gradient(counts, part.step_s)
    table = np.column_stack([slope, *(counts * each for each in factors), factors[0], part.volts])
    table[~np.isfinite(part.volts)] = 0
    smooth = gaussian_filter1d(table, _SMOOTHING_S / part.step_s, axis=0, mode="constant")
    model, volts = smooth[:, :-1], smooth[:, -1]
    sizes = np.abs(model).max(axis=0) + 1e-300
    weights = np.linalg.lstsq(model / sizes, volts)[0] / sizes
    if weights[1] <= 0:  # a module's voltage is positive
        return np.inf, 0.0
    explained = 1 - np.var(volts - model @ weights) / np.var(volts)
    return float(-weights[0] / weights[1]), float(np.sqrt(max(explained, 0)))


def _correlations(first: Table, second: Table) -> Table:
    """At each lag from 1 − len(second), and 0 where under half of the shorter is in common."""
    lags = np.arange(1 - len(second), len(first))  # second[k] meets first[k + lag]
    start, stop = np.maximum(lags, 0), np.minimum(lags + len(second), len(first))
    own, other = (np.concatenate([[0], np.cumsum(each**2)]) for each in (first, second))
    energy = (own[stop] - own[start]) * (other[stop - lags] - other[start - lags])
    usable = (stop - start >= min(len(first), len(second)) / 2) & (energy > 0)
    found = np.zeros(len(lags))
    found[usable] = correlate(first, second)[usable] / np.sqrt(energy[usable])
    return found


def _peaks(correlations: Table) -> Array:
    """The places of those that are nearly the highest, the highest first."""
    peaks = find_peaks(correlations, height=max(0.8 * correlations.max(), 1e-3), distance=2)[0]
    return np.asarray(peaks[np.argsort(-correlations[peaks])])
