"""Compare a run's estimates with the true values, which only this side ever sees."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.results.capacitances import capacitance_figures, unknown_warning
from orchestrator.results.convergence import convergence_s, note_strays
from orchestrator.results.digest import Digest
from orchestrator.results.errors import ErrorSums, add_errors
from orchestrator.results.recorded import RecordedRun
from orchestrator.scenario.model import Scenario

BALANCE_WINDOW_S = 0.2


@dataclass(frozen=True)
class Scores:
    """Each estimator's figures over the samples from `first` on, and warnings about them."""

    first: int
    estimators: dict[str, dict[str, Any]]
    warnings: list[str]


def first_scored(scenario: Scenario, estimated_samples: int) -> int:
    start_s = scenario.scoring.start_s
    return estimated_samples // 2 if start_s is None else scenario.sample_at(start_s)


def score(run: RecordedRun, digest: Digest | None) -> Scores:
    """`digest` stands in for the samples that the run has deleted."""
    stop, warnings = run.estimated_samples, []
    first = unread = first_scored(run.scenario, stop)
    if first >= stop > 0:
        warnings.append("nothing is scored: scoring.start_s is past the last estimate")
    errors: dict[str, ErrorSums] = {}
    if digest is not None and first < run.kept[-1].start:
        (first, errors), unread = digest.errors_since(first), digest.samples
    for block in run.blocks(unread, stop):
        if block.v_cap is None:
            break
        add_errors(errors, block, run.estimates_every)
    last = run.last_estimated().estimates
    estimators, converged_s = {}, _convergence_s(run, digest)
    for name in run.scenario.estimator.names:
        sums = errors.get(name, ErrorSums())
        estimators[name] = _figures(run, sums) | capacitance_figures(run, last.get(name))
        estimators[name]["convergence_s"] = converged_s.get(name) if sums.count else None
        if estimators[name]["capacitances_unknown"]:
            warnings.append(unknown_warning(run, name, last[name]))
        if sums.diverged:
            warnings.append(f"{name} diverged, so it has no score: its estimates are not finite")
    return Scores(first, estimators, warnings)


def _convergence_s(run: RecordedRun, digest: Digest | None) -> dict[str, float | None]:
    """By estimator. Unlike the errors, it looks at the run from its first sample."""
    earlier, unread = ({}, 0) if digest is None else (digest.settled_at, digest.samples)
    if earlier is None or run.read(0, 0).v_cap is None:
        return {}
    settled_at, stop = dict(earlier), run.estimated_samples
    for block in run.blocks(unread, stop):
        note_strays(settled_at, block, run.scenario)
    names = run.scenario.estimator.names
    return {name: convergence_s(settled_at.get(name, 0), stop, run.scenario) for name in names}


def _figures(run: RecordedRun, sums: ErrorSums) -> dict[str, Any]:
    keys = ("max_error_pct", "rms_error_pct", "max_error_at", "within_3_std_share")
    if not sums.count or sums.diverged:
        return dict.fromkeys(keys)
    percent_v = run.scenario.converter.rated_module_v / 100
    sample, arm, module = sums.largest_at
    values = (
        sums.largest_v / percent_v,
        math.sqrt(sums.squares_v2 / sums.count) / percent_v,
        {"time_s": run.clock.time_s(sample), "arm": run.arms[arm], "module": module + 1},
        None if sums.within_3_std is None else sums.within_3_std / sums.count,
    )
    return dict(zip(keys, values, strict=True))


def worst_innovation_v(scores: Mapping[str, Any]) -> float | None:
    """The RMS in the worst arm, from one estimator's part of a summary, if it reports one."""
    by_arm_v = (arm.get("innovation_rms_v") for arm in scores.get("health", {}).values())
    return max(filter(None, by_arm_v), default=None)


def balance(run: RecordedRun) -> dict[str, float | None]:
    """How well the modules really are balanced at the end, in the worst arm."""
    start = max(run.samples - round(BALANCE_WINDOW_S * run.scenario.sample_hz), 0)
    sums: dict[str, Any] = {}
    for block in run.blocks(start):
        for name in block.arrays().keys() & {"v_cap", "i_clamp"}:
            values = block.arrays()[name]
            total, count = sums.get(name, (0, 0))
            sums[name] = (
                total + np.nansum(values, 0, np.float64),
                count + np.isfinite(values).sum(0),
            )
    means = {name: total / count for name, (total, count) in sums.items() if count.all()}
    figures = {
        "spread_v": np.ptp(means["v_cap"], axis=1).max() if "v_cap" in means else math.nan,
        "clamp_current_a": means["i_clamp"].sum(axis=1).max() if "i_clamp" in means else math.nan,
    }
    return {key: float(value) if math.isfinite(value) else None for key, value in figures.items()}
