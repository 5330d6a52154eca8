"""Find what an arm's voltage sensor does between the edges, with the filter's own voltages:

    v − Σ w_j·W_j = side terms + tail + bow + hum

A tail and a bow stay as they are, so the filter is told to undo them. Hum drifts against the
output, so the filter is told only its size. All of them look partly like the side terms, and the
nameplate settles what the samples leave open: each term has a prior σ.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of, tail_v
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel

_TAIL_TIMES_S = np.geomspace(60e-6, 3e-3, 29)  # a shorter tail is a lag, and a longer one a gain
_TAIL_STD, _BOW_STD = 0.015, 0.002  # prior σ of the two shares, as of a divider and a transducer
_HUM_STD = 5e-4  # prior σ of hum's peak, as a share of the DC link
_LEAST_TAIL, _LEAST_BOW = 0.002, 3e-4  # smaller shares move no estimate by 0.1 %
_LEAST_GAIN = 20.0  # in log-likelihood: what a tail or a bow must explain
_HARMLESS_HUM = 0.3, 2e-4  # hum is left out below these shares of the white noise, or of the link
_SETTLED_SHARE = 0.02  # of a step: a reading this near its end is away from the edges


@dataclass(frozen=True)
class SlowErrors:
    """What one arm's samples show."""

    keys: dict[str, float]
    """Of the voltage sensor: its tail and its bow, where they differ from the model's."""
    hum_v: float
    """Its peak, or 0 if it is harmless."""
    offset_v: float
    junction_v: float
    """The drop that follows the current's sign, of all the arm's modules."""
    switch_ohm: float
    """Of all the arm's modules."""


class _Regression:
    """Least squares with a Gaussian prior on each weight."""

    def __init__(self, target_v: Floats, noise_v: float, columns: Floats, stds: Floats) -> None:
        self._target, self._noise_v = target_v / noise_v, noise_v
        self._columns, self._stds = columns * stds / noise_v, stds
        self._inverse = np.linalg.inv(self._columns.T @ self._columns + np.eye(len(stds)))
        self.weights = stds * (self._inverse @ (self._target @ self._columns))
        self.misfit_v = target_v - columns @ self.weights

    def gain(self, column: Floats, std: float) -> float:
        """By how much one more column would raise the log-likelihood."""
        scaled = column * std / self._noise_v
        shared = scaled @ self._columns
        information = 1 + scaled @ scaled - shared @ self._inverse @ shared
        return float((scaled @ self.misfit_v / self._noise_v) ** 2 / information / 2)


def slow_errors(model: WorkingModel, arm: ArmSignals) -> SlowErrors:
    converter, sensor, response = model.converter, model.voltage, response_of(model)
    samples = readings_of(model, [arm], response)
    misfit_v, moving = samples.misfit_v(response), samples.unsettled(response)
    noise_v = spread(misfit_v) + 1e-5 * converter.dc_link_v
    kept = (moving <= max(np.median(moving), _SETTLED_SHARE)) & (np.abs(misfit_v) < 4 * noise_v)
    samples = samples.only(kept)

    stated, stds = _side_priors(model, samples.sides.shape[1])
    target_v = samples.plain_misfit_v(response) + samples.sides_v - samples.sides @ stated
    hum = _hum_columns(samples.rows / model.cycle)
    columns = np.column_stack([samples.sides, hum])
    stds = np.r_[stds, np.full(hum.shape[1], _HUM_STD * converter.dc_link_v)]
    fit = _Regression(target_v, noise_v, columns, stds)

    def tail(tail_s: float) -> Floats:
        return tail_v(model, arm, response, tail_s)[samples.rows]

    # A tail that the model has is in the samples no more, so only its share is corrected.
    times_s = _TAIL_TIMES_S[mean_delay_s(sensor) / 2 < _TAIL_TIMES_S].tolist() or [1.0]
    times_s = [sensor.tail_s] if sensor.tail_share else times_s
    tail_s = max(times_s, key=lambda each: fit.gain(tail(each), _TAIL_STD))
    full_scale = sensor.full_scale or converter.dc_link_v
    volts = arm.v_arm[samples.rows]
    terms = {
        "tail_share": (tail(tail_s), _TAIL_STD, _LEAST_TAIL, {"tail_s": tail_s}),
        "bow_share": (
            4 * volts * (1 - np.abs(volts) / full_scale),
            _BOW_STD,
            _LEAST_BOW,
            {"full_scale": full_scale},
        ),
    }
    if model.voltage_groups > 1:  # the sum of several sensors has no bow of its own
        del terms["bow_share"]
    keys: dict[str, float] = {}
    for key in sorted(terms, key=lambda key: -fit.gain(*terms[key][:2])):
        column, std, least, others = terms[key]
        wider = np.column_stack([columns, column]), np.r_[stds, std]
        better = _Regression(target_v, noise_v, *wider)
        if fit.gain(column, std) > _LEAST_GAIN and abs(better.weights[-1]) > least:
            fit, (columns, stds) = better, wider
            keys |= others | {key: 0.0}
    shares = [key for key in keys if key in terms]
    for key, weight in zip(shares, fit.weights[len(stds) - len(shares) :], strict=True):
        keys[key] = float(np.clip(getattr(sensor, key) + weight, -0.1, 0.1))

    slow_rms_v = float(np.std(hum @ fit.weights[len(stated) :][: hum.shape[1]]))
    harmless_v = max(np.multiply(_HARMLESS_HUM, (spread(fit.misfit_v), converter.dc_link_v)))
    hum_v = math.sqrt(2) * slow_rms_v * (slow_rms_v > harmless_v)
    return SlowErrors(
        keys, hum_v, float(fit.weights[0]), *(stated + fit.weights[: len(stated)])[1:3]
    )


def _side_priors(model: WorkingModel, sides: int) -> tuple[Floats, Floats]:
    """The stated weight and the σ of each side term, in the order of `VoltageSamples.sides`."""
    converter, count = model.converter, model.converter.modules
    rated_v, unstated_ohm = converter.rated_module_v, 1e-5 / converter.capacitance_f
    module_ohm = converter.esr_ohm + converter.switch_resistance_ohm
    priors = [
        (-count * converter.diode_excess_v / 2, converter.dc_link_v),
        (count * converter.junction_drop_v, count * (converter.junction_drop_v + 0.002 * rated_v)),
        (count * converter.switch_resistance_ohm, count * (0.3 * module_ohm + unstated_ohm)),
        (converter.esr_ohm, converter.esr_ohm + unstated_ohm),
        (0.0, 0.1),
    ]
    stated, stds = np.transpose(priors + [(0.0, rated_v)] * (sides - len(priors)))
    return stated, stds


def _hum_columns(cycles: Floats) -> Floats:
    """A wave at the output's frequency, and its drift: only there does hum look like a voltage."""
    waves = np.column_stack([np.cos(math.tau * cycles), np.sin(math.tau * cycles)])
    return np.hstack([waves, waves * np.interp(cycles, cycles[[0, -1]], [-1, 1])[:, None]])
