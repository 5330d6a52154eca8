"""The charts of one run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orchestrator.report.document import INK, Chart, Extremes, Heatmap, Series, View, colour, darker
from orchestrator.report.sketch import Sketch
from orchestrator.report.surroundings import surrounding_charts
from orchestrator.report.traces import Traces
from orchestrator.report.window import Window, overlap
from orchestrator.results.capacitances import still_unknown
from orchestrator.results.folder import RunFolder
from orchestrator.results.scoring import worst_innovation_v
from orchestrator.results.truth import true_capacitances_f
from orchestrator.results.wording import figure, seconds
from orchestrator.signals import Array, Block, whole_legs

ERROR_AXIS = "share of rated module voltage (%)"
TERMINALS = {
    "v_out": ("Output voltage", "V"),
    "v_inner": ("Output voltage before the arm inductors", "V"),
    "i_out": ("Output current", "A"),
    "i_circulating": ("Circulating current", "A"),
}
_VOLTS, _AMPERES, _MODULE_AXIS = "voltage (V)", "current (A)", "module (number)"
_SIGMAS = 3
_WITH_DOUBT = f"estimate ± {_SIGMAS}σ"
_GREY = "#777777"


class RunCharts:
    """Iterates over the charts for which the window has signals."""

    def __init__(self, window: Window) -> None:
        self._window, self._run = window, window.run
        self.traces = Traces(window)
        self._main, self._few = self.traces.main, self.traces.few
        self._converter = self._run.scenario.converter
        self._marks = window.marks()
        self._has_truth = "detailed/v_cap" in self._main or "range/v_cap" in self._main

    def __iter__(self) -> Iterator[Chart]:
        modules = self.traces.modules
        if "voltage_v" in modules:
            estimated = (self._voltages(), self._one_module(), self._balance(), *self._errors())
            yield from map(self._with_doubts, estimated)
        if "residual_v" in self._main and not self._has_truth:
            yield self._residual()
        if "capacitance_f" in modules:
            yield from self._capacitances()
        for chart in surrounding_charts(self._run, self._main):
            yield replace(chart, marks=self._marks)
        yield from self._terminals()
        if "i_clamp" in modules and self._converter.clamps:
            yield self._clamp_currents()
        if "timing_s" in self._main:
            yield self._timing()

    def _over_time(
        self, key: str, title: str, y_label: str, views: dict[str, View], note: str = ""
    ) -> Chart:
        chart = Chart(key, title, y_label, views, note=note, marks=self._marks)
        return self._opening_on_the_alarm(chart)

    def _opening_on_the_alarm(self, chart: Chart) -> Chart:
        view = f"{self._window.first_alarmed_arm()} arm"
        return replace(chart, opens_with=view) if view in chart.views else chart

    def _with_doubts(self, chart: Chart) -> Chart:
        """A view's name begins with its arm's, unless it shows them all."""
        if not self._window.trust.doubts:
            return chart
        arms = self._run.arms
        doubted = {name: self._window.doubted_s(name.split()[:1] or arms) for name in chart.views}
        return replace(chart, doubted=doubted)

    def _arms(self) -> Iterator[tuple[int, str]]:
        return ((a, f"{arm} arm") for a, arm in enumerate(self._run.arms))

    def _voltages(self) -> Chart:
        modules, views = self._converter.modules, dict[str, View]()
        labels = _numbered("module", modules) if self._few else ["lowest module", "highest module"]
        family = "detailed" if self._few else "range"
        for a, arm in self._arms():
            columns = [(a * modules + j,) if self._few else (a, j) for j in range(len(labels))]
            series = views[arm] = [
                self._main.series(label, f"{family}/voltage_v", *columns[j], colour=colour(j))
                for j, label in enumerate(labels)
            ]
            for j, column in enumerate(columns if self._has_truth else ()):
                true = _true(self._main, f"{family}/v_cap", *column)
                series.append(replace(true, name=f"true {labels[j]}", colour=darker(colour(j))))
        note = f"Estimates of {self._run.scenario.estimator.names[0]}."
        return self._over_time("voltages", "Module voltages", _VOLTS, views, note)

    def _one_module(self) -> Chart:
        run, views = self._run, dict[str, View]()
        detailed = {place: column for column, place in enumerate(self.traces.detailed)}
        every = np.ndindex(len(run.arms), self._converter.modules)
        for a, j in dict.fromkeys([*self._window.notable_modules(), *every]):
            sketch, family, column = self.traces.modules, "", [a, j]
            if (a, j) in detailed:
                sketch, family, column = self._main, "detailed/", [detailed[a, j]]
            estimate = sketch.series("estimate", f"{family}voltage_v", *column)
            if f"{family}std_v" in sketch:
                estimate = _with_band(estimate, sketch.series("", f"{family}std_v", *column))
            true = [_true(sketch, f"{family}v_cap", *column)] if self._has_truth else []
            views[f"{run.arms[a]} {j + 1}"] = [estimate, *true]
        note = "The list begins with any that is worst estimated, or has an alarm or an event."
        note += "" if self._few else " The others are drawn more coarsely."
        chart = self._over_time("module", "One module", _VOLTS, views, note)
        return replace(chart, first_view_only=True)

    def _balance(self) -> Chart:
        sketch, label = self.traces.modules, "above the arm's mean (V)"
        mean_v = sketch.means("voltage_v")
        off_v = mean_v - mean_v.mean(axis=2, keepdims=True)
        views = self._means_by_arm(off_v, "module", label)
        note = f"Each module less its arm's mean, averaged over {sketch.width_text}."
        y_label = label if self._few else _MODULE_AXIS
        return self._over_time("balance", "Balance, as estimated", y_label, views, note)

    def _means_by_arm(self, means: Array, noun: str, label: str = "") -> dict[str, View]:
        """A line for each module or clamp or, if they are many, a map."""
        x = self.traces.modules.bin_times
        if not self._few:
            return {arm: Heatmap(x, means[:, a].T, label) for a, arm in self._arms()}
        names = list(enumerate(_numbered(noun, means.shape[2])))
        return {
            arm: [Series(name, x, means[:, a, j], colour(j)) for j, name in names]
            for a, arm in self._arms()
        }

    def _errors(self) -> Iterator[Chart]:
        per_v, series = 100 / self._converter.rated_module_v, []
        for place, name in enumerate(self._run.scenario.estimator.names):
            if (key := f"error_v/{name}") in self._main:
                series.append(_scaled(self._main.series(name, key, colour=colour(place)), per_v))
        if "largest_std_v" in self._main:
            doubt = self._main.series(f"{_SIGMAS}σ as reported", "largest_std_v", colour=INK)
            doubt = replace(doubt, style="dotted") if series else doubt
            series.append(_scaled(doubt, _SIGMAS * per_v))
        if series:
            title = "Largest error of any module"
            if not self._has_truth:
                title = f"{_SIGMAS}σ of the least certain module"
            yield replace(self._over_time("error", title, ERROR_AXIS, {"": series}), log_y=True)

    def _residual(self) -> Chart:
        main, x, views = self._main, self._main.bin_times, dict[str, View]()
        sensors = self._run.scenario.sensors
        scores = next(iter(self._run.summary["estimators"].values()))
        lagging = sensors is not None and any(
            sensors.of_arm(arm).voltage for _, arm in self._arms()
        )
        if "residual_v2" in main:
            rms_v, off_pct = np.sqrt(main.means("residual_v2")), 100 * main.means("module_off")
            series = [Series(arm, x, rms_v[:, a], colour(a)) for a, arm in self._arms()]
            if sensors and sensors.voltage_noise_v:
                series.append(_level("the sensor's noise", x, sensors.arm_noise_v))
            if lagging and (innovation_v := worst_innovation_v(scores)):
                level = _level("innovation, whole run", x, innovation_v)
                series.append(replace(level, colour=INK, style="dotted"))
            views["RMS of the residual (V)"] = series
            views["samples over half a module off (%)"] = [
                Series(arm, x, off_pct[:, a], colour(a)) for a, arm in self._arms()
            ]
        views["residual of every sample (V)"] = self._by_arm("residual_v")
        note = (
            f"The measured arm voltage less the estimates of its inserted modules. The RMS is over "
            f"{main.width_text}. It leaves out samples that are over half a module off, as one "
            "taken in dead time is, and includes the switches' drops."
        )
        if lagging:
            note += (
                " Behind a slow sensor it is mostly the lag after each edge, and only a change in "
                "it is news. The filter models that lag, so judge its fit by the innovation."
            )
        return self._over_time("residual", "What the estimates leave unexplained", "", views, note)

    def _capacitances(self) -> Iterator[Chart]:
        y_label, sketch = "capacitance (mF)", self.traces.modules
        answered = range(self._run.estimated_samples)
        parts = [part for each in self._window.kept if (part := overlap(each, answered))]
        if parts and len(last := self._run.last_estimated(parts[-1].stop)):
            yield self._last_capacitances(last, y_label)
        if self._few:
            views = self._means_by_arm(1000 * sketch.means("capacitance_f"), "module")
            note = f"Averaged over {sketch.width_text}."
            note += " From the trend, it is the middle of the range." * self._window.thinned
            title = "Capacitances over time"
            yield self._with_doubts(
                self._over_time("capacitance-history", title, y_label, views, note)
            )

    def _last_capacitances(self, block: Block, y_label: str) -> Chart:
        run, numbers = self._run, np.arange(1, self._converter.modules + 1)
        sample, last = block.first, block.estimates[run.scenario.estimator.names[0]]
        assert last.capacitance_f is not None
        std_f, nameplate_f = last.capacitance_std_f, self._converter.capacitance_f
        true_f, views = true_capacitances_f(run, sample), dict[str, View]()
        for a, arm in self._arms():
            estimate = Series("estimate", numbers, 1000 * last.capacitance_f[0, a], style="markers")
            if std_f is not None:
                band = 1000 * _SIGMAS * std_f[0, a]
                estimate = replace(estimate, name=_WITH_DOUBT, band=band)
            series = views[arm] = [estimate, _level("nameplate", numbers, 1000 * nameplate_f)]
            if true_f is not None:
                series.append(Series("true", numbers, 1000 * true_f[a], INK, "rings"))
        note = f"At {seconds(run.clock.time_s(sample))}."
        if std_f is not None:
            least, most = (
                figure(100 * float(each) / nameplate_f) for each in (std_f.min(), std_f.max())
            )
            note += f" The standard deviation σ is from {least} to {most} % of the nameplate."
            if unknown := int(still_unknown(last, nameplate_f).sum()):
                note += f" {unknown} of {std_f.size} are still no better than the nameplate."
        title = "Capacitances at the end"
        return self._opening_on_the_alarm(
            Chart("capacitance", title, y_label, views, _MODULE_AXIS, note=note, counted_x=True)
        )

    def _terminals(self) -> Iterator[Chart]:
        for key, (title, unit) in TERMINALS.items():
            if key in self._main:
                names = phase_names(self._run, self._main.highs(key).shape[1])
                series = [
                    self._main.series(name or title.lower(), key, p, colour=colour(p))
                    for p, name in enumerate(names)
                ]
                note = "Half the sum of a leg's two arm currents." if key == "i_circulating" else ""
                yield self._over_time(
                    key, title, _VOLTS if unit == "V" else _AMPERES, {"": series}, note
                )
        for key, noun, y_label in (("v_arm", "voltage", _VOLTS), ("i_arm", "current", _AMPERES)):
            if key in self._main:
                yield self._over_time(key, f"Measured arm {noun}", y_label, {"": self._by_arm(key)})

    def _clamp_currents(self) -> Chart:
        sketch = self.traces.modules
        views = self._means_by_arm(sketch.means("i_clamp"), "clamp", _AMPERES)
        note = f"Averaged over {sketch.width_text}. Clamp j conducts from module j + 1 to j."
        y_label = _AMPERES if self._few else "clamp (number)"
        return self._over_time("i_clamp", "Clamp currents", y_label, views, note)

    def _timing(self) -> Chart:
        slowest_ms = 1000 * self._main.highs("timing_s")
        used = np.isfinite(slowest_ms[:, 0])
        x = self._main.bin_times[used]
        series = [
            Series(
                name, x, slowest_ms[used, place], colour(place), "joined" if len(x) < 30 else "line"
            )
            for place, name in enumerate(("from sample to estimate", "computing in the node"))
        ]
        note = (
            f"The slowest block of {self._main.width_text}. "
            "Unless the run is paced, latency is mostly time in a queue."
        )
        return Chart("link", "Link timing", "time taken (ms)", {"": series}, note=note)

    def _by_arm(self, key: str) -> list[Series]:
        return [self._main.series(arm, key, a, colour=colour(a)) for a, arm in self._arms()]


def phase_names(run: RunFolder, columns: int) -> list[str]:
    """Of a terminal signal's columns. A single leg's phase needs no name."""
    if run.scenario.converter.phases == 1:
        return [""]
    return [f"phase {phase}" for phase in ("abc" if columns == 3 else whole_legs(run.arms))]


def _numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {number}" for number in range(1, count + 1)]


def _true(sketch: Sketch, key: str, *column: int) -> Series:
    return sketch.series("true", key, *column, colour=INK, style="dotted")


def _with_band(estimate: Series, std: Series) -> Series:
    extremes = estimate.extremes
    if extremes is not None and std.extremes is not None:
        extremes = replace(extremes, band=_SIGMAS * std.extremes.high)
    return replace(estimate, name=_WITH_DOUBT, band=_SIGMAS * std.y, extremes=extremes)


def _level(name: str, x: Array, value: float) -> Series:
    return Series(name, x[[0, -1]], np.full(2, value), _GREY, "dashed")


def _scaled(series: Series, factor: float) -> Series:
    extremes = series.extremes
    if extremes is not None:
        extremes = Extremes(extremes.x, factor * extremes.low, factor * extremes.high)
    return replace(series, y=factor * series.y, extremes=extremes)
