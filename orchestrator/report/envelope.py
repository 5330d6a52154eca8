"""Min/max decimation, a block at a time: a spike of one sample survives any zoom level."""

import math

import numpy as np

from orchestrator.signals import Array


class Envelope:
    """The extremes of each column within each of at most `bins` equal stretches of a run."""

    def __init__(self, samples: int, bins: int) -> None:
        self.width = max(math.ceil(samples / bins), 1)
        self._count = math.ceil(samples / self.width)
        self.low = self.high = np.empty(0, np.float32)
        self._sum = self._summed = np.empty(0)

    def add(self, indices: Array, values: Array) -> None:
        """`values` has a row for each of the rising sample numbers `indices`."""
        if not len(values):
            return
        if not self.low.size:
            self.low, self.high = np.full((2, self._count, *values.shape[1:]), np.nan, np.float32)
        bins, starts = self._bins(indices)
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(values, starts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(values, starts))

    def add_to_means(self, indices: Array, values: Array, weight: int = 1) -> None:
        """As `add`, for `means`. Each row stands for `weight` samples."""
        if not len(values):
            return
        if not self._sum.size:
            self._sum, self._summed = np.zeros((2, self._count, *values.shape[1:]))
        bins, starts = self._bins(indices)
        known = np.isfinite(values)
        self._sum[bins] += weight * np.add.reduceat(np.where(known, values, 0), starts, dtype=float)
        self._summed[bins] += weight * np.add.reduceat(known, starts, dtype=float)

    def means(self) -> Array:
        """Each bin's mean; NaN where it has no finite value."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sum / self._summed)

    def _bins(self, indices: Array) -> tuple[Array, Array]:
        """The bins that `indices` fall into, and the row at which each begins."""
        return np.unique(np.minimum(indices // self.width, self._count - 1), return_index=True)
