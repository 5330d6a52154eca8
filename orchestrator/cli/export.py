"""`mmc-hil export`."""

from pathlib import Path
from typing import Annotated

import typer


def export_command(
    run_dir: Annotated[Path, typer.Argument(help="The folder that a run left.")],
    file: Annotated[
        Path,
        typer.Argument(help="Ends in .csv, .csv.gz, .parquet, .mat, or COMTRADE's .cfg or .cff."),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a run's signals and estimates as one file; the suffix picks the format."""
    from orchestrator.recordings.export import export_run
    from orchestrator.results.folder import open_run

    run = open_run(run_dir)
    export_run(run, file, overwrite=force)
    typer.echo(f"Wrote {run.samples} samples to {file}")
