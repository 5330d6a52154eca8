"""What the sensors do to a signal's size: clipping and noise."""

from collections.abc import Sequence

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.smoothing import regress, spread
from orchestrator.calibration.filter_probe import Toggles
from orchestrator.calibration.sensors.outline import inserted_time
from orchestrator.calibration.working_model import WorkingModel

# A clipped end holds this share of the samples, and so many times those of the levels beside it.
_CLIPPED_SHARE, _CLIPPED_EXCESS = 0.003, 10
_RIPPLE_DELAYS = np.arange(-0.75, 3, 1 / 8)  # in samples: a load with a resistance remembers a few
_MOST_RIPPLE_ROWS = 5000  # samples; they give the noise to 1 %


def clipped_range(readings: Floats, least_size: float) -> list[float]:
    """The lowest and highest reading, if the sensor clips. An end near zero does not count.

    An end that was not reached is taken to be the other's mirror, or else far away.
    """
    levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    if len(levels) < 20:
        return []

    def piles_up(end: int, inward: slice) -> bool:
        least = max(_CLIPPED_SHARE * counts.sum(), _CLIPPED_EXCESS * counts[inward].mean())
        return bool(counts[end] > least and abs(levels[end]) > least_size)

    low, high = float(levels[0]), float(levels[-1])
    at_low, at_high = piles_up(0, slice(1, 9)), piles_up(-1, slice(-9, -1))
    if not (at_low or at_high):
        return []
    if not at_low:
        return [-high if low > -high else 10 * low, high]
    return [low, high if at_high else -low if high < -low else 10 * high]


def current_noise_a(
    model: WorkingModel, toggles: Sequence[Toggles], i_arm: Floats, lag_s: float
) -> float:
    """The white noise, without the ripple that the arms' toggles drive through the inductors."""
    rows = np.arange(len(i_arm))[-_MOST_RIPPLE_ROWS:]
    times = rows[:, None].astype(float) - (lag_s * model.sample_hz + _RIPPLE_DELAYS)
    flux = np.hstack([inserted_time(each, times) for each in toggles])
    # Third differences leave little of the output's harmonics, and 20 times the noise's variance.
    return spread(regress(np.diff(flux, 3, axis=0), np.diff(i_arm[rows], 3))[1]) / 20**0.5
