"""The coarse course of a whole run, in a fixed amount of memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from orchestrator.signals import Array, Block, switching_states

_SIGNALS = (
    "v_arm",
    "i_arm",
    "v_cap",
    "i_clamp",
    "v_out",
    "i_out",
    "v_dc",
    "i_dc",
    "v_grid",
    "is_blocked",
)
_AVERAGED = ("v_cap", "i_clamp", "voltage_v", "residual_v2", "module_off")
_LAYERS = (np.fmin, np.fmax, np.add, np.add)  # how the least, greatest, sum and count combine
_EMPTY = (np.nan, np.nan, 0, 0)


@dataclass
class Trend:
    """The least and the greatest values in bins of `width` samples, which widen as a run grows.

    Its keys are those of `curves`, and `timing_s`. Bin k starts at sample k · width, and is NaN if
    it got nothing.
    """

    most_bins: int
    """An even number."""
    width: int = 1
    samples: int = 0
    layers: dict[str, Array] = field(default_factory=dict)
    """By key, then [layer, bin]: the least and greatest values, and for some the sum and count."""

    @property
    def low(self) -> dict[str, Array]:
        return {key: layers[0] for key, layers in self._filled()}

    @property
    def high(self) -> dict[str, Array]:
        return {key: layers[1] for key, layers in self._filled()}

    @property
    def mean(self) -> dict[str, Array]:
        """Of the module voltages, the clamp currents and the residual."""
        with np.errstate(invalid="ignore"):
            return {key: each[2] / each[3] for key, each in self._filled() if key in _AVERAGED}

    def add(self, block: Block, rated_v: float) -> None:
        """Take the next samples."""
        self.samples = block.first + len(block)
        samples = np.arange(block.first, self.samples)
        with np.errstate(invalid="ignore", over="ignore"):
            while self.samples > self.width * self.most_bins:
                self._widen()
            for key, values in curves(block, rated_v):
                self._add(key, samples, values)

    def add_timing(self, rows: Array) -> None:
        """Take rows of `timing.npy` whose samples it has been given."""
        self._add("timing_s", rows[:, 0].astype(np.int64), rows[:, 2:4])

    def _filled(self) -> Iterator[tuple[str, Array]]:
        bins = -(-self.samples // self.width)
        return ((key, layers[:, :bins]) for key, layers in self.layers.items())

    def _add(self, key: str, samples: Array, values: Array) -> None:
        inputs = [values, values]
        if key in _AVERAGED:
            known = np.isfinite(values)
            inputs += [np.where(known, values, 0), known.astype("<f4")]
        if key not in self.layers:
            shape = (self.most_bins, *values.shape[1:])
            self.layers[key] = np.stack([np.full(shape, e, "<f4") for e in _EMPTY[: len(inputs)]])
        bins, starts = np.unique(samples // self.width, return_index=True)
        for layer, combine, new in zip(self.layers[key], _LAYERS, inputs, strict=False):
            layer[bins] = combine(layer[bins], combine.reduceat(new, starts))

    def _widen(self) -> None:
        self.width *= 2
        half = self.most_bins // 2
        for layers in self.layers.values():
            for layer, combine, empty in zip(layers, _LAYERS, _EMPTY, strict=False):
                layer[:half], layer[half:] = combine(layer[::2], layer[1::2]), empty


def curves(block: Block, rated_v: float) -> Iterator[tuple[str, Array]]:
    """What is worth drawing of a block. Of the estimates it takes the first estimator's.

    `error_v/NAME` is each estimator's largest error of any module. Without true voltages,
    `residual_v` is what the estimates leave unexplained of the arm voltage. A sample in dead time
    is a whole module off: `module_off` marks those, and `residual_v2` is the square of the others.
    """
    yield from ((key, values) for key, values in block.arrays().items() if key in _SIGNALS)
    if (first := next(iter(block.estimates.values()), None)) is None:
        return
    yield from first.arrays().items()
    if block.v_cap is not None:
        for name, estimates in block.estimates.items():
            errors_v = np.abs(estimates.voltage_v - block.v_cap).reshape(len(block), -1)
            yield f"error_v/{name}", np.fmax.reduce(errors_v, axis=1)
        return
    explained_v = np.einsum("kaj,kaj->ka", switching_states(block), first.voltage_v)
    residual_v = block.v_arm - explained_v
    if block.gates.shape[1] > 1:  # the gates of a blocked converter explain nothing
        residual_v[~block.gates.any(axis=(1, 2))] = np.nan
    off = np.abs(residual_v) > rated_v / 2
    yield "residual_v", residual_v
    yield "residual_v2", np.where(off, np.nan, residual_v**2)
    yield "module_off", np.where(np.isnan(residual_v), np.nan, off)
