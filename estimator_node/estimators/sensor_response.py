"""How a sensor's reading follows a step. The filter uses it, and calibration fits it."""

import math
from collections.abc import Callable

import numpy as np

from estimator_node.estimators.base import Floats
from plant_models.parameters import Sensor

POINTS = 1024
_SETTLED_AFTER = 8
"""In time constants. What is left then is a three-thousandth of the step."""


def _lags_s(sensor: Sensor) -> list[float]:
    corner_s = 1 / (math.tau * sensor.first_order_hz) if sensor.first_order_hz else 0.0
    return [lag_s for lag_s in (sensor.time_constant_s, corner_s) if lag_s]


def _butterworth_s(sensor: Sensor) -> float:
    """The time constant of the second-order stage's envelope, which is also its mean delay."""
    return 1 / (math.sqrt(2) * math.pi * sensor.second_order_hz) if sensor.second_order_hz else 0.0


def mean_delay_s(sensor: Sensor) -> float:
    """By how much the reading of a slow signal is late."""
    average_s = sensor.average_order * sensor.average_s / 2
    return sensor.delay_s + sum(_lags_s(sensor)) + _butterworth_s(sensor) + average_s


def settling_s(sensor: Sensor) -> float:
    """How long the reading moves after a step has reached it."""
    ringing_s = sensor.ringing_decay_s if sensor.ringing_share else 0.0
    tails_s = math.hypot(*_lags_s(sensor), _butterworth_s(sensor), ringing_s)
    return _SETTLED_AFTER * tails_s + sensor.average_order * sensor.average_s


def step_response(sensor: Sensor) -> Floats:
    """The share of a step that is read, at `POINTS` ages from 0 to `settling_s`.

    Ages count from the end of `delay_s`. A sensor that settles at once gives only ones.
    """
    if not (span_s := settling_s(sensor)):
        return np.ones(POINTS)
    ages_s = np.linspace(0, span_s, POINTS)
    borders_s = ages_s + ages_s[1] / 2
    spectrum = np.ones(2 * POINTS + 1, complex)
    for stage in _stages(sensor):
        # Each weight is centred on its age, so that chaining stages adds no delay of its own.
        spectrum *= np.fft.rfft(np.diff(stage(borders_s), prepend=0.0), 4 * POINTS)
    weights = np.fft.irfft(spectrum)[:POINTS]
    response = np.cumsum(weights) - weights / 2
    response[-1] = 1.0
    if sensor.ringing_share and len(_stages(sensor)) == 1:
        response[0] = 1.0  # ringing alone starts from the whole step
    return response


def _stages(sensor: Sensor) -> list[Callable[[Floats], Floats]]:
    """Each linear stage's own step response."""

    def ringing(t: Floats) -> Floats:
        wave = np.sin(math.tau * sensor.ringing_hz * t)
        return 1 + sensor.ringing_share * np.exp(-t / sensor.ringing_decay_s) * wave

    def lag(lag_s: float) -> Callable[[Floats], Floats]:
        return lambda t: -np.expm1(-t / lag_s)

    def butterworth(t: Floats) -> Floats:
        rad = t / _butterworth_s(sensor)
        return np.asarray(1 - np.exp(-rad) * (np.cos(rad) + np.sin(rad)))

    def average(t: Floats) -> Floats:
        return np.minimum(t / sensor.average_s, 1.0)

    return [
        *[ringing] * bool(sensor.ringing_share),
        *map(lag, _lags_s(sensor)),
        *[butterworth] * bool(sensor.second_order_hz),
        *[average] * (sensor.average_order if sensor.average_s else 0),
    ]
