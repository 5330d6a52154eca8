"""Compare a run's estimates with the true values, which only this side ever sees."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.signals import Array, Estimates

if TYPE_CHECKING:
    from orchestrator.results.folder import Run

BALANCE_WINDOW_S = 0.2


@dataclass
class _Errors:
    """Sums over the scored samples."""

    count: int = 0
    squares: float = 0.0
    largest: float = -1.0
    largest_at: tuple[int, ...] = ()
    covered: int | None = None
    not_finite: int = 0

    def add(self, first: int, true_v: Array, estimates: Estimates) -> None:
        known = np.isfinite(true_v)
        error_v = np.abs(estimates.voltage_v - true_v)
        finite = np.isfinite(error_v)
        self.count += int(known.sum())
        self.not_finite += int(known.sum() - finite.sum())
        if estimates.std_v is not None:
            self.covered = (self.covered or 0) + int((error_v <= 3 * estimates.std_v).sum())
        error_v[~finite] = 0
        with np.errstate(over="ignore"):
            self.squares += float(np.square(error_v).sum())
        row, arm, module = map(int, np.unravel_index(error_v.argmax(), error_v.shape))
        if error_v[row, arm, module] > self.largest:
            self.largest = float(error_v[row, arm, module])
            self.largest_at = (first + row, arm, module)


def first_scored(run: "Run") -> int:
    start_s = run.scenario.scoring.start_s
    return run.estimated_samples // 2 if start_s is None else run.scenario.sample_at(start_s)


def score(run: "Run") -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each estimator's errors, and warnings about them."""
    errors = {name: _Errors() for name in run.scenario.estimator.names}
    start, stop, warnings = first_scored(run), run.estimated_samples, []
    if start >= stop > 0:
        warnings.append("nothing is scored: scoring.start_s is past the last estimate")
    for block in run.blocks(start, stop):
        if block.v_cap is None:
            break
        for name, estimates in block.estimates.items():
            errors[name].add(block.first, block.v_cap, estimates)
    last = run.read(max(stop - 1, 0), stop).estimates
    scores = {}
    for name, sums in errors.items():
        scores[name] = _figures(run, sums)
        scores[name]["capacitance_error_pct"] = _capacitance_error_pct(run, last.get(name))
        if sums.not_finite or not math.isfinite(sums.squares):
            warnings.append(f"{name} diverged, so it has no score: its estimates are not finite")
    return scores, warnings


def _figures(run: "Run", sums: _Errors) -> dict[str, Any]:
    keys = ("max_error_pct", "rms_error_pct", "max_error_at", "within_3_std_share")
    if not sums.count or sums.not_finite or not math.isfinite(sums.squares):
        return dict.fromkeys(keys)
    percent_v = run.scenario.converter.rated_module_v / 100
    sample, arm, module = sums.largest_at
    time_s = (run.origin + sample) / run.scenario.sample_hz
    values = (
        sums.largest / percent_v,
        math.sqrt(sums.squares / sums.count) / percent_v,
        {"time_s": time_s, "arm": run.arms[arm], "module": module + 1},
        None if sums.covered is None else sums.covered / sums.count,
    )
    return dict(zip(keys, values, strict=True))


def true_capacitances_f(run: "Run", sample: int) -> Array | None:
    """By [arm, module] at `sample`, if the plant is ours or the scenario states them."""
    if run.scenario.truth is None and not run.simulated:
        return None
    return run.scenario.true_values("capacitance_f", run.arms, run.origin + sample)


def _capacitance_error_pct(run: "Run", last: Estimates | None) -> float | None:
    true_f = true_capacitances_f(run, run.estimated_samples - 1)
    if true_f is None or last is None or last.capacitance_f is None or not len(last.capacitance_f):
        return None
    error_pct = float(100 * np.abs(last.capacitance_f[-1] / true_f - 1).max())
    return error_pct if math.isfinite(error_pct) else None


def balance(run: "Run") -> dict[str, float | None]:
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
