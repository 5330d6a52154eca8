"""Write the paper's figures and the table of its claims."""

from collections.abc import Callable
from pathlib import Path

from orchestrator.report.document import Document, Table
from orchestrator.report.figures import save_figures
from orchestrator.report.page import write_page
from orchestrator.results import layout
from orchestrator.study.paper_cases import run_paper_cases
from orchestrator.study.paper_charts import paper_charts
from orchestrator.study.paper_claims import baseline_table, claims, claims_table

PAPER = (
    "“Voltage Estimation for Diode-Clamped MMC Using Compensated State-Space Model” "
    "by Tashakor, Zhang, Banana, Blaabjerg and Goetz"
)


def reproduce(
    out: Path | None, suffix: str, on_progress: Callable[[int, int], object]
) -> tuple[Path, Table]:
    if out is not None:
        layout.check_unused(out)
    cases = run_paper_cases(on_progress)
    found = list(claims(cases))
    table, reproduced = claims_table(found), sum(claim.reproduced for claim in found)
    document = Document(
        title="The paper, reproduced",
        verdict=f"{reproduced} of {len(found)} claims of {PAPER} are reproduced",
        tone="good" if reproduced == len(found) else "doubtful",
        sections=[table, baseline_table(cases), *paper_charts(cases)],
    )
    folder = layout.make_folder(out, "paper")
    (folder / "claims.md").write_text(markdown(table), "utf-8")
    write_page(document, folder / layout.REPORT)
    save_figures(document, folder, suffix)
    return folder, table


def markdown(table: Table) -> str:
    lines = [table.headings, ["---"] * len(table.headings), *table.rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
