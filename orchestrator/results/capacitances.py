"""How far an estimator's last capacitances are from the truth, and how far it knows them."""

import math
from collections.abc import Iterator

import numpy as np

from orchestrator.results.recorded import RecordedRun
from orchestrator.results.truth import true_capacitances_f
from orchestrator.signals import Array, Estimates

NAMEPLATE_STD_SHARE = 0.07
"""Capacitors stray by about a tenth from their nameplate. A σ above this adds little to that."""
_NAMED_MODULES = 12
_KEYS = (
    "capacitance_error_pct",
    "capacitance_std_pct",
    "capacitance_within_3_std_share",
    "capacitances_unknown",
)


def capacitance_figures(run: RecordedRun, last: Estimates | None) -> dict[str, float | None]:
    """`last` holds the run's last estimated sample."""
    figures: dict[str, float | None] = dict.fromkeys(_KEYS)
    if last is None or last.capacitance_f is None or not len(last.capacitance_f):
        return figures
    estimate_f, true_f = (
        last.capacitance_f[-1],
        true_capacitances_f(run, run.last_estimated().first),
    )
    if true_f is not None:
        figures["capacitance_error_pct"] = _largest_pct(np.abs(estimate_f / true_f - 1))
    if last.capacitance_std_f is not None:
        std_f, nameplate_f = last.capacitance_std_f[-1], run.scenario.converter.capacitance_f
        figures["capacitance_std_pct"] = _largest_pct(std_f / nameplate_f)
        figures["capacitances_unknown"] = int(still_unknown(last, nameplate_f).sum())
        if true_f is not None:
            within = np.abs(estimate_f - true_f) <= 3 * std_f
            figures["capacitance_within_3_std_share"] = float(within.mean())
    return figures


def still_unknown(last: Estimates, nameplate_f: float) -> Array:
    """By [arm, module], at the last sample."""
    assert last.capacitance_f is not None
    assert last.capacitance_std_f is not None
    return no_better_than_nameplate(last.capacitance_f[-1], last.capacitance_std_f[-1], nameplate_f)


def no_better_than_nameplate(estimate_f: Array, std_f: Array, nameplate_f: float) -> Array:
    """Whether σ is wide, and the nameplate lies within 3σ of the estimate."""
    wide = std_f > NAMEPLATE_STD_SHARE * nameplate_f
    return np.asarray(wide & ~(np.abs(estimate_f - nameplate_f) > 3 * std_f))


def unknown_warning(run: RecordedRun, name: str, last: Estimates) -> str:
    """For a run in which some are `still_unknown`."""
    unknown = still_unknown(last, run.scenario.converter.capacitance_f)
    named = f" ({'; '.join(_places(run, unknown))})" if unknown.sum() <= _NAMED_MODULES else ""
    return (
        f"{name}: {unknown.sum()} of {unknown.size} capacitances are still no better than the "
        f"nameplate{named}: their standard deviation is over {100 * NAMEPLATE_STD_SHARE:g} % of "
        "it; a longer run, more current or less noise narrows that"
    )


def _places(run: RecordedRun, chosen: Array) -> Iterator[str]:
    for arm, row in zip(run.arms, chosen, strict=True):
        if row.any():
            yield f"{arm} {', '.join(map(str, np.flatnonzero(row) + 1))}"


def _largest_pct(shares: Array) -> float | None:
    largest_pct = 100 * float(shares.max())
    return largest_pct if math.isfinite(largest_pct) else None
