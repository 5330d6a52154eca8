"""Each numeric claim of the paper, and how it is measured."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from orchestrator.study.paper.cases import (
    LEVEL_ADJUSTMENTS,
    SAMPLE_RATES_HZ,
    SIMULATED,
    prototype_case,
    rate_case,
)
from orchestrator.study.paper.trials import Figures

Cases = Mapping[str, Figures]
"""The figures of one setting, by case."""
Measure = Callable[[Cases, str], float]
"""From those and an estimator's name."""


@dataclass(frozen=True)
class Claim:
    """A statement of the paper."""

    place: str
    text: str
    measure: Measure
    unit: str
    holds: Callable[[float], bool]
    own_index: bool = False
    """Whether the paper's case fixes the modulation index."""
    of_estimator: bool = True

    def value(self, cases: Cases) -> float:
        """With the paper's own filter."""
        return self.measure(cases, "compensated")


def _largest_pct(*names: str) -> Measure:
    return lambda cases, estimator: max(cases[name]["max_error_pct"][estimator] for name in names)


def _least_reduction_pct(*names: str) -> Measure:
    """By how much the largest error is less than the conventional model's."""

    def measure(cases: Cases, estimator: str) -> float:
        errors = [cases[name]["max_error_pct"] for name in names]
        return float(min(100 * (1 - each[estimator] / each["conventional"]) for each in errors))

    return measure


def _output_change_pct(cases: Cases, _: str) -> float:
    ratio = cases["level-adjusted"]["fundamental_v"] / cases["balanced"]["fundamental_v"]
    return float(100 * abs(ratio - 1))


def _level_adjusted_error_v(cases: Cases, estimator: str) -> float:
    case = cases["level-adjusted"]
    return float(case["max_error_pct"][estimator] * case["rated_v"] / 100)


def _better_rates(cases: Cases, estimator: str) -> float:
    errors = [cases[rate_case(hz)]["mean_error_pct"] for hz in SAMPLE_RATES_HZ]
    return sum(bool(each[estimator] < each["conventional"]) for each in errors)


def _farthest_from_45_v(cases: Cases, _: str) -> float:
    return float(max(abs(each - 45) for each in cases[prototype_case(0.02)]["module_means_v"]))


CLAIMS = (
    Claim(
        "Fig. 5",
        "Balancing leaves the output alone (read as: its fundamental within 1 %)",
        _output_change_pct,
        "%",
        lambda change: change < 1,
        of_estimator=False,
    ),
    Claim(
        "Fig. 6",
        "Balanced: largest error under 0.5 %",
        _largest_pct("balanced"),
        "%",
        lambda error: error < 0.5,
    ),
    Claim(
        "Fig. 7",
        "Imbalanced, Δ = 0: over 50 % less error than the conventional model",
        _least_reduction_pct("imbalanced"),
        "% less",
        lambda less: less > 50,
    ),
    Claim(
        "Fig. 8",
        "Imbalanced, Δ = 0.02: largest error under 9 V",
        _level_adjusted_error_v,
        "V",
        lambda error: error < 9,
    ),
    Claim(
        "Fig. 8",
        "The same: 40 % less error than the conventional model",
        _least_reduction_pct("level-adjusted"),
        "% less",
        lambda less: less >= 40,
    ),
    Claim(
        "Fig. 9",
        "200 Hz carrier, steps of the index: largest error under 1 %",
        _largest_pct("low-switching"),
        "%",
        lambda error: error < 1,
        own_index=True,
    ),
    Claim(
        "Fig. 10",
        "Less mean error than the conventional model at every sample rate",
        _better_rates,
        f"of {len(SAMPLE_RATES_HZ)} rates",
        lambda count: count == len(SAMPLE_RATES_HZ),
    ),
    Claim(
        "Abstract",
        "30 to 50 % less error in every scenario (the least of Figs. 6 to 9)",
        _least_reduction_pct(*SIMULATED),
        "% less",
        lambda less: less >= 30,
    ),
    Claim(
        "Fig. 12a",
        "Prototype, Δ = 0: arm voltage within 4 V, switching noise aside",
        lambda cases, estimator: cases[prototype_case(0)]["arm_error_v"][estimator],
        "V",
        lambda error: error <= 4,
        own_index=True,
    ),
    Claim(
        "Fig. 12b",
        "The same: largest module error under 3.5 %",
        _largest_pct(prototype_case(0)),
        "%",
        lambda error: error < 3.5,
        own_index=True,
    ),
    Claim(
        "Fig. 13",
        "Prototype, Δ = 0.02: the modules settle at 45 V (read as: within 1 V)",
        _farthest_from_45_v,
        "V off",
        lambda distance: distance <= 1,
        own_index=True,
        of_estimator=False,
    ),
    Claim(
        "Fig. 13",
        "The same: largest error under 2 %",
        _largest_pct(prototype_case(0.02)),
        "%",
        lambda error: error < 2,
        own_index=True,
    ),
    Claim(
        "Conclusion",
        "Prototype, Δ from 0 to 0.04: 97.5 % accurate, so largest error at most 2.5 %",
        _largest_pct(*map(prototype_case, LEVEL_ADJUSTMENTS)),
        "%",
        lambda error: error <= 2.5,
        own_index=True,
    ),
)
