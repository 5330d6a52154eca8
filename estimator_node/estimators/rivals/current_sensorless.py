"""A Kalman filter that finds the arm current too, from how the arm voltage moves."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import ArmVoltageFilter, correct, option, take_innovation
from estimator_node.estimators.estimated_current import EstimatesWithCurrent
from estimator_node.estimators.paper import default_process_noise_v
from estimator_node.estimators.rivals.common import (
    Gates,
    outlier_bound_v,
    reading_noise_v,
    tempered_variance,
)
from estimator_node.kernels import kernel

_HARMONICS = 3
_TERMS = 1 + 2 * _HARMONICS
_INITIAL_SHARE = 0.05
"""√P₀ of a voltage, as a share of the rated one."""
_USUAL_RIPPLE = 0.1
"""√P₀ of the current's terms is the current that makes this much ripple."""
_WANDER_SHARE = 0.05
"""How far they stray in one output cycle, as a share of that current."""


class CurrentFilter(NamedTuple):
    """The states are the voltages, and then the coefficients c of the current."""

    volts_per_amp: float
    turn_rad: float
    """Of the output, in one sample."""
    drops_v: float
    """Of all of the arm's junctions."""
    q_voltage: float
    q_current: float
    r: float
    outlier_v: float
    states: Floats
    P: Floats
    angle_rad: Floats
    terms: Floats
    row: Floats
    scratch: Floats


class CurrentSensorless(ArmVoltageFilter):
    """V ← V + S·i·T/C with i = φᵀ·c, where φ = (1, cos ωt, sin ωt, ..., sin 3ωt).

    It never reads `i_arm`. The current's scale comes from the nameplate's capacitance.
    """

    def __init__(
        self,
        setup: ArmSetup,
        process_noise_v: float | None = None,
        current_noise_a: float | None = None,
        measurement_noise_v: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        converter, output_hz = setup.converter, setup.modulation.output_hz
        count, rated_v = converter.modules, converter.rated_module_v
        usual_a = _USUAL_RIPPLE * rated_v * math.tau * output_hz * converter.capacitance_f
        wander_a = _WANDER_SHARE * usual_a * math.sqrt(output_hz / setup.sample_hz)
        wander_v = default_process_noise_v(setup)
        self._filter = CurrentFilter(
            volts_per_amp=1 / (setup.sample_hz * converter.capacitance_f),
            turn_rad=math.tau * output_hz / setup.sample_hz,
            drops_v=count * converter.junction_drop_v,
            q_voltage=option("process_noise_v", process_noise_v, wander_v, zero=True) ** 2,
            q_current=option("current_noise_a", current_noise_a, wander_a, zero=True) ** 2,
            r=option("measurement_noise_v", measurement_noise_v, reading_noise_v(setup)) ** 2,
            outlier_v=outlier_bound_v(setup, outlier_v),
            states=np.concatenate([self._voltage_v, np.zeros(_TERMS)]),
            P=np.diag(np.repeat([_INITIAL_SHARE * rated_v, usual_a], [count, _TERMS]) ** 2),
            angle_rad=np.zeros(1),
            terms=np.ones(_TERMS),
            row=np.zeros(count + _TERMS),
            scratch=np.zeros(count + _TERMS),
        )

    def update(self, samples: ArmSamples) -> ArmEstimates:
        current_a = np.empty(len(samples.v_arm))
        voltage_v = self._run(_estimate, samples, self._filter, current_a).voltage_v
        return EstimatesWithCurrent(voltage_v=voltage_v, current_a=current_a)

    def state(self) -> dict[str, NDArray[Any]]:
        own = {name: getattr(self._filter, name) for name in ("states", "P", "angle_rad")}
        return super().state() | own


@kernel
def _estimate(
    own: CurrentFilter,
    current_a: Floats,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    count = len(x)
    for k in range(len(v_arm)):
        for j in range(count):
            x[j] = own.states[j]
        drops_v = math.copysign(own.drops_v, _current_a(own, count, own.angle_rad[0]))
        error_v = take_innovation(innovations, x, gates[k], v_arm[k] - drops_v)
        if math.isfinite(error_v):
            for j in range(len(own.row)):
                own.row[j] = float(gates[k, j]) if j < count else 0.0
            r = tempered_variance(own.r, error_v, own.outlier_v)
            correct(own.states, own.P, own.row, error_v, r, own.scratch)
        for j in range(count):
            estimates[k, j] = own.states[j]
        current_a[k] = _current_a(own, count, own.angle_rad[0])
        _predict(own, gates[k])


@kernel
def _current_a(own: CurrentFilter, count: int, angle_rad: float) -> float:
    """φᵀ·c at that angle. It leaves φ in `terms`."""
    for harmonic in range(1, _HARMONICS + 1):
        own.terms[2 * harmonic - 1] = math.cos(harmonic * angle_rad)
        own.terms[2 * harmonic] = math.sin(harmonic * angle_rad)
    current_a = 0.0
    for term in range(_TERMS):
        current_a += own.terms[term] * own.states[count + term]
    return current_a


@kernel
def _predict(own: CurrentFilter, gates: Gates) -> None:
    """F = I + u·φᵀ with u = S·T/C. With p = P·φ, F·P·Fᵀ = P + u·pᵀ + p·uᵀ + (φᵀ·p)·u·uᵀ."""
    count, size, u, p = len(gates), len(own.states), own.row, own.scratch
    current_a = _current_a(own, count, own.angle_rad[0])
    for j in range(size):
        u[j] = own.volts_per_amp if j < count and gates[j] == 1 else 0.0
        p[j] = 0.0
        for term in range(_TERMS):
            p[j] += own.P[j, count + term] * own.terms[term]
    variance = 0.0
    for term in range(_TERMS):
        variance += own.terms[term] * p[count + term]
    for j in range(size):
        own.states[j] += u[j] * current_a
        for column in range(size):
            own.P[j, column] += u[j] * p[column] + p[j] * u[column] + u[j] * u[column] * variance
        own.P[j, j] += own.q_voltage if j < count else own.q_current
    own.angle_rad[0] = (own.angle_rad[0] + own.turn_rad) % math.tau
