"""Lines in the spectrum of the gates."""

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats

_PADDING = 8  # points of the spectrum for each of its own, so that a parabola fits a peak


def _windowed(signals: Floats) -> Floats:
    """By [sample, signal], without the mean. A lost value counts as the mean."""
    window = np.hanning(len(signals))[:, None]
    return np.asarray(np.nan_to_num(signals - np.nanmean(signals, axis=0)) * window / window.sum())


def phasors(signals: Floats, turns_per_sample: float) -> NDArray[np.complex128]:
    """Each signal's amplitude and phase at one frequency, as those of a cosine."""
    wave = np.exp(-2j * np.pi * turns_per_sample * np.arange(len(signals)))
    return np.asarray(2 * wave @ _windowed(signals))


def strongest_line(signals: Floats, least: float, most: float) -> float:
    """The frequency in this range with the most power in all signals. All are in turns a sample."""
    size = _PADDING * 2 ** len(signals).bit_length()
    power = (np.abs(np.fft.rfft(_windowed(signals), size, axis=0)) ** 2).sum(axis=1) + 1e-300
    first = min(max(round(least * size), 1), len(power) - 2)
    peak = first + int(
        power[first : max(min(round(most * size), len(power) - 1), first + 1)].argmax()
    )
    before, at, after = np.log(power[peak - 1 : peak + 2])
    shift = (before - after) / (2 * (before + after - 2 * at) - 1e-300)  # the top of a parabola
    return float((peak + np.clip(shift, -1, 1)) / size)
