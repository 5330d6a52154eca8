"""Run estimators on blocks with no broker, and score them. The accuracy benchmark shares this."""

from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.registry import Registry
from orchestrator.results.errors import ErrorSums, add_errors
from orchestrator.signals import Estimates

_REGISTRY = Registry()


@dataclass(frozen=True)
class Outcome:
    """Arrays are indexed [sample, arm, module], in per cent of the rated module voltage."""

    error_pct: np.ndarray
    std_pct: np.ndarray | None
    capacitance_error_pct: np.ndarray | None
    """At the end, in per cent of each true capacitance."""
    capacitance_std_pct: np.ndarray | None
    healths: list
    sums: ErrorSums
    """The product's own score of the second half."""
    percent_v: float

    @property
    def settled_pct(self):
        return np.abs(self.error_pct[len(self.error_pct) // 2 :])

    @property
    def max_pct(self):
        return np.nan if self.sums.diverged else self.sums.largest_v / self.percent_v

    @property
    def rms_pct(self):
        return np.sqrt(self.sums.squares_v2 / self.sums.count) / self.percent_v

    @property
    def covered_share(self):
        """Of the second half's errors, those within three reported σ."""
        return self.sums.within_3_std / self.sums.count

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

    def stacked(quantity):
        parts = [getattr(each, quantity) for each in results]
        return None if parts[0] is None else np.stack(parts, axis=1)

    estimates, sums = Estimates(voltage_v=stacked("voltage_v"), std_v=stacked("std_v")), {}
    add_errors(sums, replace(block, estimates={name: estimates}).rows(len(block) // 2))
    capacitance_error_pct = capacitance_std_pct = None
    if (found_f := stacked("capacitance_f")) is not None:
        true_f = [scenario.described_circuit().module_values(arm, "capacitance_f") for arm in arms]
        capacitance_error_pct = 100 * np.abs(found_f[-1] / true_f - 1)
        if (std_f := stacked("capacitance_std_f")) is not None:
            capacitance_std_pct = 100 * std_f[-1] / true_f
    return Outcome(
        error_pct=(estimates.voltage_v - block.v_cap) / percent_v,
        std_pct=None if estimates.std_v is None else estimates.std_v / percent_v,
        capacitance_error_pct=capacitance_error_pct,
        capacitance_std_pct=capacitance_std_pct,
        healths=[each.health() for each in estimators],
        sums=sums[name],
        percent_v=percent_v,
    )
