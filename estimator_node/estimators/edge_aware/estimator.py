"""The `edge-aware` estimator: one extended Kalman filter for each arm."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators import observability
from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Estimator, Health
from estimator_node.estimators.edge_aware import carrier, layout
from estimator_node.estimators.edge_aware.edges import TOGGLE, most_edges
from estimator_node.estimators.edge_aware.loop import OUTPUTS, run_filter
from estimator_node.estimators.edge_aware.tuning import derive_tuning, prior
from plant_models.modulation import level_shares

MOST_CARRIER_PERIODS_PER_SAMPLE = 100
_FIRST_NOISE_SHARE = 0.003
"""Of the DC link, where `[sensors]` states no noise."""
_CYCLES_BEFORE_WARNINGS = 3
_UNFIT_SHARE = 0.2
_UNFIT_S = 1.0
_REJECTED_SHARE = 0.15
_NO_LEVELS = np.empty(0)

_suggest_rate = functools.lru_cache(observability.suggest_rate)


class EdgeAware(Estimator):
    """Counts each capacitor's charge from the instants at which its module really switches."""

    def __init__(self, setup: ArmSetup) -> None:
        super().__init__(setup)
        count, turns = setup.converter.modules, setup.modulation.carrier_hz / setup.sample_hz
        if turns > MOST_CARRIER_PERIODS_PER_SAMPLE:
            raise ValueError(
                f"sample_hz must be at least carrier_hz / {MOST_CARRIER_PERIODS_PER_SAMPLE}"
            )
        tuning = derive_tuning(setup)
        x, P, wander = prior(setup)
        self._modules = modules = np.zeros(count, layout.MODULE)
        order = np.arange(count) if setup.arm.endswith("upper") else np.arange(count)[::-1]
        modules["carrier_shift"], modules["level_share"] = order / count, level_shares(count)
        modules["due"] = math.inf
        self._arm = arm = np.zeros(1, layout.ARM)
        arm["level_adjustment"] = setup.modulation.level_adjustment
        arm["current_variance"] = tuning["least_current_variance"]
        arm["voltage_variance"] = tuning["least_voltage_variance"]
        if not (setup.sensors and setup.sensors.voltage_noise_v):
            arm["voltage_variance"] += (_FIRST_NOISE_SHARE * setup.converter.dc_link_v) ** 2
        y, Y = np.zeros(carrier.STATES), np.zeros((carrier.STATES, carrier.STATES))
        y[carrier.RATE] = turns
        self._state = {
            "arm": arm.view(np.float64),
            "modules": modules.view(np.float64),
            "x": x,
            "covariance": P,
            "modulator": y,
            "modulator_covariance": Y,
            "coincidence": (coincidence := np.zeros((count, count))),
        }
        scratch = np.zeros((3, max(len(x), most_edges(turns))))
        toggles = np.zeros(count * (most_edges(turns) + 1), TOGGLE)
        self._memory = (tuning, wander, arm, modules, x, P, y, Y, coincidence, scratch, toggles)

    def update(self, samples: ArmSamples) -> ArmEstimates:
        rows, count = len(samples.v_arm), len(self._modules)
        if samples.gates.shape != (rows, count) or len(samples.i_arm) != rows:
            raise ValueError(f"{rows} voltages need as many currents and rows of {count} gates")
        out, absent = np.empty((len(OUTPUTS), rows, count)), np.empty((rows, 0))
        run_filter(
            *self._memory,
            samples.v_arm,
            samples.i_arm,
            samples.gates,
            absent if samples.duty is None else samples.duty,
            absent if samples.signed_offset is None else samples.signed_offset,
            _NO_LEVELS if samples.level_adjustment is None else samples.level_adjustment,
            out,
        )
        return ArmEstimates(**dict(zip(OUTPUTS, out, strict=True)))

    def state(self) -> dict[str, NDArray[Any]]:
        return self._state

    def health(self) -> Health:
        arm = {name: float(self._arm[name][0]) for name in layout.ARM.names or ()}
        if not arm["accepted"]:
            unused = ["no arm voltage could be used, so the estimates are only a guess"]
            return Health(warnings=unused if arm["samples"] else [])
        figures = {
            "innovation_rms_v": math.sqrt(arm["innovation_squares"] / arm["accepted"]),
            "innovation_ratio": math.sqrt(arm["normalised_squares"] / arm["accepted"]),
            "rejected_share": 1 - arm["accepted"] / arm["offered"],
            "gate_misfit_share": arm["wrong_gates"] / max(arm["gates_seen"], 1),
            "visibility": observability.visibility(self._state["coincidence"] / arm["offered"]),
            "voltage_noise_v": math.sqrt(arm["voltage_variance"]),
            "current_noise_a": math.sqrt(arm["current_variance"]),
            "reopenings": arm["reopenings"],
        }
        return Health(figures=figures, warnings=self._warnings(arm, figures))

    def _warnings(self, arm: dict[str, float], figures: dict[str, float]) -> list[str]:
        sample_hz, modulation = self.setup.sample_hz, self.setup.modulation
        if arm["offered"] < _CYCLES_BEFORE_WARNINGS * sample_hz / modulation.output_hz:
            return []
        warnings = []
        if figures["visibility"] < observability.HIDDEN_BELOW:
            suggested_hz = _suggest_rate(len(self._modules), modulation, sample_hz)
            warnings.append(observability.hidden_warning(modulation, sample_hz, suggested_hz))
        if arm["unfit_samples"] > min(_UNFIT_SHARE * arm["samples"], _UNFIT_S * sample_hz):
            warnings.append(
                f"for {arm['unfit_samples'] / arm['samples']:.0%} of the run the gates did not fit "
                "phase-shifted carriers with these [modulation] settings, so the estimates are "
                "coarser; check carrier_hz and the order of the gates, or supply duty channels"
            )
        if figures["rejected_share"] > _REJECTED_SHARE:
            warnings.append(
                f"{figures['rejected_share']:.0%} of the arm voltages were rejected as outliers; "
                "check that they are sampled at the same instants as the gates"
            )
        return warnings
