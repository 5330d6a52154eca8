"""Notice loss that repeats. A network loses frames at random, so that is the rig's own doing."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

SENDING_PERIOD_HINT = (
    "check the period at which the rig sends, which may be set apart from its model's step "
    "(Typhoon's ETH VE Send has a sample time of its own, 1 ms by default)"
)
_KEPT_GAPS = 1000
_SHORT_PERIOD = 20  # samples; below it, random loss looks regular more easily
_FEWEST_GAPS = 8
_FEWEST_SHORT_GAPS = 30


class LossPattern:
    """Keeps the latest gaps, as the first sample lost and the first one after."""

    def __init__(self, sample_hz: float) -> None:
        self._hz = sample_hz
        self._gaps: deque[list[int]] = deque(maxlen=_KEPT_GAPS)
        self._warnings: list[str] = []

    def add(self, first: int, lost: NDArray[np.bool_]) -> None:
        edges = first + np.diff(lost, prepend=False, append=False).nonzero()[0]
        for start, stop in edges.reshape(-1, 2).tolist():
            if self._gaps and self._gaps[-1][1] == start:
                self._gaps[-1][1] = stop
            else:
                self._gaps.append([start, stop])

    def warnings(self) -> list[str]:
        """Once given, the warning stays as it is."""
        if not self._warnings and len(self._gaps) >= _FEWEST_GAPS:
            starts, stops = np.array(self._gaps).T
            period, length = _steady(np.diff(starts)), _steady(stops - starts)
            if period and length and (period >= _SHORT_PERIOD or len(starts) >= _FEWEST_SHORT_GAPS):
                self._warnings.append(
                    f"its loss is regular: {length} of every {period} samples "
                    f"({1e3 * period / self._hz:.3g} ms). A network loses at random, so "
                    f"{SENDING_PERIOD_HINT}, and whether its sender overruns"
                )
        return list(self._warnings)


def _steady(counts: NDArray[np.int64]) -> int | None:
    """Their median, if most of them are near it."""
    low, median, high = np.percentile(counts, (15, 50, 85), method="nearest")
    return int(median) if high - low <= max(1, 0.1 * median) else None
