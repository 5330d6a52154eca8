"""Each numeric claim of the paper, beside what we measure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from orchestrator.report.document import Table
from orchestrator.results.wording import figure
from orchestrator.study.paper_cases import PaperCases, arm_voltage_error_v
from orchestrator.study.trials import BASELINE, ESTIMATORS, Trial


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, beside what is measured here."""

    place: str
    text: str
    measured: str
    reproduced: bool
    edge_aware: str = "-"


def claims(cases: PaperCases) -> Iterator[Claim]:
    yield from _simulated(cases)
    yield from _prototype(cases)


def claims_table(found: list[Claim]) -> Table:
    headings = ["Where", "The paper's claim", "Measured here", "Reproduced", "edge-aware"]
    rows = [
        [each.place, each.text, each.measured, "yes" if each.reproduced else "no", each.edge_aware]
        for each in found
    ]
    note = (
        "Measured with the compensated filter at its best Q/R; edge-aware runs at its defaults. "
        "The prototype is simulated."
    )
    return Table("Claims", headings, rows, note)


def baseline_table(cases: PaperCases) -> Table:
    """The paper compares its filter only with the conventional one."""
    names = (BASELINE, *ESTIMATORS)
    trials = cases.simulated | {f"prototype, Δ = {a:g}": cases.prototype[a] for a in (0.0, 0.02)}
    rows = [
        [case, *(figure(trial.max_error_pct(name)) for name in names)]
        for case, trial in trials.items()
    ]
    note = (
        f"Largest error, in per cent of the rated module voltage. {BASELINE} takes every module "
        "to be at its arm's mean: an estimator earns its keep only where it beats that."
    )
    return Table("Against the plainest baseline", ["case", *names], rows, note)


def _of_filter(
    place: str,
    text: str,
    measure: Callable[[str], float],
    unit: str,
    holds: Callable[[float], bool],
) -> Claim:
    theirs, ours = measure("compensated"), measure("edge-aware")
    return Claim(place, text, f"{figure(theirs)} {unit}", holds(theirs), f"{figure(ours)} {unit}")


def _fundamental_v(trial: Trial) -> float:
    assert trial.block.v_out is not None
    v_out = trial.block.v_out[trial.scored, 0]
    turns = np.arange(len(v_out)) * trial.scenario.modulation.output_hz / trial.scenario.sample_hz
    return float(2 * abs(np.mean(v_out * np.exp(2j * np.pi * turns))))


def _simulated(cases: PaperCases) -> Iterator[Claim]:
    balanced, imbalanced, adjusted, slow = trials = list(cases.simulated.values())
    change_pct = 100 * abs(_fundamental_v(adjusted) / _fundamental_v(balanced) - 1)
    text = "Balancing leaves the output alone (read as: its fundamental within 1 %)"
    yield Claim("Fig. 5", text, f"{figure(change_pct)} %", change_pct < 1)
    yield _of_filter(
        "Fig. 6",
        "Balanced: largest error under 0.5 %",
        balanced.max_error_pct,
        "%",
        lambda e: e < 0.5,
    )
    text = "Imbalanced, Δ = 0: over 50 % less error than the conventional model"
    yield _of_filter("Fig. 7", text, imbalanced.reduction_pct, "% less", lambda less: less > 50)
    percent_v = adjusted.scenario.converter.rated_module_v / 100
    text = "Imbalanced, Δ = 0.02: largest error under 9 V"
    yield _of_filter(
        "Fig. 8", text, lambda n: adjusted.max_error_pct(n) * percent_v, "V", lambda v: v < 9
    )
    text = "The same: 40 % less error than the conventional model"
    yield _of_filter("Fig. 8", text, adjusted.reduction_pct, "% less", lambda less: less >= 40)
    text = "200 Hz carrier, steps of the index: largest error under 1 %"
    yield _of_filter("Fig. 9", text, slow.max_error_pct, "%", lambda error: error < 1)
    rates = cases.by_sample_rate.values()
    yield _of_filter(
        "Fig. 10",
        "Less mean error than the conventional model at every sample rate",
        lambda n: sum(t.mean_error_pct(n) < t.mean_error_pct("conventional") for t in rates),
        f"of {len(rates)} rates",
        lambda count: count == len(rates),
    )
    yield _of_filter(
        "Abstract",
        "30 to 50 % less error in every scenario (the least of Figs. 6 to 9)",
        lambda name: min(trial.reduction_pct(name) for trial in trials),
        "% less",
        lambda less: less >= 30,
    )


def _prototype(cases: PaperCases) -> Iterator[Claim]:
    plain, adjusted = cases.prototype[0.0], cases.prototype[0.02]
    yield _of_filter(
        "Fig. 12a",
        "Prototype, Δ = 0: arm voltage within 4 V, switching noise aside",
        lambda name: float(np.abs(arm_voltage_error_v(plain, name)[plain.scored]).max()),
        "V",
        lambda error_v: error_v <= 4,
    )
    text = "The same: largest module error under 3.5 %"
    yield _of_filter("Fig. 12b", text, plain.max_error_pct, "%", lambda error: error < 3.5)
    means_v = adjusted.true_v[adjusted.scored].mean(axis=0)
    text = "Prototype, Δ = 0.02: the modules settle at 45 V (read as: within 1 V)"
    measured = f"{figure(means_v.min())} to {figure(means_v.max())} V"
    yield Claim("Fig. 13", text, measured, bool(np.abs(means_v - 45).max() <= 1))
    text = "The same: largest error under 2 %"
    yield _of_filter("Fig. 13", text, adjusted.max_error_pct, "%", lambda error: error < 2)
    yield _of_filter(
        "Conclusion",
        "Prototype, Δ from 0 to 0.04: 97.5 % accurate, so largest error at most 2.5 %",
        lambda name: max(trial.max_error_pct(name) for trial in cases.prototype.values()),
        "%",
        lambda error: error <= 2.5,
    )
