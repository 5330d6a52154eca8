"""A Kalman filter for each group of modules, with its own sensor, that finds capacitances too."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE, ArmEstimates, ArmSamples, ArmSetup, Floats
from estimator_node.estimators.correction import correct, option, take_innovation
from estimator_node.estimators.paper import default_process_noise_v
from estimator_node.estimators.rivals.common import (
    Gates,
    Rival,
    outlier_bound_v,
    reading_noise_v,
    readings_v,
    sensor_bounds,
    tempered_variance,
)
from estimator_node.kernels import kernel

_INITIAL_SHARE = 0.05
"""√P₀ of a voltage, as a share of the rated one."""
_ELASTANCE_SPREAD = 0.1
_ELASTANCE_DRIFT_PER_ROOT_S = 0.01
_LEAST_ELASTANCE = 0.1
"""In the output alone, so that a capacitance is never negative or infinite."""


class Groups(NamedTuple):
    """A group's states are (V, e) for each of its modules in turn. Smaller ones leave some idle."""

    volts_per_amp: float
    q_voltage: float
    q_elastance: float
    r: float
    outlier_v: float
    bounds: NDArray[np.int64]
    states: Floats
    P: Floats
    row: Floats
    scratch: Floats


class GroupedKalman(Rival):
    """V_j ← V_j + e_j·S_j·i·T/C, where e_j is the nameplate's capacitance over the module's."""

    def __init__(
        self,
        setup: ArmSetup,
        process_noise_v: float | None = None,
        measurement_noise_v: float | None = None,
        outlier_v: float | None = None,
    ) -> None:
        super().__init__(setup)
        bounds = sensor_bounds(setup)
        groups, largest = len(bounds) - 1, int(np.diff(bounds).max())
        spreads = [_INITIAL_SHARE * setup.converter.rated_module_v, _ELASTANCE_SPREAD]
        wander_v, noise_v = default_process_noise_v(setup), reading_noise_v(setup, of_a_group=True)
        self._groups = Groups(
            volts_per_amp=1 / (setup.sample_hz * setup.converter.capacitance_f),
            q_voltage=option("process_noise_v", process_noise_v, wander_v, zero=True) ** 2,
            q_elastance=_ELASTANCE_DRIFT_PER_ROOT_S**2 / setup.sample_hz,
            r=option("measurement_noise_v", measurement_noise_v, noise_v) ** 2,
            outlier_v=outlier_bound_v(setup, outlier_v),
            bounds=bounds,
            states=np.tile([setup.start_v, 1.0], (groups, largest)),
            P=np.tile(np.diag(np.tile(spreads, largest) ** 2), (groups, 1, 1)),
            row=np.zeros(2 * largest),
            scratch=np.zeros(2 * largest),
        )

    def update(self, samples: ArmSamples) -> ArmEstimates:
        elastances, readings = np.empty(samples.gates.shape), readings_v(self.setup, samples)
        voltage_v = self._run(_estimate, samples, self._groups, readings, elastances).voltage_v
        shares = 1 / np.maximum(elastances, _LEAST_ELASTANCE)
        capacitance_f = self.setup.converter.capacitance_f * shares
        return ArmEstimates(voltage_v=voltage_v, capacitance_f=capacitance_f)

    def state(self) -> dict[str, NDArray[Any]]:
        return super().state() | {"states": self._groups.states, "P": self._groups.P}


@kernel
def _estimate(
    own: Groups,
    readings: Floats,
    elastances: Floats,
    x: Floats,
    innovations: Floats,
    v_arm: Floats,
    i_arm: Floats,
    gates: Gates,
    estimates: Floats,
) -> None:
    for k in range(len(v_arm)):
        take_innovation(innovations, x, gates[k], v_arm[k])
        for group in range(len(own.states)):
            first, states = own.bounds[group], own.states[group]
            _correct_group(own, group, gates[k], readings[k, group])
            for j in range(first, own.bounds[group + 1]):
                estimates[k, j] = states[2 * (j - first)]
                elastances[k, j] = states[2 * (j - first) + 1]
                charging = gates[k, j] == 1 and math.isfinite(i_arm[k])
                rise_v = i_arm[k] * own.volts_per_amp if charging else 0.0
                _predict_module(own, group, 2 * (j - first), rise_v)
                x[j] = states[2 * (j - first)]


@kernel
def _correct_group(own: Groups, group: int, gates: Gates, reading_v: float) -> None:
    first, states, error_v = own.bounds[group], own.states[group], reading_v
    for place in range(len(own.row)):
        own.row[place] = 0.0
    for j in range(first, own.bounds[group + 1]):
        if gates[j] == UNKNOWN_GATE:
            return
        own.row[2 * (j - first)] = gates[j]
        error_v -= gates[j] * states[2 * (j - first)]
    if math.isfinite(error_v):
        r = tempered_variance(own.r, error_v, own.outlier_v)
        correct(states, own.P[group], own.row, error_v, r, own.scratch)


@kernel
def _predict_module(own: Groups, group: int, place: int, rise_v: float) -> None:
    """V += e·rise, and P ← F·P·Fᵀ + Q for that one row of F."""
    P = own.P[group]
    own.states[group, place] += own.states[group, place + 1] * rise_v
    for other in range(len(P)):
        P[place, other] += rise_v * P[place + 1, other]
    for other in range(len(P)):
        P[other, place] += rise_v * P[other, place + 1]
    P[place, place] += own.q_voltage
    P[place + 1, place + 1] += own.q_elastance
