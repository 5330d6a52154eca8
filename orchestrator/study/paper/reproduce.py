"""Write the paper's figures and the tables of its claims."""

from collections.abc import Sequence
from pathlib import Path

from orchestrator.report.document import Document, Table
from orchestrator.report.figures import save_figures
from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.study.fixed_study import FixedStudy, OnProgress
from orchestrator.study.paper import tables
from orchestrator.study.paper.cases import DRAWN, DURATION_S, SETTINGS, Setting, cases_of
from orchestrator.study.paper.charts import claim_charts, paper_charts
from orchestrator.study.paper.trials import Figures, run_trial
from orchestrator.study.table_files import markdown, write_csv
from plant_models.errors import RunError

PAPER = (
    "“Voltage Estimation for Diode-Clamped MMC Using Compensated State-Space Model” "
    "by Tashakor, Zhang, Banana, Blaabjerg and Goetz"
)


def reproduce(
    study: FixedStudy,
    suffix: str,
    on_progress: OnProgress,
    settings: Sequence[Setting] = SETTINGS,
    duration_s: float = DURATION_S,
) -> tuple[str, Table]:
    """Returns the verdict, and the table of the claims."""
    cases = {
        (setting, name): arguments
        for setting in settings
        for name, arguments in cases_of(setting, duration_s).items()
    }
    results: dict[Setting, dict[str, Figures]] = {setting: {} for setting in settings}
    for (setting, name), outcome in study.run(cases, on_progress).items():
        if "error" in outcome:
            raise RunError(f"the case {name!r} at {setting} failed: {outcome['error']}")
        results[setting][name] = outcome["figures"]
    document = Document(
        title="The paper, reproduced",
        verdict=tables.verdict(results),
        tone="doubtful",
        scope=f"The paper is {PAPER}. Its figures are drawn here at {DRAWN}.",
        sections=[
            tables.claims_table(results),
            *claim_charts(results),
            tables.drawn_table(results[DRAWN]),
            tables.baseline_table(results[DRAWN]),
            *paper_charts(results[DRAWN], lambda name: run_trial(**cases[DRAWN, name])),
        ],
    )
    _write(document, results, study.folder, suffix)
    return document.verdict, tables.claims_table(results)


def _write(document: Document, results: tables.Results, folder: Path, suffix: str) -> None:
    rows = list({str(row): row for row in tables.claim_rows(results)}.values())
    write_csv(folder / "claims.csv", list(rows[0]), rows)
    layout.replace_text(folder / "claims.md", markdown(tables.claims_table(results)))
    write_page(document, folder / layout.REPORT)
    save_figures(document, folder, suffix)
