"""Boil a run of any length down to the envelopes that its charts draw."""

from collections.abc import Iterator

import numpy as np

from orchestrator.report.envelope import Envelope
from orchestrator.results import layout
from orchestrator.results.arrays import open_array
from orchestrator.results.folder import Run
from orchestrator.signals import Array, Block

_MOST_BINS = 2000
# Bins times columns. These two keep a page under 10 MB, of which the plotting library takes half.
_MODULE_BINS = 48_000
_ARM_BINS = 60_000
_TIMING_ROWS = 100_000
_PER_MODULE = ("true_v", "estimate_v", "std_v", "capacitance_f")


class Traces:
    def __init__(self, run: Run, share: float = 1.0) -> None:
        """`share` is the part of a page's budget that this run may take."""
        self._run = run
        arms, estimators = len(run.arms), len(run.scenario.estimator.names)
        module_bins = share * _MODULE_BINS / (arms * run.scenario.converter.modules)
        arm_bins = share * _ARM_BINS / (6 * arms + estimators + 4)
        self._bins = {True: module_bins, False: arm_bins}
        self.envelopes: dict[str, Envelope] = {}
        for block in run.blocks():
            indices = np.arange(block.first, block.first + len(block))
            with np.errstate(invalid="ignore", over="ignore"):
                for key, values in self._signals(block):
                    self._envelope(key).add(indices, values)
        timing = open_array(run.path / f"{layout.TIMING}.npy")
        for start in range(0, timing.rows if timing and run.samples else 0, _TIMING_ROWS):
            assert timing is not None
            rows = timing.read(start, min(start + _TIMING_ROWS, timing.rows))
            self._envelope("timing_ms").add(rows[:, 0].astype(np.int64), 1000 * rows[:, 2:4])

    def seconds(self, samples: Array) -> Array:
        return (self._run.origin + samples) / self._run.scenario.sample_hz

    def _envelope(self, key: str) -> Envelope:
        if key not in self.envelopes:
            bins = min(max(int(self._bins[key in _PER_MODULE]), 2), _MOST_BINS)
            self.envelopes[key] = Envelope(self._run.samples, bins)
        return self.envelopes[key]

    def _signals(self, block: Block) -> Iterator[tuple[str, Array]]:
        percent_v = self._run.scenario.converter.rated_module_v / 100
        yield from (("v_arm", block.v_arm), ("i_arm", block.i_arm))
        if block.v_out is not None and block.i_out is not None:
            yield from (("v_out", block.v_out), ("i_out", block.i_out))
        elif self._run.arms == self._run.scenario.converter.arms:
            yield "v_inner", (block.v_arm[:, 1::2] - block.v_arm[:, ::2]) / 2
            yield "i_out", block.i_arm[:, ::2] - block.i_arm[:, 1::2]
        if block.v_cap is not None:
            yield "true_v", block.v_cap
            yield "true_range_v", _range(block.v_cap)
        for place, (name, estimates) in enumerate(block.estimates.items()):
            if block.v_cap is not None:
                errors_v = np.abs(estimates.voltage_v - block.v_cap).reshape(len(block), -1)
                yield f"error_pct/{name}", np.fmax.reduce(errors_v, axis=1) / percent_v
            if place == 0:
                yield "estimate_v", estimates.voltage_v
                yield "estimate_range_v", _range(estimates.voltage_v)
                if estimates.std_v is not None:
                    yield "std_v", estimates.std_v
                    yield "std_pct", estimates.std_v.max(axis=(1, 2)) / percent_v
                if estimates.capacitance_f is not None:
                    yield "capacitance_f", estimates.capacitance_f
                if block.v_cap is None:
                    explained_v = np.einsum("kaj,kaj->ka", block.gates, estimates.voltage_v)
                    yield "residual_v", block.v_arm - explained_v


def _range(voltage_v: Array) -> Array:
    """Each arm's lowest and highest module."""
    by_module = np.ascontiguousarray(np.moveaxis(voltage_v, 2, 0))  # far quicker to reduce
    return np.stack([np.fmin.reduce(by_module), np.fmax.reduce(by_module)], axis=2)
