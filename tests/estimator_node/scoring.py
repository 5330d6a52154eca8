"""Run estimators on blocks with no broker, and score them. The accuracy benchmark shares this."""

from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.registry import Registry

_REGISTRY = Registry()


@dataclass(frozen=True)
class Outcome:
    """Arrays are indexed [sample, arm, module], in per cent of the rated module voltage."""

    error_pct: np.ndarray
    std_pct: np.ndarray | None
    capacitance_error_pct: np.ndarray | None
    """At the end, in per cent of each true capacitance."""
    healths: list

    @property
    def settled_pct(self):
        return np.abs(self.error_pct[len(self.error_pct) // 2 :])

    @property
    def max_pct(self):
        return self.settled_pct.max()

    @property
    def rms_pct(self):
        return np.sqrt(np.mean(self.settled_pct**2))

    @property
    def covered_share(self):
        """Of the second half's errors, those within three reported deviations."""
        return np.mean(self.settled_pct <= 3 * self.std_pct[len(self.std_pct) // 2 :])

    @property
    def std_over_rms(self):
        return np.median(self.std_pct[len(self.std_pct) // 2 :]) / self.rms_pct

    @property
    def warnings(self):
        return [warning for health in self.healths for warning in health.warnings]


def score(scenario, block, name="edge-aware", *, duty=False, options=None):
    if not duty:
        block = replace(block, duty=None)
    arms, percent_v = scenario.converter.arms, scenario.converter.rated_module_v / 100
    estimators = [
        _REGISTRY.create(name, scenario.job_settings().setup(arm), options) for arm in arms
    ]
    results = [each.update(block.arm_samples(place)) for place, each in enumerate(estimators)]
    error_pct = (np.stack([each.voltage_v for each in results], axis=1) - block.v_cap) / percent_v
    std_pct = capacitance_error_pct = None
    if results[0].std_v is not None:
        std_pct = np.stack([each.std_v for each in results], axis=1) / percent_v
    if results[0].capacitance_f is not None:
        true_f = [scenario.circuit().module_values(arm, "capacitance_f") for arm in arms]
        found_f = np.array([each.capacitance_f[-1] for each in results])
        capacitance_error_pct = 100 * np.abs(found_f / true_f - 1)
    return Outcome(
        error_pct, std_pct, capacitance_error_pct, [each.health() for each in estimators]
    )
