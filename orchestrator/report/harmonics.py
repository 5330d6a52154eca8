"""The harmonics of a run's output and circulating current, over its last whole cycles."""

import math
from dataclasses import dataclass

import numpy as np

from orchestrator.report.traces import terminal_signals
from orchestrator.report.window import Window
from orchestrator.signals import Array

HIGHEST_ORDER = 50
_MOST_CYCLES = 10
_MOST_SAMPLES = 50_000
_LEAST_SAMPLES_A_CYCLE = 8
_LEAST_KNOWN_SHARE = 0.8
_FREQUENCY_TOLERANCE = 0.05


@dataclass(frozen=True)
class Spectrum:
    """One signal as a sum of harmonics."""

    mean: float
    peaks: Array
    """The amplitude of each order, from the fundamental on."""
    rest_rms: float
    """Of all that the mean and the harmonics leave over."""

    @property
    def has_fundamental(self) -> bool:
        """Without one, as from a blocked converter, shares of it would mean nothing."""
        return bool(self.peaks[0] / math.sqrt(2) > self.rest_rms / 2 and self.peaks[0] > 1e-9)

    @property
    def thd_pct(self) -> float:
        return float(100 * np.linalg.norm(self.peaks[1:]) / self.peaks[0])

    @property
    def distortion_pct(self) -> float:
        """All that is neither DC nor the fundamental, noise included."""
        return math.hypot(self.thd_pct, 100 * math.sqrt(2) * self.rest_rms / self.peaks[0])


@dataclass(frozen=True)
class Harmonics:
    """The spectra of `terminal_signals`, one for each phase, and what they were taken from."""

    samples: range
    fundamental_hz: float
    orders: int
    spectra: dict[str, list[Spectrum]]


def last_harmonics(window: Window) -> Harmonics | None:
    """`None` if the window does not end in a whole steady cycle, with few samples lost."""
    run, samples = window.run, _steady_cycles(window)
    if not samples:
        return None
    parts = [terminal_signals(run, block) for block in run.blocks(samples.start, samples.stop)]
    signals = {key: np.concatenate([part[key] for part in parts]).astype(float) for key in parts[0]}
    known = np.all([np.isfinite(each).all(axis=1) for each in signals.values()], axis=0)
    if not signals or known.mean() < _LEAST_KNOWN_SHARE:
        return None
    indices = np.flatnonzero(known)
    cycle = _measured_cycle(
        indices, signals.get("i_out", next(iter(signals.values())))[known, 0], window.cycle
    )
    # An order needs more than two known samples to its period.
    orders = min(HIGHEST_ORDER, int((known.mean() * cycle - 2) / 2))
    columns = np.hstack([each[known] for each in signals.values()])
    fitted = iter(_spectra(indices, columns, cycle, orders))
    spectra = {key: [next(fitted) for _ in each.T] for key, each in signals.items()}
    return Harmonics(samples, run.scenario.sample_hz / cycle, orders, spectra)


def _steady_cycles(window: Window) -> range:
    """The last cycles that follow the first half of the run and the last event's first cycle."""
    if not window.kept or window.cycle < _LEAST_SAMPLES_A_CYCLE:
        return range(0)
    run, last = window.run, window.kept[-1]
    events = (run.clock.nearest_sample(event.time_s) for event in window.events)
    settled = [sample + window.cycle for sample in events if sample < last.stop - 1]
    start = max(last.start, last.stop // 2, last.stop - _MOST_SAMPLES, *settled)
    cycles = min(math.floor((last.stop - start + 0.5) / window.cycle), _MOST_CYCLES)
    return range(max(last.stop - round(cycles * window.cycle), last.start), last.stop)


def _measured_cycle(indices: Array, values: Array, stated: float) -> float:
    """In samples. A grid's frequency is never quite the stated one, so follow the phase's drift
    from the first cycle to the last."""
    cycle, span = stated, indices[-1] + 1 - indices[0]
    for _ in range(3 if span >= 1.9 * stated else 0):
        length = max(span // 2 // cycle, 1) * cycle
        halves = indices < indices[0] + length, indices > indices[-1] - length
        first, last = (_phasors(indices[half], values[half], cycle, 1)[0][1] for half in halves)
        turns = np.angle(last * np.conj(first)) / (2 * np.pi)
        cycle = 1 / (1 / cycle + turns / (span - length))
        if abs(cycle / stated - 1) > _FREQUENCY_TOLERANCE:
            return stated
    return float(cycle)


def _spectra(indices: Array, columns: Array, cycle: float, orders: int) -> list[Spectrum]:
    phasors, rest = _phasors(indices, columns, cycle, orders)
    return [
        Spectrum(float(each[0].real), np.abs(each[1:]), float(rms))
        for each, rms in zip(phasors.T, np.sqrt(np.mean(rest**2, axis=0)), strict=True)
    ]


def _phasors(indices: Array, values: Array, cycle: float, orders: int) -> tuple[Array, Array]:
    """The mean and each order's phasor, and what they leave over. Unlike an FFT, least squares
    take lost samples, and cycles that are no whole number of samples."""
    angles = np.outer(2 * np.pi * indices / cycle, np.arange(orders + 1))
    basis = np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
    weights = np.linalg.lstsq(basis.T @ basis, basis.T @ values, rcond=None)[0]
    phasors = weights[: orders + 1].astype(complex)
    phasors[1:] -= 1j * weights[orders + 1 :]
    return phasors, values - basis @ weights
