"""Tune one method under one condition, and score it on converters that it has not met."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from estimator_node.estimator_calls import ComputeTime
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.results.convergence import convergence_s, note_strays
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block, Estimates
from orchestrator.study.comparison.conditions import scenario_of
from orchestrator.study.comparison.methods import RATED, Method
from orchestrator.study.offline import estimate_v

TUNING_SEEDS = (1, 2, 3)
SCORING_SEEDS = (11, 12, 13, 14, 15)
DURATION_S = 1.0

Scores = dict[str, float]
"""An error that is not finite, and a convergence that never comes, are infinite."""


def method_figures(method: dict[str, Any], condition: str, duration_s: float) -> dict[str, Any]:
    """`method` is a `Method`'s fields. It gives the chosen `options`, and `scores` by seed."""
    tried = Method(**method)

    def scores(options: dict[str, Any], seed: int) -> Scores:
        return _scores(tried, options, *_simulated(condition, seed, tried.sensors, duration_s))

    def tuning_error_pct(options: dict[str, Any]) -> float:
        return sum(scores(options, seed)["max_error_pct"] for seed in TUNING_SEEDS)

    best = min([{}, *tried.tunings], key=tuning_error_pct) if tried.tunings else {}
    return {"options": best, "scores": [scores(best, seed) for seed in SCORING_SEEDS]}


@functools.lru_cache(2 * len(TUNING_SEEDS + SCORING_SEEDS))  # one condition, for all methods
def _simulated(
    condition: str, seed: int, sensors: int, duration_s: float
) -> tuple[Scenario, Block]:
    scenario = scenario_of(condition, seed, sensors, duration_s)
    return scenario, simulate(scenario)


def _scores(method: Method, options: dict[str, Any], scenario: Scenario, block: Block) -> Scores:
    """As a run's summary has them."""
    assert block.v_cap is not None
    rated_v, spent = scenario.converter.rated_module_v, ComputeTime()
    if method.name == RATED:
        voltage_v = np.full_like(block.v_cap, rated_v)
    else:
        given = block if method.current else replace(block, i_arm=block.i_arm * np.nan)
        voltage_v = estimate_v(method.name, options, scenario, given, spent)
    settled_at = {"": 0}
    note_strays(
        settled_at, replace(block, estimates={"": Estimates(voltage_v=voltage_v)}), scenario
    )
    converged_s = convergence_s(settled_at[""], len(block), scenario)
    with np.errstate(over="ignore", invalid="ignore"):
        errors_pct = 100 / rated_v * np.abs(voltage_v - block.v_cap)[len(block) // 2 :]
        errors_pct[np.isnan(errors_pct)] = math.inf
        return {
            "max_error_pct": float(errors_pct.max()),
            "rms_error_pct": float(np.sqrt(np.mean(errors_pct**2))),
            "convergence_s": math.inf if converged_s is None else converged_s,
            "compute_us": spent.per_sample_us or 0.0,
        }
