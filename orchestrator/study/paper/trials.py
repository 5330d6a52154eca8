"""Run the paper's two filters at their best Q/R, and others at their defaults, on one case."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator_node.estimators.paper import default_measurement_noise_v
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block
from orchestrator.study.offline import estimate_v

PAPER_FILTERS = ("conventional", "compensated")
ESTIMATORS = (*PAPER_FILTERS, "edge-aware")
BASELINE = "arm-mean"
_DECADES = (-3.0, -2.0, -1.0, 0.0, 1.0)  # of √(Q/R); the gains depend on nothing else
_FINER_STEPS = (0.5, 0.25)

Figures = dict[str, Any]
"""What `trial_figures` gives."""


@dataclass(frozen=True)
class Trial:
    """One simulation, and what each estimator made of it."""

    scenario: Scenario
    block: Block
    estimates_v: dict[str, Array]

    @property
    def scored(self) -> slice:
        """The second half, or all after the first 0.2 s if there are steps to follow."""
        start = self.scenario.sample_at(0.2) if self.scenario.events else len(self.block) // 2
        return slice(start, None)

    @property
    def true_v(self) -> Array:
        assert self.block.v_cap is not None
        return self.block.v_cap

    def errors_pct(self, voltage_v: Array, rows: slice = slice(None)) -> Array:
        percent_v = self.scenario.converter.rated_module_v / 100
        return np.asarray(np.abs(voltage_v[rows] - self.true_v[rows]) / percent_v)

    def arm_voltage_error_v(self, estimator: str) -> Array:
        """The measured arm voltage less the estimated one, by [sample, arm].

        The paper removes switching noise and does not say how. A running median over a carrier
        period removes the samples that fall into dead time.
        """
        from scipy.ndimage import median_filter

        error_v = self.block.v_arm - (self.block.gates * self.estimates_v[estimator]).sum(axis=2)
        period = round(self.scenario.sample_hz / self.scenario.modulation.used_carrier_hz)
        return np.asarray(median_filter(error_v, size=(period, 1)))


def run_trial(preset: str, overrides: dict[str, Any]) -> Trial:
    """The paper gives no Q or R, so each of its filters gets the ratio that suits it best here.

    That choice looks at the true voltages, which flatters them. `edge-aware` gets no such help.
    """
    scenario = load_scenario(preset, overrides)
    trial = Trial(scenario, simulate(scenario), {})
    for name in PAPER_FILTERS:
        trial.estimates_v[name] = _at_best_ratio(name, trial)
    for name in ("edge-aware", BASELINE):
        trial.estimates_v[name] = estimate_v(name, {}, scenario, trial.block)
    return trial


def trial_figures(preset: str, overrides: dict[str, Any]) -> Figures:
    """All that the claims ask of a case."""
    trial = run_trial(preset, overrides)
    errors_pct = {name: trial.errors_pct(v, trial.scored) for name, v in trial.estimates_v.items()}
    means_v = trial.true_v[trial.scored].mean(axis=0)
    figures = {
        "max_error_pct": {name: float(each.max()) for name, each in errors_pct.items()},
        "mean_error_pct": {name: float(each.mean()) for name, each in errors_pct.items()},
        "rated_v": trial.scenario.converter.rated_module_v,
        "fundamental_v": _fundamental_v(trial),
        "module_means_v": [float(means_v.min()), float(means_v.max())],
    }
    if preset == "prototype":
        figures["arm_error_v"] = {
            name: float(np.abs(trial.arm_voltage_error_v(name)[trial.scored]).max())
            for name in ESTIMATORS
        }
    return figures


def _at_best_ratio(name: str, trial: Trial) -> Array:
    scenario = trial.scenario
    noise_v = default_measurement_noise_v(scenario.job_settings().setup("upper"))

    @functools.cache
    def estimates(decades: float) -> tuple[float, Array]:
        options = {"process_noise_v": noise_v * 10**decades}
        voltage_v = estimate_v(name, options, scenario, trial.block)
        return trial.errors_pct(voltage_v, trial.scored).max(), voltage_v

    best = min(_DECADES, key=lambda each: estimates(each)[0])
    for step in _FINER_STEPS:
        best = min((best, best - step, best + step), key=lambda each: estimates(each)[0])
    return estimates(best)[1]


def _fundamental_v(trial: Trial) -> float:
    assert trial.block.v_out is not None
    v_out = trial.block.v_out[trial.scored, 0]
    turns = np.arange(len(v_out)) * trial.scenario.modulation.output_hz / trial.scenario.sample_hz
    return float(2 * abs(np.mean(v_out * np.exp(2j * np.pi * turns))))
