"""The `edge-aware` estimator: one extended Kalman filter for each arm."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Estimator, Health
from estimator_node.estimators.edge_aware import carrier, changes, layout
from estimator_node.estimators.edge_aware.current import HARMONICS
from estimator_node.estimators.edge_aware.edges import TOGGLE, most_edges
from estimator_node.estimators.edge_aware.health import judge_health
from estimator_node.estimators.edge_aware.loop import OUTPUTS, run_filter
from estimator_node.estimators.edge_aware.tuning import derive_tuning, prior
from plant_models.modulation import level_shares

MOST_CARRIER_PERIODS_PER_SAMPLE = 100
_NO_LEVELS = np.empty(0)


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
        first = prior(setup)
        x, P = first[0].copy(), np.diag(first[1])
        self._modules = modules = np.zeros(count, layout.MODULE)
        order = np.arange(count) if setup.arm.endswith("upper") else np.arange(count)[::-1]
        modules["carrier_shift"], modules["level_share"] = order / count, level_shares(count)
        modules["due"] = math.inf
        self._arm = arm = np.zeros(1, layout.ARM)
        arm["level_adjustment"] = setup.modulation.level_adjustment
        arm["next_closing"], arm["next_reopening"] = math.inf, tuning["open_for"]
        arm["current_variance"] = tuning["least_current_variance"]
        arm["voltage_variance"] = tuning["first_voltage_variance"]
        y, Y = np.zeros(carrier.STATES), np.zeros((carrier.STATES, carrier.STATES))
        y[carrier.RATE] = turns
        self._state = {
            "arm": arm.view(np.float64),
            "modules": modules.view(np.float64),
            "x": x,
            "covariance": P,
            "leans": (leans := np.zeros((2 * count, changes.SHAPES, 2))),
            "former": (former := np.zeros((2, 3 * count))),
            "modulator": y,
            "modulator_covariance": Y,
            "harmonics": (harmonics := np.zeros((HARMONICS, 2))),
            "coincidence": (coincidence := np.zeros((count, count))),
        }
        scratch = np.zeros(max(len(x), most_edges(turns)))
        toggles = np.zeros(count * (most_edges(turns) + 1), TOGGLE)
        self._memory = (
            tuning,
            first,
            arm,
            modules,
            x,
            P,
            leans,
            former,
            y,
            Y,
            harmonics,
            coincidence,
            scratch,
            toggles,
        )

    def update(self, samples: ArmSamples) -> ArmEstimates:
        rows, count = len(samples.v_arm), len(self._modules)
        for name in ("i_arm", "level_adjustment", "gates", "duty", "signed_offset"):
            shape = (rows,) if name in ("i_arm", "level_adjustment") else (rows, count)
            values = getattr(samples, name)
            if values is not None and values.shape != shape:  # the kernel checks no bounds
                raise ValueError(f"{name} has shape {values.shape}, not {shape}")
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
        totals = {name: float(self._arm[name][0]) for name in layout.ARM.names or ()}
        count = len(self._modules)
        elastance = self._state["x"][layout.ELASTANCE * count :][:count]
        return judge_health(self.setup, totals, self._state["coincidence"], elastance)
