"""The one rule that turns a sample's number into a time, and back."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Clock:
    """Sample k of a run is at time (origin + k) / sample_hz.

    A time is never a running sum, so no step is lost to rounding however long the run.
    """

    sample_hz: float
    origin: float = 1.0

    @overload
    def time_s(self, sample: float) -> float: ...
    @overload
    def time_s(self, sample: NDArray[Any]) -> NDArray[np.float64]: ...
    def time_s(self, sample: float | NDArray[Any]) -> float | NDArray[np.float64]:
        return (self.origin + sample) / self.sample_hz

    def nearest_sample(self, time_s: float) -> int:
        return round(time_s * self.sample_hz - self.origin)


def period_ends(first: int, period: int) -> slice:
    """The rows of a block from sample `first` that are the last of `period` samples of the run."""
    return slice(-(first + 1) % period, None, period)
