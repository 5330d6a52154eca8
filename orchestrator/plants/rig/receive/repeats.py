"""Tell a sample that came twice from another one that has its number."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.plants.channels import Table

_KEPT_SAMPLES = 2**17
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with evenly spread bits


class RecentSamples:
    """Keeps a checksum of each of the latest samples."""

    def __init__(self) -> None:
        self._indices = np.full(_KEPT_SAMPLES, -1)
        self._checksums = np.zeros(_KEPT_SAMPLES, np.uint64)

    def add(self, first: int, table: Table) -> None:
        indices = np.arange(first, first + len(table))
        self._indices[indices % _KEPT_SAMPLES] = indices
        self._checksums[indices % _KEPT_SAMPLES] = _checksums(table)

    def compare(self, first: int, table: Table) -> tuple[int, int]:
        """How many of these samples repeat a kept one, and how many contradict one."""
        indices = np.arange(first, first + len(table))
        kept = self._indices[indices % _KEPT_SAMPLES] == indices
        same = self._checksums[indices % _KEPT_SAMPLES] == _checksums(table)
        return int((kept & same).sum()), int((kept & ~same).sum())


def _checksums(table: Table) -> NDArray[np.uint64]:
    bits = np.ascontiguousarray(table).view(np.uint64)
    weights = np.full(table.shape[1], _MIXER).cumprod()
    # Round numbers differ only in their top bits, which a product would lose.
    return np.asarray((bits ^ (bits >> np.uint64(32))) @ weights)
