"""Min/max decimation, a block at a time: a spike of one sample survives any zoom level."""

import math

import numpy as np

from orchestrator.signals import Array


class Envelope:
    """The extremes of each column within each of at most `bins` equal stretches of a run."""

    def __init__(self, samples: int, bins: int) -> None:
        self.width = max(math.ceil(samples / bins), 1)
        self._samples = samples
        self._count = math.ceil(samples / self.width)
        self.low = self.high = self._opening = np.empty(0, np.float32)

    def add(self, indices: Array, values: Array) -> None:
        """`values` has a row for each of the rising sample numbers `indices`."""
        if not len(values):
            return
        if not self.low.size:
            shape = (self._count, *values.shape[1:])
            self.low, self.high, self._opening = np.full((3, *shape), np.nan, np.float32)
        bins, starts = np.unique(
            np.minimum(indices // self.width, self._count - 1), return_index=True
        )
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(values, starts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(values, starts))
        opening = self._opening[bins]
        self._opening[bins] = np.where(np.isnan(opening), values[starts], opening)

    def centres(self) -> Array:
        """The sample number in the middle of each bin."""
        starts = np.arange(self._count) * self.width
        return (starts + np.minimum(starts + self.width, self._samples) - 1) / 2

    def line_samples(self) -> Array:
        """The sample numbers at which `line` is drawn."""
        if self.width == 1:
            return self.centres()
        starts = np.arange(self._count) * self.width
        ends = np.minimum(starts + self.width, self._samples) - 1
        return np.column_stack([starts, ends]).ravel()

    def line(self) -> Array:
        """Both extremes of each bin, in the order in which the signal is moving."""
        if self.width == 1:
            return self.high
        rising = np.diff(self._opening, axis=0, append=self.high[-1:]) >= 0
        pairs = [np.where(rising, self.low, self.high), np.where(rising, self.high, self.low)]
        return np.stack(pairs, axis=1).reshape(-1, *self.low.shape[1:])

    def highs(self) -> Array:
        """The upper extremes alone, at the points of `line`."""
        return self.high if self.width == 1 else self.high.repeat(2, axis=0)
