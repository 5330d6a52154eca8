"""Means and spreads of signals that have gaps and outliers."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from estimator_node.estimators.base import Floats

_SIGMA_PER_MEDIAN = 1.4826  # σ over the median size, for Gaussian noise
_OUTLIER = 4.0  # in σ; noise passes it once in 16,000 samples


def moving_mean(values: Floats, samples: float) -> Floats:
    """Centred, over the values that are not NaN. It is 0 where there are none."""
    known, size = np.isfinite(values), 2 * round(samples / 2) + 1
    total = uniform_filter1d(np.where(known, values, 0.0), size, mode="constant")
    share = uniform_filter1d(known.astype(float), size, mode="constant")
    return np.asarray(total / np.maximum(share, 0.5 / size))


def bridged(values: Floats) -> Floats:
    """With straight lines across the gaps."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def spread(values: Floats) -> float:
    """The standard deviation about zero, without the outliers and NaN."""
    sizes = np.abs(values[np.isfinite(values)])
    if not len(sizes):
        return 0.0
    kept = sizes[sizes <= _OUTLIER * _SIGMA_PER_MEDIAN * np.median(sizes)]
    return float(np.sqrt(np.mean(kept**2)))


def correlation(first: Floats, second: Floats) -> float:
    """It is 0 if either is constant."""
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def regress(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Least squares without the outliers. Returns the weights, and the misfit of every row."""
    used = known = np.isfinite(target) & np.isfinite(columns).all(axis=1)
    scales = np.sqrt(np.mean(columns[known] ** 2, axis=0)) + 1e-300
    columns = columns / scales
    for _ in range(3):
        rows = columns[used]
        weights = np.linalg.lstsq(rows.T @ rows, rows.T @ target[used], rcond=1e-11)[0]
        misfit = target - columns @ weights
        used = known & (np.abs(misfit) <= _OUTLIER * spread(misfit))
    return weights / scales, misfit
