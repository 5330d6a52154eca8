"""Read a window of a run once, into the sketches that its charts draw."""

from collections.abc import Iterator, Mapping

import numpy as np

from orchestrator.report.document import COLOURS
from orchestrator.report.sketch import Sketch
from orchestrator.report.surroundings import POWERS, surrounding_columns, surrounding_signals
from orchestrator.report.window import Window
from orchestrator.results.folder import RunFolder
from orchestrator.results.trend import Trend, curves
from orchestrator.signals import Array, Block, whole_legs

# These keep a page under 10 MB, of which the plotting library takes half.
_VALUES = 800_000
_OTHER_MODULES_SHARE = 0.45
_CHOSEN_WINDOW_FACTOR = 4
_MOST_NOTABLE_MODULES = 12
_PER_MODULE = ("voltage_v", "std_v", "v_cap")
_ONLY_AVERAGED = ("residual_v2", "module_off", *POWERS)
_AVERAGED = ("voltage_v", "capacitance_f", "i_clamp", *_ONLY_AVERAGED)

Signals = dict[str, Array]


class Traces:
    """`main` has the arms' signals and the `detailed` modules, and `modules` has every module.

    They are one sketch unless the arms are long. Then `modules` has to be coarser.
    """

    def __init__(self, window: Window, share: float = 1.0) -> None:
        """`share` is the part of a page's room that this run may take."""
        run = self._run = window.run
        arms, modules = len(run.arms), run.scenario.converter.modules
        self.few = modules <= len(COLOURS)
        """Whether each module of an arm can have a line and a colour of its own."""
        every = list(np.ndindex(arms, modules))
        self.detailed = every if self.few else window.notable_modules()[:_MOST_NOTABLE_MODULES]
        trend = run.trend() if window.thinned else None
        trend_width = trend.width if trend else 0
        values = share * _VALUES * (_CHOSEN_WINDOW_FACTOR if window.chosen else 1)
        columns = 3 * len(self.detailed) + 4 * arms + len(run.scenario.estimator.names) + 4
        columns += surrounding_columns(run.read(-1)) if run.samples else 0
        if self.few:  # the means take as much room as half a column for each module
            rows = values / (columns + len(every) / 2)
            self.main = self.modules = Sketch(window, rows, trend_width)
        else:
            rows = (1 - _OTHER_MODULES_SHARE) * values / (columns + 4 * arms)
            self.main = Sketch(window, rows, trend_width)
            rows = _OTHER_MODULES_SHARE * values / (2.5 * len(every))
            self.modules = Sketch(window, rows, trend_width)
        self._averaged_until: dict[str, int] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            if trend:
                self._add_trend(trend, window.samples)
            for part in window.kept:
                for block in run.blocks(part.start, part.stop):
                    self._add_block(block)
        for timing in run.timing():
            first = timing[:, 0].astype(np.int64)
            within = (first >= window.samples.start) & (first < window.samples.stop)
            if within.any():
                self.main.add_extremes("timing_s", first[within], timing[within, 2:4])

    def _add_trend(self, trend: Trend, samples: range) -> None:
        rows = slice(samples.start // trend.width, (samples.stop - 1) // trend.width + 1)
        indices = trend.width * np.arange(len(trend.low["v_arm"]))[rows]
        for extreme in (trend.low, trend.high):
            signals = {key: values[rows] for key, values in extreme.items()}
            for sketch, key, values in self._drawn(signals):
                sketch.add_trend(key, indices, values)
        means = trend.mean
        if "capacitance_f" in trend.low:  # it has no ripple, so its range is narrow
            means["capacitance_f"] = (trend.low["capacitance_f"] + trend.high["capacitance_f"]) / 2
        for key in means.keys() & _AVERAGED:
            self._averaging(key).add_to_means(key, indices, means[key][rows], trend.width)
            self._averaged_until[key] = trend.samples

    def _add_block(self, block: Block) -> None:
        signals = dict(curves(block, self._run.scenario.converter.rated_module_v))
        terminals = terminal_signals(self._run, block)
        signals |= terminals | surrounding_signals(self._run, block, terminals)
        for sketch, key, values in self._drawn(signals):
            sketch.add_samples(key, block.first, values)
        indices = np.arange(block.first, block.first + len(block))
        for key in signals.keys() & _AVERAGED:
            fresh = slice(max(self._averaged_until.get(key, 0) - block.first, 0), None)
            self._averaging(key).add_to_means(key, indices[fresh], signals[key][fresh])

    def _averaging(self, key: str) -> Sketch:
        return self.main if key in _ONLY_AVERAGED else self.modules

    def _drawn(self, signals: Mapping[str, Array]) -> Iterator[tuple[Sketch, str, Array]]:
        """What goes into lines and bands. Each step here keeps a bound a bound, so it can take
        the trend's extremes as well as samples."""
        for key, values in signals.items():
            if key not in _PER_MODULE:
                if values.ndim < 3 and key not in _ONLY_AVERAGED:
                    yield self.main, key, values
                continue
            if self.detailed:
                arms, modules = np.transpose(self.detailed)
                yield self.main, f"detailed/{key}", values[:, arms, modules]
            if key == "std_v":
                yield self.main, "largest_std_v", _largest(values)
            elif not self.few:
                yield self.modules, key, values
                yield self.main, f"range/{key}", _range(values)


def terminal_signals(run: RunFolder, block: Block) -> Signals:
    """By [sample, phase]: the output, and the current that flows through both arms of a leg."""
    signals = {key: each for key in ("v_out", "i_out") if (each := getattr(block, key)) is not None}
    if legs := whole_legs(run.arms):
        upper, lower = ([places[side] for places in legs.values()] for side in (0, 1))
        signals["i_circulating"] = (block.i_arm[:, upper] + block.i_arm[:, lower]) / 2
        signals.setdefault("i_out", block.i_arm[:, upper] - block.i_arm[:, lower])
        if "v_out" not in signals:
            signals["v_inner"] = (block.v_arm[:, lower] - block.v_arm[:, upper]) / 2
    return signals


def _largest(values: Array) -> Array:
    """Of any module."""
    return np.asarray(np.fmax.reduce(values.reshape(len(values), -1), axis=1))


def _range(voltage_v: Array) -> Array:
    """Each arm's lowest and highest module."""
    return np.stack([np.fmin.reduce(voltage_v, axis=2), np.fmax.reduce(voltage_v, axis=2)], axis=2)
