"""Under which settings each of the paper's claims holds."""

from collections.abc import Iterator, Mapping
from typing import Any

from orchestrator.report.document import Table
from orchestrator.results.wording import figure
from orchestrator.study.paper.cases import DRAWN, SIMULATED, Setting, prototype_case
from orchestrator.study.paper.claims import CLAIMS, Cases, Claim
from orchestrator.study.paper.trials import BASELINE, ESTIMATORS

Results = Mapping[Setting, Cases]


def by_control(results: Results) -> dict[str, dict[float, Cases]]:
    """By `Setting.control`, and then by index."""
    groups: dict[str, dict[float, Cases]] = {}
    for setting, cases in results.items():
        groups.setdefault(setting.control, {})[setting.index] = cases
    return groups


def verdict(results: Results) -> str:
    held = [[claim.holds(claim.value(cases)) for cases in results.values()] for claim in CLAIMS]
    most = max(map(sum, zip(*held, strict=True)))
    return (
        f"{sum(map(any, held))} of the paper's {len(CLAIMS)} claims hold under some of "
        f"{len(results)} settings, {sum(map(all, held))} under all, and at most {most} under one"
    )


def claims_table(results: Results) -> Table:
    groups, rows = by_control(results), []
    for claim in CLAIMS:
        values = [claim.value(cases) for cases in results.values()]
        measured = f"{figure(min(values))} to {figure(max(values))} {claim.unit}"
        holding = (_where_it_holds(claim, group) for group in groups.values())
        rows.append([claim.place, claim.text, measured, *holding])
    note = (
        "Measured with the compensated filter at its best Q/R. Beside each claim are the "
        "modulation indices at which it holds, with the carrier locked to the sampling or "
        "free of it, and with the circulating current suppressed or not. The prototype is "
        "simulated."
    )
    return Table("Claims", ["Where", "The paper's claim", "Measured", *groups], rows, note)


def _where_it_holds(claim: Claim, by_index: Mapping[float, Cases]) -> str:
    indices = [index for index, cases in by_index.items() if claim.holds(claim.value(cases))]
    if claim.own_index:
        return "yes" if indices else "no"
    return "all" if len(indices) == len(by_index) else ", ".join(map(str, indices)) or "none"


def claim_rows(results: Results) -> Iterator[dict[str, Any]]:
    """One for each claim and setting."""
    for claim in CLAIMS:
        for setting, cases in results.items():
            yield {
                "where": claim.place,
                "claim": claim.text,
                "index": None if claim.own_index else setting.index,
                "suppressed": setting.suppressed,
                "locked": setting.locked,
                "measured": claim.value(cases),
                "unit": claim.unit,
                "holds": claim.holds(claim.value(cases)),
                "edge_aware": claim.measure(cases, "edge-aware") if claim.of_estimator else None,
            }


def drawn_table(cases: Cases) -> Table:
    rows = [
        [
            claim.place,
            claim.text,
            f"{figure(claim.value(cases))} {claim.unit}",
            "yes" if claim.holds(claim.value(cases)) else "no",
            f"{figure(claim.measure(cases, 'edge-aware'))} {claim.unit}"
            if claim.of_estimator
            else "-",
        ]
        for claim in CLAIMS
    ]
    headings = ["Where", "The paper's claim", "Measured", "Holds", "edge-aware"]
    note = f"The figures are drawn at {DRAWN}. edge-aware runs at its defaults."
    return Table("The setting of the figures", headings, rows, note)


def baseline_table(cases: Cases) -> Table:
    """The paper compares its filter only with the conventional one."""
    names = (BASELINE, *ESTIMATORS)
    rows = [
        [case, *(figure(cases[case]["max_error_pct"][name]) for name in names)]
        for case in (*SIMULATED, prototype_case(0), prototype_case(0.02))
    ]
    note = (
        f"Largest error in that setting, in per cent of the rated module voltage. {BASELINE} "
        "takes every module to be at its arm's mean: an estimator must beat that."
    )
    return Table("Against the plainest baseline", ["case", *names], rows, note)
