"""Write the report of one run or of several."""

from collections.abc import Sequence
from pathlib import Path

from orchestrator.report.page import write_page
from orchestrator.report.run_document import comparison_document, run_document
from orchestrator.report.window import Window
from orchestrator.results import layout
from orchestrator.results.folder import RunFolder
from plant_models.errors import InputError

MAX_COMPARED_RUNS = 24
_COMPARISON = Path("comparison.html")


def write_report(
    runs: Sequence[RunFolder],
    path: Path | None = None,
    figures: str | None = None,
    *,
    force: bool = False,
    start_s: float | None = None,
    stop_s: float | None = None,
) -> list[Path]:
    """The page, and figures in a folder beside it if `figures` names their format."""
    if len(runs) > MAX_COMPARED_RUNS:
        raise InputError(f"at most {MAX_COMPARED_RUNS} runs can be compared; try `mmc-hil sweep`")
    own = runs[0].path / layout.REPORT if len(runs) == 1 else None
    path = path or own or _COMPARISON
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"{path}: a report is a .html file; for images, add --figures png, svg or pdf"
        )
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    if path != own and path.exists() and not force:
        raise InputError(f"{path} already exists; choose another --out, or add --force")
    windows = [Window(run, start_s, stop_s) for run in runs]
    document = run_document(windows[0]) if own else comparison_document(windows)
    write_page(document, path)
    if figures is None:
        return [path]
    from orchestrator.report.figures import save_figures

    return [path, *save_figures(document, path.with_name(f"{path.stem}-figures"), figures)]
