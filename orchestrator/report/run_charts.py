"""The charts of one run."""

from collections.abc import Iterator

import numpy as np

from orchestrator.report.document import COLOURS, INK, Chart, Heatmap, Series, colour
from orchestrator.report.traces import Traces
from orchestrator.results.folder import Run
from orchestrator.results.scoring import true_capacitances_f
from orchestrator.signals import Array

_MAX_MARKS = 30
_DEVIATIONS = 3


class RunCharts:
    def __init__(self, run: Run) -> None:
        self._run, self._traces = run, Traces(run)
        self._envelopes = self._traces.envelopes
        self._modules = run.scenario.converter.modules
        self._few = self._modules <= len(COLOURS)
        raised = [alarm for alarm in run.summary["alarms"] if alarm["active"]]
        marks = [(event.time_s, "event") for event in run.scenario.events]
        marks += [(alarm["time_s"], alarm["kind"]) for alarm in raised]
        end_s = (run.origin + run.samples) / run.scenario.sample_hz
        self._marks = [mark for mark in dict.fromkeys(marks) if mark[0] <= end_s][:_MAX_MARKS]
        self._columns: dict[str, tuple[Array, dict[tuple[int, ...], Array]]] = {}

    def __iter__(self) -> Iterator[Chart]:
        if "estimate_v" in self._envelopes:
            yield from self._voltages()
            yield from self._errors()
        if "capacitance_f" in self._envelopes:
            yield from self._capacitances()
        yield from self._terminals()
        if timing := self._envelopes.get("timing_ms"):
            used = np.isfinite(timing.high[:, 0])
            x = self._traces.seconds(timing.centres()[used])
            series = [
                Series(name, x, timing.high[used, place], colour(place))
                for place, name in enumerate(("from sample to estimate", "computing in the node"))
            ]
            note = "The slowest block. Unless the run is paced, latency is mostly time in a queue."
            yield Chart("link", "Link timing", "time taken (ms)", {"": series}, note=note)

    def _line(self, key: str, *column: int) -> tuple[Array, Array]:
        """The same objects at each call, so that a page stores them once."""
        if key not in self._columns:
            envelope = self._envelopes[key]
            lines = _DEVIATIONS * envelope.highs() if key == "std_v" else envelope.line()
            lines = 1000 * lines if key == "capacitance_f" else lines
            columns = {place: lines[:, *place] for place in np.ndindex(lines.shape[1:])}
            self._columns[key] = self._traces.seconds(envelope.line_samples()), columns
        x, columns = self._columns[key]
        return x, columns[column]

    def _band(self, arm: int, module: int) -> Array | None:
        return self._line("std_v", arm, module)[1] if "std_v" in self._envelopes else None

    def _voltages(self) -> Iterator[Chart]:
        run, has_truth = self._run, "true_v" in self._envelopes
        name = run.scenario.estimator.names[0]
        views: dict[str, list[Series] | Heatmap] = {}
        for a, arm in enumerate(run.arms):
            series = views[f"{arm} arm"] = []
            shown = range(self._modules) if self._few else range(2)
            for j in shown:
                label = f"module {j + 1}" if self._few else ("lowest module", "highest module")[j]
                suffix = "v" if self._few else "range_v"
                band = self._band(a, j) if self._few else None
                series.append(
                    Series(label, *self._line(f"estimate_{suffix}", a, j), colour(j), band=band)
                )
                if has_truth:
                    true = self._line(f"true_{suffix}", a, j)
                    series.append(Series("true", *true, INK, "dotted", listed=j == shown[-1]))
        note = f"Estimates of {name}" + (
            f", with bands of {_DEVIATIONS} standard deviations."
            if "std_v" in self._envelopes
            else "."
        )
        yield Chart(
            "voltages", "Module voltages", "voltage (V)", views, note=note, marks=self._marks
        )

        places = list(np.ndindex(len(run.arms), self._modules))
        if worst := run.summary["estimators"][name]["max_error_at"]:
            places.sort(key=lambda p: (run.arms[p[0]], p[1] + 1) != (worst["arm"], worst["module"]))
        views = {}
        for a, j in places:
            series = [Series("estimate", *self._line("estimate_v", a, j), band=self._band(a, j))]
            if has_truth:
                series.append(Series("true", *self._line("true_v", a, j), INK, "dotted"))
            views[f"{run.arms[a]} {j + 1}"] = series
        note = "The module with the largest error comes first." if worst else ""
        yield Chart(
            "module", "One module", "voltage (V)", views,
            note=note, marks=self._marks, first_view_only=True,
        )  # fmt: skip
        if not self._few:
            envelope = self._envelopes["estimate_v"]
            middle_v = (envelope.low + envelope.high) / 2
            off_v = middle_v - middle_v.mean(axis=2, keepdims=True)
            x = self._traces.seconds(envelope.centres())
            views = {
                f"{arm} arm": Heatmap(x, off_v[:, a].T, "above the arm's mean (V)")
                for a, arm in enumerate(run.arms)
            }
            yield Chart("balance", "Balance, as estimated", "module (number)", views)

    def _errors(self) -> Iterator[Chart]:
        series = error_series(self._traces)
        if deviation := self._envelopes.get("std_pct"):
            x = self._traces.seconds(deviation.centres())
            label = f"{_DEVIATIONS} reported deviations"
            series.append(Series(label, x, _DEVIATIONS * deviation.high, INK, "dotted"))
        if series:
            title = "Largest error of any module" if "true_v" in self._envelopes else "Uncertainty"
            y_label = "share of rated module voltage (%)"
            yield Chart("error", title, y_label, {"": series}, log_y=True, marks=self._marks)
        if "residual_v" in self._envelopes:
            note = "Spikes of one module's voltage are samples that fell into dead time."
            title = "Arm voltage less the sum of its inserted modules' estimates"
            yield Chart("residual", title, "voltage (V)", self._by_arm("residual_v"), note=note)

    def _capacitances(self) -> Iterator[Chart]:
        run, numbers = self._run, np.arange(1, self._modules + 1)
        last = run.estimated_samples - 1
        final_f = next(iter(run.read(last, last + 1).estimates.values())).capacitance_f
        true_f = true_capacitances_f(run, last)
        views: dict[str, list[Series] | Heatmap] = {}
        for a, arm in enumerate(run.arms if final_f is not None and len(final_f) else ()):
            assert final_f is not None
            series = [Series("estimate", numbers, 1000 * final_f[0, a], style="markers")]
            if true_f is not None:
                series.append(Series("true", numbers, 1000 * true_f[a], INK, "rings"))
            views[f"{arm} arm"] = series
        y_label = "capacitance (mF)"
        if views:
            yield Chart("capacitance", "Capacitances at the end", y_label, views, "module (number)")
        if self._few:
            views = {
                f"{arm} arm": [
                    Series(f"module {j + 1}", *self._line("capacitance_f", a, j), colour(j))
                    for j in range(self._modules)
                ]
                for a, arm in enumerate(run.arms)
            }
            title = "Capacitances over time"
            yield Chart("capacitance-history", title, y_label, views, marks=self._marks)

    def _terminals(self) -> Iterator[Chart]:
        phases = ["output"] if self._run.scenario.converter.phases == 1 else ["a", "b", "c"]
        for key, title, y_label in (
            ("v_out", "Output voltage", "voltage (V)"),
            ("v_inner", "Output voltage before the arm inductors", "voltage (V)"),
            ("i_out", "Output current", "current (A)"),
        ):
            if key in self._envelopes:
                series = [Series(n, *self._line(key, p), colour(p)) for p, n in enumerate(phases)]
                yield Chart(key, title, y_label, {"": series})
        if "v_arm" in self._envelopes:
            yield Chart("v_arm", "Measured arm voltage", "voltage (V)", self._by_arm("v_arm"))
            yield Chart("i_arm", "Measured arm current", "current (A)", self._by_arm("i_arm"))

    def _by_arm(self, key: str) -> dict[str, list[Series] | Heatmap]:
        arms = enumerate(self._run.arms)
        return {"": [Series(f"{arm} arm", *self._line(key, a), colour(a)) for a, arm in arms]}


def error_series(traces: Traces, prefix: str = "", first_colour: int = 0) -> list[Series]:
    """Each estimator's largest error over time."""
    errors = [(key, each) for key, each in traces.envelopes.items() if key.startswith("error_pct/")]
    return [
        Series(
            prefix + key.partition("/")[2], traces.seconds(each.centres()), each.high, colour(place)
        )
        for place, (key, each) in enumerate(errors, first_colour)
    ]
