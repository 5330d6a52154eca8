"""How the arm voltage's reading follows an edge of the recorded gates."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.sensor_response import mean_delay_s, settling_s, step_response
from plant_models.parameters import Sensor

EDGE_BLUR_S = 0.2e-6  # sampled gates place no edge better, so nothing faster is looked for
NEAR_S = 2e-6  # a sample this close to an edge may be disturbed by it
SHAPE_KEYS = (
    *("ringing_share", "ringing_hz", "ringing_decay_s", "time_constant_s"),
    *("first_order_hz", "second_order_hz", "average_s", "average_order"),
)
"""Those of a `Sensor` that smear a step."""
_INSTANT_S = 1e-10  # the width of a jump, since interpolation needs rising times


def shape_of(sensor: Sensor) -> Sensor:
    return Sensor(**{key: getattr(sensor, key) for key in SHAPE_KEYS})


@functools.lru_cache(16)  # a fit tries each shape at several onsets
def _step_response(values: tuple[Any, ...]) -> Floats:
    return step_response(Sensor.model_construct(**dict(zip(SHAPE_KEYS, values, strict=True))))


@dataclass(frozen=True)
class Response:
    """A step response, and when it begins."""

    shape: Sensor
    """The stages that smear a step. It has no delay of its own."""
    onset_s: float
    extra_dead_s: float = 0.0
    """By how much the dead time is longer than the filter was told."""

    @property
    def mean_s(self) -> float:
        return self.onset_s + mean_delay_s(self.shape)

    @property
    def end_s(self) -> float:
        return self.onset_s + settling_s(self.shape)

    def curve(self) -> tuple[Floats, Floats]:
        """Times after the edge, and the share of the step that is read at each."""
        if not settling_s(self.shape):
            return self.onset_s - np.array([_INSTANT_S, 0.0]), np.array([0.0, 1.0])
        shares = _step_response(tuple(getattr(self.shape, key) for key in SHAPE_KEYS))
        times_s = np.linspace(self.onset_s, self.end_s, len(shares))
        if shares[0] > 0.5:  # ringing alone begins with a jump
            return np.r_[self.onset_s - _INSTANT_S, times_s], np.r_[0.0, shares]
        return times_s, np.r_[0.0, shares[1:]]

    def shown(self, age_s: Floats) -> Floats:
        """The share of a step that is read at these times after the edge."""
        return np.interp(age_s, *self.curve())

    def times_s(self, *shares: float) -> Floats:
        """When the reading first covers these shares of a step."""
        times_s, covered = self.curve()
        return np.interp(shares, np.maximum.accumulate(covered), times_s)

    @property
    def rise_s(self) -> float:
        return float(np.ptp(self.times_s(0.2, 0.8)))

    def unsettled(self, age_s: Floats) -> Floats:
        """How far from its end the reading of a step may be, if the edge's time is a little off."""
        times_s, covered = self.curve()
        ahead = np.maximum.accumulate(np.abs(1 - covered)[::-1])[::-1]
        return np.interp(age_s - NEAR_S, times_s, ahead) * (age_s > self.onset_s - NEAR_S)
