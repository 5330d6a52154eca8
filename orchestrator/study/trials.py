"""Run the paper's two filters at their best Q/R, and others at their defaults, on one case."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator_node.estimators.paper import default_measurement_noise_v
from estimator_node.estimators.registry import Registry
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block

PAPER_FILTERS = ("conventional", "compensated")
ESTIMATORS = (*PAPER_FILTERS, "edge-aware")
BASELINE = "arm-mean"
_NOISE_RATIOS = 10 ** np.arange(-4, 1.01, 0.25)  # √(Q/R); the gains depend on nothing else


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

    def errors_pct(self, estimator: str) -> Array:
        return self.errors_of(self.estimates_v[estimator])

    def errors_of(self, estimate_v: Array) -> Array:
        percent_v = self.scenario.converter.rated_module_v / 100
        return np.asarray(np.abs(estimate_v - self.true_v) / percent_v)

    def max_error_pct(self, estimator: str) -> float:
        return float(self.errors_pct(estimator)[self.scored].max())

    def mean_error_pct(self, estimator: str) -> float:
        return float(self.errors_pct(estimator)[self.scored].mean())

    def reduction_pct(self, estimator: str) -> float:
        """How much less its largest error is than the conventional model's."""
        return 100 * (1 - self.max_error_pct(estimator) / self.max_error_pct("conventional"))


def run_trial(preset: str, overrides: dict[str, Any] | None = None) -> Trial:
    """The paper gives no Q or R, so each of its filters gets the ratio that suits it best here.

    That choice looks at the true voltages, which flatters them. `edge-aware` gets no such help.
    """
    scenario = load_scenario(preset, overrides)
    trial, registry = Trial(scenario, simulate(scenario), {}), Registry()
    setups = [scenario.job_settings().setup(arm) for arm in scenario.converter.arms]
    # The paper's sensors give no duty, so no estimator gets it.
    samples = [replace(trial.block, duty=None).arm_samples(arm) for arm in range(len(setups))]

    def estimate(name: str, **options: float) -> Array:
        filters = [registry.create(name, setup, options) for setup in setups]
        return np.stack([f.update(s).voltage_v for f, s in zip(filters, samples, strict=True)], 1)

    noise_v = default_measurement_noise_v(setups[0])
    for name in PAPER_FILTERS:
        candidates = (estimate(name, process_noise_v=ratio * noise_v) for ratio in _NOISE_RATIOS)
        trial.estimates_v[name] = min(
            candidates, key=lambda v: trial.errors_of(v)[trial.scored].max()
        )
    for name in ("edge-aware", BASELINE):
        trial.estimates_v[name] = estimate(name)
    return trial
