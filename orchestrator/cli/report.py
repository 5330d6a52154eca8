"""`mmc-hil report`."""

from pathlib import Path
from typing import Annotated, Literal

import typer


def report_command(
    folders: Annotated[list[Path], typer.Argument(metavar="RUN_DIR...", help="One or more runs.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="Default: the run's report.html, or comparison.html."
        ),
    ] = None,
    figures: Annotated[
        Literal["png", "svg", "pdf"] | None,
        typer.Option(
            help="Also save each chart, in a folder beside the page. A PDF fits a paper's column."
        ),
    ] = None,
    start_s: Annotated[
        float | None, typer.Option("--from", metavar="S", help="Draw from this time of the run on.")
    ] = None,
    stop_s: Annotated[
        float | None, typer.Option("--to", metavar="S", help="Draw up to this time of the run.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Rebuild a run's report, or compare several runs."""
    from orchestrator.report.building import write_report
    from orchestrator.results.folder import RunFolder

    runs = list(map(RunFolder, folders))
    for path in write_report(runs, out, figures, force=force, start_s=start_s, stop_s=stop_s):
        print(path)
