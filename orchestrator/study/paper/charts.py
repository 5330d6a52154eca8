"""The paper's Figures 5 to 10, 12 and 13, drawn from our simulations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.report.document import INK, Chart, Heatmap, Series, colour, darker
from orchestrator.report.run_charts import ERROR_AXIS
from orchestrator.study.paper.cases import (
    LEVEL_ADJUSTMENTS,
    SAMPLE_RATES_HZ,
    prototype_case,
    rate_case,
)
from orchestrator.study.paper.claims import CLAIMS, Cases
from orchestrator.study.paper.tables import Results, by_control
from orchestrator.study.paper.trials import ESTIMATORS, Trial

_CLOSE_UP_S = 0.06


def claim_charts(results: Results) -> Iterator[Chart]:
    """Each claim about the filter that depends on the modulation index, against it."""
    claims = [claim for claim in CLAIMS if claim.of_estimator and not claim.own_index]
    for number, claim in enumerate(claims, 1):
        series = []
        for place, (control, group) in enumerate(by_control(results).items()):
            values = np.array([claim.value(cases) for cases in group.values()])
            series.append(Series(control, np.array(list(group)), values, colour(place), "joined"))
        title, y_label = f"{claim.place}. {claim.text}", f"measured ({claim.unit})"
        yield Chart(f"claim-{number}", title, y_label, {"": series}, "modulation index")


def paper_charts(cases: Cases, trial_of: Callable[[str], Trial]) -> Iterator[Chart]:
    balanced, adjusted = trial_of("balanced"), trial_of("level-adjusted")
    yield from _outputs(balanced, adjusted)
    yield from _voltages("6", "balanced", balanced)
    yield from _voltages("7", "imbalanced, Δ = 0", trial_of("imbalanced"))
    yield from _voltages("8", "imbalanced, Δ = 0.02", adjusted)
    yield _errors("9", "200 Hz carrier", trial_of("low-switching"))
    errors_pct: dict[float, Any] = {
        hz: cases[rate_case(hz)]["mean_error_pct"] for hz in SAMPLE_RATES_HZ
    }
    title = "Fig. 10: mean error against the sample rate"
    yield _across("fig10", title, "sample rate (Hz)", errors_pct)
    prototype = trial_of(prototype_case(0))
    yield from _arm_voltage(prototype)
    yield from _voltages("12", prototype_case(0), prototype)
    yield from _voltages("13", prototype_case(0.02), trial_of(prototype_case(0.02)))
    errors_pct = {each: cases[prototype_case(each)]["max_error_pct"] for each in LEVEL_ADJUSTMENTS}
    x_label = "level adjustment Δ (share of the carrier)"
    yield _across("fig13-range", "Prototype: largest error", x_label, errors_pct)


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
            label = f"true module {j + 1}"
            series.append(_close_up(trial, label, true_v, darker(colour(j)), style="dotted"))
    title = f"Fig. {number}: upper arm's modules, {what}"
    yield Chart(f"fig{number}-voltages", title, "voltage (V)", views)
    yield _errors(number, what, trial)


def _errors(number: str, what: str, trial: Trial) -> Chart:
    sample_hz, series = trial.scenario.sample_hz, []
    cycle = round(sample_hz / trial.scenario.modulation.output_hz)
    starts = np.arange(0, len(trial.block), cycle)
    for place, name in enumerate(ESTIMATORS):
        errors_pct = trial.errors_pct(trial.estimates_v[name])
        largest_pct = np.maximum.reduceat(errors_pct.max(axis=(1, 2)), starts)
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
        _close_up(trial, name, trial.arm_voltage_error_v(name)[:, 0], colour(place))
        for place, name in enumerate(ESTIMATORS)
    ]
    yield Chart("fig12-arm-error", "Fig. 12: error of the arm voltage", "voltage (V)", {"": series})


def _across(
    key: str, title: str, x_label: str, errors_pct: Mapping[float, Mapping[str, float]]
) -> Chart:
    x, series = np.array(list(errors_pct)), []
    for place, name in enumerate(ESTIMATORS):
        y = np.array([each[name] for each in errors_pct.values()])
        series.append(Series(name, x, y, colour(place), "joined"))
    return Chart(key, title, ERROR_AXIS, {"": series}, x_label, log_y=True)
