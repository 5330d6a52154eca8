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
    every_estimator: Annotated[
        bool,
        typer.Option(
            "--every-estimator",
            help="Add the further estimators, in columns that end in their names.",
        ),
    ] = False,
) -> None:
    """Write a run's signals and estimates as one file; the suffix picks the format."""
    from orchestrator.results.export.exporting import export_run
    from orchestrator.results.folder import RunFolder

    run = RunFolder(run_dir)
    export_run(run, file, overwrite=force, every_estimator=every_estimator)
    if run.kept == [range(run.samples)]:
        typer.echo(f"Wrote {run.samples} samples to {file}")
    else:
        typer.echo(
            f"Wrote {file}. The run kept {sum(map(len, run.kept))} of its {run.samples} samples; "
            f"COMTRADE takes only the last {len(run.kept[-1])}."
        )
