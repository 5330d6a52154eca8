"""`[network]`: seeded loss, outages, delay and jitter, all counted in samples.

Samples travel in packets of fixed length, whose fates depend on the seed and their number alone.
So a study gives the same result on any machine, broker and block size.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orchestrator.scenario.sections import Network
from orchestrator.signals import Arrays, Block, blanked, measured_arrays

_PACKETS_A_DRAW = 1024


class Impairment:
    def __init__(self, network: Network, sample_hz: float) -> None:
        self._network, self._sample_hz = network, sample_hz
        self._longest_lag = round((network.delay_s + network.jitter_s) * sample_hz)
        self._draws: dict[int, NDArray[np.float64]] = {}
        self._recent: dict[str, NDArray[Any]] = {}
        self._newest_shown = 0

    def lose(self, block: Block) -> Block:
        """The block as the node gets it."""
        lost, _ = self.fates(block.first, len(block))
        if not lost.any():
            return block
        signals: dict[str, Any] = {
            name: blanked(values, lost) for name, values in measured_arrays(block).items()
        }
        return replace(block, **signals)

    def delay(self, first: int, estimates: Arrays) -> Arrays:
        """For each sample, the newest estimate that had come back by then."""
        if not self._longest_lag:
            return estimates
        samples = len(next(iter(estimates.values())))
        _, lags = self.fates(first, samples)
        shown = np.maximum(np.arange(first, first + samples) - lags, self._newest_shown)
        shown = np.maximum.accumulate(shown)  # one that was overtaken is not shown
        self._newest_shown = int(shown[-1])
        delayed = {}
        for name, values in estimates.items():
            known = np.concatenate([self._recent.get(name, values[:0]), values])
            delayed[name] = known[shown - (first + samples - len(known))]
            self._recent[name] = known[-self._longest_lag :]
        return delayed

    def answer_lag(self, sample: int) -> int | None:
        """How many samples late the answer to this one is; `None` if it is lost."""
        losses, lags = self.fates(sample, 1)
        return None if losses[0] else int(lags[0])

    def fates(self, first: int, samples: int) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Whether each sample is lost, and how many samples late its answer is."""
        network, indices = self._network, np.arange(first, first + samples)
        packets = indices // network.packet_samples
        chunks = range(packets[0] // _PACKETS_A_DRAW, packets[-1] // _PACKETS_A_DRAW + 1)
        drawn = [self._chunk(chunk) for chunk in chunks]
        table = drawn[0] if len(drawn) == 1 else np.concatenate(drawn)
        for_loss, for_jitter = table[packets - chunks[0] * _PACKETS_A_DRAW].T
        lost = for_loss < network.loss_share
        for outage in network.outages:
            start = outage.start_s * self._sample_hz - 0.5
            lost |= (indices > start) & (indices < start + outage.duration_s * self._sample_hz)
        lags = (network.delay_s + for_jitter * network.jitter_s) * self._sample_hz
        return lost, np.round(lags).astype(np.int64)

    def _chunk(self, chunk: int) -> NDArray[np.float64]:
        if chunk not in self._draws:
            self._draws = {key: each for key, each in self._draws.items() if abs(key - chunk) < 4}
            # A bit generator's raw stream, unlike `Generator`'s, is the same in every NumPy.
            bits = np.random.PCG64([self._network.seed, chunk]).random_raw(2 * _PACKETS_A_DRAW)
            self._draws[chunk] = (bits >> 11).reshape(-1, 2) / 2**53
        return self._draws[chunk]
