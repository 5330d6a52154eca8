"""Time the current's sensors by the ripple that a leg's toggles drive through its inductors:

    L·d(i_u + i_l)/dt = −W·(n_u + n_l) + slow terms
    L_out·d(i_u − i_l)/dt + R_out·(i_u − i_l) = W·(n_l − n_u) + slow terms

The load is not known, so its time constant and both gains are fitted with the sensor.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import least_squares

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import Lag, Toggles
from orchestrator.calibration.sensors.outline import inserted_time, reach_s
from orchestrator.calibration.working_model import WorkingModel

_FINE = 16  # points in a sample, on which the inductors' currents are worked out
_ROWS, _MARGIN = 3072, 64  # samples in the transform, and those at each end that it spoils
# The search starts from each of these time constants, since the fit has false minima.
_LOAD_TIMES_S = (5e-6, 20e-6, 50e-6, 120e-6, 300e-6, 1e-3, 1e-2)
_SENSOR_TIMES_S = (8e-6, 20e-6, 50e-6)
_KINDS = ("lag", "second order", "mean")
_CLEAR = 100.0  # in variances of the noise: how much better the best delay must fit than another
_SPIKE = 5.0  # times the ripple's usual peak; a larger value is a spike
_OTHER_DELAY_S = 30e-6  # delays further apart are different minima
OWN_LAG_S = 15e-6  # arms whose lags are nearer share one: the difference moves no estimate
_SHAPE_ERROR = 0.1  # of the sensor's time constant, since its shape may be none of the kinds


Spectrum = NDArray[np.complex128]


@dataclass(frozen=True)
class _Channel:
    """The sum or the difference of a leg's currents. Third differences hide the slow terms."""

    drive: Spectrum
    ripple: Floats
    """In units of its own spread. It is 0 where it is not known."""
    known: NDArray[np.bool_]
    has_load: bool


@dataclass(frozen=True)
class _Trial:
    kind: str
    mean_s: float
    """The whole lag."""
    sensor_s: float
    """The part of it that is not a pure delay."""
    load_s: float
    explained: float


