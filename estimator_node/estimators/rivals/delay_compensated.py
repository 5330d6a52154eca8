"""Hold each late reading against the gates as they were, and correct by repeated projections."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE, ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import option
from estimator_node.estimators.paper_model import Model, make_model, predict, remember
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    default_gain,
    outlier_bound_v,
    readings_v,
    sensor_bounds,
    stated_delay_s,
    tempered,
)
from estimator_node.kernels import kernel
from plant_models.parameters import MAX_LAG_S

_KEPT_READINGS = 4
_NEARER, _FARTHER, _EITHER, _BOTH = range(4)
"""The states that a reading between two samples may hold: on in that one, in either or in both."""


class Memory(NamedTuple):
    """The rings hold their newest row at `taken`, modulo their length."""

    gain: float
    outlier_v: float
    half_module_v: float
    age: float
    """Of the instant that the oldest of `readings_v` shows, in samples."""
    bounds: NDArray[np.int64]
    taken: NDArray[np.int64]
    gates: Gates
    readings_v: Floats
    """Readings wait here if the gates are recorded later than they."""
    matched: Gates
    """The modules that each of the last readings was found to hold."""
    errors_v: Floats
    """What is left of those readings' innovations, by sensor."""


class DelayCompensated(Rival):
    """The model predicts. Then, for each sensor, V += `gain`·e·w / (wᵀ·w) for each of its last

    four readings in turn, where w are the modules that were inserted when it was really taken.
    """

    def __init__(
        self,
        setup: ArmSetup,
        model: str = "conventional",
        gain: float | None = None,
        delay_s: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        self._model = make_model(setup, model)
        delay_s = option("delay_s", delay_s, stated_delay_s(setup), below=MAX_LAG_S, zero=True)
        delay = round(delay_s * setup.sample_hz, 6)
        waited, count, sensors = (
            max(math.ceil(-delay), 0),
            len(self._voltage_v),
            setup.voltage_groups,
        )
        self._memory = Memory(
            gain=option("gain", gain, default_gain(setup) / _KEPT_READINGS, below=2, zero=True),
            outlier_v=outlier_bound_v(setup, outlier_v),
            half_module_v=setup.converter.rated_module_v / 2,
            age=delay + waited,
            bounds=sensor_bounds(setup),
            taken=np.zeros(1, np.int64),
            gates=np.full((math.ceil(delay + waited) + 1, count), UNKNOWN_GATE, np.int8),
            readings_v=np.full((waited + 1, sensors), np.nan),
            matched=np.zeros((_KEPT_READINGS, count), np.int8),
            errors_v=np.zeros((_KEPT_READINGS, sensors)),
        )

    def update(self, samples: ArmSamples) -> ArmEstimates:
        readings = readings_v(self.setup, samples)
        return self._run(_estimate, samples, self._model, self._memory, readings)

    def state(self) -> dict[str, NDArray[Any]]:
        names = ("taken", "gates", "readings_v", "matched", "errors_v")
        own = {name: getattr(self._memory, name) for name in names}
        return super().state() | self._model.state() | own


@kernel
def _estimate(
    model: Model,
    own: Memory,
    readings: Floats,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        predict(model, x)
        taken, total_v = own.taken[0], 0.0
        for j in range(len(x)):
            own.gates[taken % len(own.gates), j] = gates[k, j]
        # What an inserted module has gained since the reading's instant.
        risen_v = own.age * model.volts_per_amp * model.last_current_a[0]
        for sensor in range(len(own.bounds) - 1):
            own.readings_v[taken % len(own.readings_v), sensor] = readings[k, sensor]
            reading_v = own.readings_v[(taken + 1) % len(own.readings_v), sensor]
            total_v += _match(own, x, sensor, reading_v, risen_v)
            for back in range(_KEPT_READINGS):
                _project(own, x, sensor, (taken + 1 + back) % _KEPT_READINGS)
        if math.isfinite(total_v):
            innovations[0] += 1
            innovations[1] += total_v**2
        own.taken[0] += 1
        remember(model, gates[k], i_arm[k])
        for j in range(len(x)):
            estimates[k, j] = x[j]


@kernel
def _match(own: Memory, x: Floats, sensor: int, reading_v: float, risen_v: float) -> float:
    """Keep the first state that explains the reading to half a module, or else the nearer one.

    Returns its innovation.
    """
    error_v = math.nan
    for attempt in range(_BOTH + 2):
        error_v = _try_state(own, x, sensor, attempt % (_BOTH + 1), reading_v, risen_v)
        if abs(error_v) < own.half_module_v:
            break
    row = own.taken[0] % _KEPT_READINGS
    if math.isfinite(error_v):
        own.errors_v[row, sensor] = tempered(error_v, own.outlier_v)
    else:
        for j in range(own.bounds[sensor], own.bounds[sensor + 1]):
            own.matched[row, j] = 0
    return error_v


@kernel
def _try_state(
    own: Memory, x: Floats, sensor: int, state: int, reading_v: float, risen_v: float
) -> float:
    taken, depth = own.taken[0], len(own.gates)
    newer, older = int(own.age), depth - 1
    nearer, farther = newer, older
    if own.age - newer > 0.5:
        nearer, farther = older, newer
    error_v = reading_v
    for j in range(own.bounds[sensor], own.bounds[sensor + 1]):
        near = int(own.gates[(taken + depth - nearer) % depth, j])
        far = int(own.gates[(taken + depth - farther) % depth, j])
        if near == UNKNOWN_GATE or far == UNKNOWN_GATE:
            return math.nan
        gate = near
        if state == _FARTHER:
            gate = far
        elif state == _EITHER:
            gate = max(near, far)
        elif state == _BOTH:
            gate = min(near, far)
        own.matched[taken % _KEPT_READINGS, j] = gate
        error_v -= gate * (x[j] - risen_v)
    return error_v


@kernel
def _project(own: Memory, x: Floats, sensor: int, row: int) -> None:
    """Move toward one kept reading, and take that move off the errors of all of them."""
    first, end, inserted = own.bounds[sensor], own.bounds[sensor + 1], 0
    for j in range(first, end):
        inserted += own.matched[row, j]
    step_v = own.gain * own.errors_v[row, sensor] / max(inserted, 1)
    for j in range(first, end):
        if own.matched[row, j] == 1:
            x[j] += step_v
            for other in range(_KEPT_READINGS):
                own.errors_v[other, sensor] -= own.matched[other, j] * step_v
