"""The paper's Figures 5 to 10, 12 and 13, drawn from our simulations."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from orchestrator.report.document import INK, Chart, Heatmap, Series, colour
from orchestrator.report.envelope import Envelope
from orchestrator.signals import Array
from orchestrator.study.paper_cases import PaperCases, arm_voltage_error_v
from orchestrator.study.trials import ESTIMATORS, Trial

_BINS = 1000
_CLOSE_UP_S = 0.06
_ERROR_AXIS = "share of rated module voltage (%)"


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


def _whole(trial: Trial, values: Array) -> tuple[Array, Envelope]:
    envelope = Envelope(len(values), _BINS)
    envelope.add(np.arange(len(values)), values)
    return (envelope.centres() + 1) / trial.scenario.sample_hz, envelope


def _outputs(balanced: Trial, adjusted: Trial) -> Iterator[Chart]:
    trials = {"balanced, Δ = 0": balanced, "imbalanced, Δ = 0.02": adjusted}
    for signal, noun, unit in (("v_out", "voltage", "V"), ("i_out", "current", "A")):
        series = [
            _close_up(trial, name, getattr(trial.block, signal)[:, 0], colour(place))
            for place, (name, trial) in enumerate(trials.items())
        ]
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
    series = []
    for place, name in enumerate(ESTIMATORS):
        time_s, envelope = _whole(trial, trial.errors_pct(name).max(axis=(1, 2)))
        series.append(Series(name, time_s, envelope.high, colour(place)))
    marks = [(event.time_s, f"index {event.index}") for event in trial.scenario.events]
    title = f"Fig. {number}: largest error, {what}"
    return Chart(f"fig{number}-error", title, _ERROR_AXIS, {"": series}, log_y=True, marks=marks)


def _arm_voltage(trial: Trial) -> Iterator[Chart]:
    estimate_v = (trial.block.gates * trial.estimates_v["compensated"]).sum(axis=2)
    series = [
        _close_up(trial, "compensated", estimate_v[:, 0], colour(1)),
        _close_up(trial, "measured", trial.block.v_arm[:, 0], INK, style="dotted"),
    ]
    yield Chart("fig12-arm", "Fig. 12: upper arm's voltage", "voltage (V)", {"": series})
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
    return Chart(key, title, _ERROR_AXIS, {"": series}, x_label, log_y=True)
