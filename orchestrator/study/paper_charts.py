"""The paper's Figures 5 to 10, 12 and 13, drawn from our simulations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.report.document import INK, Chart, Heatmap, Series, colour
from orchestrator.report.run_charts import ERROR_AXIS
from orchestrator.study.paper_cases import PaperCases, arm_voltage_error_v
from orchestrator.study.trials import ESTIMATORS, Trial

_CLOSE_UP_S = 0.06


def paper_charts(cases: PaperCases) -> Iterator[Chart]:
    simulated = cases.simulated
    yield from _outputs(simulated["balanced"], simulated["level-adjusted"])
    yield from _voltages("6", "balanced", simulated["balanced"])
    yield from _voltages("7", "imbalanced, Δ = 0", simulated["imbalanced"])
    yield from _voltages("8", "imbalanced, Δ = 0.02", simulated["level-adjusted"])
    yield _errors("9", "200 Hz carrier", simulated["low-switching"])
    title = "Fig. 10: mean error against the sample rate"
    yield _across("fig10", title, "sample rate (Hz)", cases.by_sample_rate, Trial.mean_error_pct)
    yield from _arm_voltage(cases.prototype[0.0])
    yield from _voltages("12", "prototype, Δ = 0", cases.prototype[0.0])
    yield from _voltages("13", "prototype, Δ = 0.02", cases.prototype[0.02])
    title, x_label = "Prototype: largest error", "level adjustment Δ (share of the carrier)"
    yield _across("fig13-range", title, x_label, cases.prototype, Trial.max_error_pct)


def _close_up(trial: Trial, name: str, values: Any, ink: str, **style: Any) -> Series:  # noqa: ANN401
    samples = trial.scenario.sample_at(_CLOSE_UP_S)
    time_s = np.arange(len(values) - samples + 1, len(values) + 1) / trial.scenario.sample_hz
    return Series(name, time_s, values[-samples:], ink, **style)


def _outputs(balanced: Trial, adjusted: Trial) -> Iterator[Chart]:
    trials = {"balanced, Δ = 0": balanced, "imbalanced, Δ = 0.02": adjusted}
    for signal, noun, unit in (("v_out", "voltage", "V"), ("i_out", "current", "A")):
        series = [
            _close_up(trial, name, getattr(trial.block, signal)[:, 0], colour(place))
            for place, (name, trial) in enumerate(trials.items())
        ]
        series[1] = replace(series[1], style="dashed")  # it lies on the other
        yield Chart(f"fig5-{noun}", f"Fig. 5: output {noun}", f"{noun} ({unit})", {"": series})


def _voltages(number: str, what: str, trial: Trial) -> Iterator[Chart]:
    views: dict[str, list[Series] | Heatmap] = {}
    for name in ("compensated", "conventional", "edge-aware"):
        series = views[name] = []
        for j in range(trial.true_v.shape[2]):
            estimate_v = trial.estimates_v[name][:, 0, j]
            series.append(_close_up(trial, f"module {j + 1}", estimate_v, colour(j)))
        for j, true_v in enumerate(trial.true_v[:, 0].T):
            series.append(_close_up(trial, "true", true_v, INK, style="dotted", listed=j == 0))
    title = f"Fig. {number}: upper arm's modules, {what}"
    yield Chart(f"fig{number}-voltages", title, "voltage (V)", views)
    yield _errors(number, what, trial)


def _errors(number: str, what: str, trial: Trial) -> Chart:
    sample_hz, series = trial.scenario.sample_hz, []
    cycle = round(sample_hz / trial.scenario.modulation.output_hz)
    starts = np.arange(0, len(trial.block), cycle)
    for place, name in enumerate(ESTIMATORS):
        largest_pct = np.maximum.reduceat(trial.errors_pct(name).max(axis=(1, 2)), starts)
        series.append(Series(name, (starts + cycle / 2) / sample_hz, largest_pct, colour(place)))
    marks = [(event.time_s, f"index {event.index}") for event in trial.scenario.events]
    title = f"Fig. {number}: largest error in each cycle, {what}"
    return Chart(f"fig{number}-error", title, ERROR_AXIS, {"": series}, log_y=True, marks=marks)


def _arm_voltage(trial: Trial) -> Iterator[Chart]:
    estimate_v = (trial.block.gates * trial.estimates_v["compensated"]).sum(axis=2)
    series = [
        _close_up(trial, "compensated", estimate_v[:, 0], colour(1)),
        _close_up(trial, "measured", trial.block.v_arm[:, 0], INK, style="dotted"),
    ]
    title = "Fig. 12: upper arm's voltage"
    note = "As sampled. The samples are in step with the carriers, and so miss most levels."
    yield Chart("fig12-arm", title, "voltage (V)", {"": series}, note=note)
    series = [
        _close_up(trial, name, arm_voltage_error_v(trial, name)[:, 0], colour(place))
        for place, name in enumerate(ESTIMATORS)
    ]
    yield Chart("fig12-arm-error", "Fig. 12: error of the arm voltage", "voltage (V)", {"": series})


def _across(
    key: str,
    title: str,
    x_label: str,
    trials: Mapping[Any, Trial],
    measure: Callable[[Trial, str], float],
) -> Chart:
    x = np.array(list(trials))
    series = [
        Series(
            name, x, np.array([measure(t, name) for t in trials.values()]), colour(place), "joined"
        )
        for place, name in enumerate(ESTIMATORS)
    ]
    return Chart(key, title, ERROR_AXIS, {"": series}, x_label, log_y=True)