class _Leg:
    def __init__(self, model: WorkingModel, channels: Sequence[_Channel]) -> None:
        self._channels, self._size = channels, _FINE * len(channels[0].ripple)
        self._step_s = 1 / (_FINE * model.sample_hz)
        self._s = 2j * np.pi * fft.rfftfreq(self._size, self._step_s)
        reach = round(reach_s(model) / self._step_s)
        self._shifts = round(model.current_lag_s / self._step_s) + np.arange(-reach, reach + 1)
        self._third = (1 - np.exp(-self._s / model.sample_hz)) ** 3
        self._readings = [
            fft.rfft(np.kron(each.ripple, np.arange(_FINE) == 0)) for each in channels
        ]

    def _spectra(self, kind: str, sensor_s: float, load_s: float) -> list[Spectrum]:
        """Of each channel's modelled ripple, with the sensor's mean delay taken out."""
        x = self._s * sensor_s
        if kind == "mean":
            sensor = np.sinc(x.imag / np.pi) + 0j
        else:
            sensor = np.exp(x) / (1 + x + (kind == "second order") * x * x / 2)
        return [
            each.drive * self._third * sensor / (self._s + 1 / (load_s if each.has_load else 1.0))
            for each in self._channels
        ]

    def scan(self, kind: str, sensor_s: float, load_s: float) -> Floats:
        """For each of the shifts, the sum of squares that this sensor and load explain."""
        explained = np.zeros(len(self._shifts))
        spectra = self._spectra(kind, sensor_s, load_s)
        for channel, reading, spectrum in zip(self._channels, self._readings, spectra, strict=True):
            along = fft.irfft(reading * spectrum.conj(), self._size)[self._shifts]
            squares = fft.irfft(spectrum, self._size).reshape(-1, _FINE)[channel.known] ** 2
            explained += np.maximum(along, 0) ** 2 / (
                squares.sum(axis=0)[-self._shifts % _FINE] + 1e-300
            )
        return explained

    def lag_s(self, place: int) -> float:
        """That of one of the shifts."""
        return float(self._shifts[place] * self._step_s)

    def trials(self) -> list[_Trial]:
        sensors = [("lag", 0.0), *itertools.product(_KINDS, _SENSOR_TIMES_S)]
        found = []
        for (kind, sensor_s), load_s in itertools.product(sensors, _LOAD_TIMES_S):
            explained = self.scan(kind, sensor_s, load_s)
            for _ in range(2):  # the best delay, and the best of the others
                best = int(explained.argmax())
                mean_s = self.lag_s(best)
                found.append(_Trial(kind, mean_s, sensor_s, load_s, explained[best]))
                explained[abs(self._shifts * self._step_s - mean_s) < _OTHER_DELAY_S] = 0
        return sorted(found, key=lambda trial: -trial.explained)

    def misfit(self, kind: str, mean_s: float, sensor_s: float, load_s: float) -> Floats:
        parts, late = [], np.exp(-self._s * mean_s)
        for channel, spectrum in zip(
            self._channels, self._spectra(kind, sensor_s, load_s), strict=True
        ):
            drive = fft.irfft(spectrum * late, self._size)[::_FINE][channel.known]
            ripple = channel.ripple[channel.known]
            parts.append(ripple - drive * max(drive @ ripple, 0) / (drive @ drive + 1e-300))
        return np.concatenate(parts)

    def refined(self, trial: _Trial) -> tuple[_Trial, float]:
        """And the standard deviation of its lag, in units of the misfit's."""

        def times_s(x: Floats) -> tuple[float, float, float]:
            mean_s = trial.mean_s + 10e-6 * (x[0] - 1)
            return mean_s, trial.sensor_s * np.exp(x[1] - 1), trial.load_s * np.exp(x[2] - 1)

        found = least_squares(
            lambda x: self.misfit(trial.kind, *times_s(np.clip(x, -8, 10))),
            np.ones(3),
            diff_step=1e-3,
            ftol=1e-4,
            max_nfev=10,
        )
        std_s = 10e-6 * np.sqrt(np.linalg.inv(found.jac.T @ found.jac + 1e-3 * np.eye(3))[0, 0])
        whole = sum(each.ripple @ each.ripple for each in self._channels)
        return _Trial(trial.kind, *times_s(np.clip(found.x, -8, 10)), whole - 2 * found.cost), std_s


def ripple_lag(model: WorkingModel, recording: Recording, toggles: Sequence[Toggles]) -> Lag | None:
    """By how much the currents' readings are later than the toggles, if the ripple shows it."""
    if not (channels := _channels(model, recording, toggles)):
        return None
    leg = _Leg(model, channels)
    trials = leg.trials()
    starts = [next(each for each in trials if each.kind == kind) for kind in _KINDS]
    starts.append(next(each for each in trials if not each.sensor_s))
    starts += [each for each in trials if abs(each.mean_s - trials[0].mean_s) > _OTHER_DELAY_S][:1]
    fits = [leg.refined(each) for each in dict.fromkeys(starts)]
    best = max(fits, key=lambda fit: fit[0].explained)[0]
    variance = float(np.mean(leg.misfit(best.kind, best.mean_s, best.sensor_s, best.load_s) ** 2))
    close = [fit for fit in fits if fit[0].explained >= best.explained - _CLEAR * variance]
    # The sensor's lag and the load's can change places. The slower one is taken to be the load's.
    close = [fit for fit in close if fit[0].sensor_s < fit[0].load_s] or close
    best, std_s = min(close, key=lambda fit: (fit[0].sensor_s > 0, -fit[0].explained))
    apart_s = max(abs(trial.mean_s - best.mean_s) for trial, _ in close)
    if best.explained < 3 * _CLEAR * variance or apart_s > _OTHER_DELAY_S:
        return None
    errors_s = 2 * std_s * variance**0.5, _SHAPE_ERROR * best.sensor_s, apart_s / 2
    return Lag(float(best.mean_s), float(np.linalg.norm(errors_s)))


