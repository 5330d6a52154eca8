"""Percentiles of latency in fixed memory, and what a telling pattern in them means."""

import math
from collections import Counter

_BIN_RATIO = 1.01
_LEAST_S = 1e-6
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99}


class Latencies:
    """Each figure is rounded up, by at most 1 %."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()
        self._most_s = 0.0

    def add(self, latency_s: float, samples: int = 1) -> None:
        self._bins[math.ceil(math.log(max(latency_s, _LEAST_S), _BIN_RATIO))] += samples
        self._most_s = max(self._most_s, latency_s)

    def percentile(self, share: float) -> float | None:
        left = share * self._bins.total()
        for place in sorted(self._bins):
            left -= self._bins[place]
            if left <= 0:
                return min(_BIN_RATIO**place, self._most_s)
        return None

    def figures(self) -> dict[str, float | None]:
        figures = {name: self.percentile(share) for name, share in _PERCENTILES.items()}
        return figures | {"max": self._most_s if self._bins else None}


def nagle_warning(transit: Latencies) -> str | None:
    """A delayed ACK holds a small packet back for 40 ms, which no real path does so evenly."""
    low_s, high_s = transit.percentile(0.5), transit.percentile(0.9)
    if low_s and high_s and low_s >= 0.038 and high_s <= 0.05:
        return (
            "exchanges take an even 40 ms, the mark of Nagle's algorithm: "
            "put `set_tcp_nodelay true` into the broker's configuration"
        )
    return None