def own_lags_s(
    model: WorkingModel, recording: Recording, toggles: Sequence[Toggles]
) -> dict[int, float]:
    """Each arm's lag by its place, if the ripple shows clearly that they differ.

    An arm's current holds both of its leg's ripples, which are uncorrelated.
    """
    counts, currents_a = _counts_and_currents(model, recording, toggles)
    outputs = [counts[lower] - counts[upper] for upper, lower in recording.legs()]
    neutral = np.mean(outputs, axis=0) if len(outputs) == 3 else 0.0
    arms = {}
    for (upper, lower), output in zip(recording.legs(), outputs, strict=True):
        for arm, sign in ((upper, 1), (lower, -1)):
            summed = _channel(-counts[upper] - counts[lower], currents_a[arm], has_load=False)
            loaded = _channel(sign * (output - neutral), currents_a[arm], has_load=True)
            arms[arm] = _Leg(model, [summed, loaded])
    if not arms:
        return {}
    trials = itertools.product((0.0, _SENSOR_TIMES_S[1]), _LOAD_TIMES_S)
    scans = np.array([[leg.scan("lag", *each) for leg in arms.values()] for each in trials])
    # The ripple repeats from one slot to the next, so only the shared lag's own slot is searched.
    scans *= np.abs(np.linspace(-1, 1, scans.shape[2])) * reach_s(model) <= model.slot_s / 2
    best = scans[scans.max(axis=2).sum(axis=1).argmax()]  # by [arm, shift]
    gain = best.max(axis=1).sum() - scans.sum(axis=1).max()
    lags_s = {arm: arms[arm].lag_s(scan.argmax()) for arm, scan in zip(arms, best, strict=True)}
    return lags_s if gain > 3 * _CLEAR and np.ptp(list(lags_s.values())) > OWN_LAG_S else {}


def _counts_and_currents(
    model: WorkingModel, recording: Recording, toggles: Sequence[Toggles]
) -> tuple[list[Floats], list[Floats]]:
    """Of each arm in the last samples: the inserted modules on the fine grid, and the current."""
    rows = np.arange(len(recording))[-min(_ROWS, fft.prev_fast_len(len(recording), real=True)) :]
    borders = rows[0] + (np.arange(_FINE * len(rows) + 1) - 0.5) / _FINE
    counts = [np.diff(inserted_time(each, borders)) for each in toggles]
    return counts, [recording.amperes(model, arm)[rows] for arm in range(len(toggles))]


def _channels(
    model: WorkingModel, recording: Recording, toggles: Sequence[Toggles]
) -> list[_Channel]:
    """Those of the first whole leg. Without one, there are none."""
    if not (legs := recording.legs()):
        return []
    counts, currents_a = _counts_and_currents(model, recording, toggles)
    (upper, lower), *others = legs
    summed = _channel(
        -counts[upper] - counts[lower], currents_a[upper] + currents_a[lower], has_load=False
    )
    drive, output_a = counts[lower] - counts[upper], currents_a[upper] - currents_a[lower]
    for upper, lower in others[:1]:  # a floating neutral drops out of the difference of two legs
        drive = drive - (counts[lower] - counts[upper])
        output_a = output_a - (currents_a[upper] - currents_a[lower])
    return [summed, _channel(drive, output_a, has_load=True)]


def _channel(drive: Floats, current_a: Floats, *, has_load: bool) -> _Channel:
    ripple_a = np.diff(current_a, 3, prepend=[np.nan] * 3)
    # The transform wraps the drive's end round to its start, so neither end is used.
    ripple_a[:_MARGIN] = ripple_a[-_MARGIN:] = np.nan
    known = np.abs(ripple_a) <= _SPIKE * np.nanquantile(np.abs(ripple_a), 0.93)
    scale_a = np.sqrt(np.mean(ripple_a[known] ** 2)) + 1e-300
    return _Channel(
        fft.rfft(drive - drive.mean()), np.where(known, ripple_a / scale_a, 0), known, has_load
    )
