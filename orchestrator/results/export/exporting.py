"""Write a run as one file that other programs read."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from orchestrator.results.export.comtrade import write_cff, write_cfg_and_dat
from orchestrator.results.export.writers import (
    RunColumns,
    write_csv,
    write_csv_gz,
    write_mat,
    write_parquet,
)
from orchestrator.results.folder import RunFolder
from plant_models.errors import InputError, RunError


@dataclass(frozen=True)
class Writer:
    """Writes a run's columns."""

    write: Callable[..., None]
    """Takes the columns, the open file, and then each companion's."""
    companions: tuple[str, ...] = ()
    """The suffixes of further files that belong beside the first."""


WRITERS = {
    ".csv": Writer(write_csv),
    ".csv.gz": Writer(write_csv_gz),
    ".parquet": Writer(write_parquet),
    ".mat": Writer(write_mat),
    ".cfg": Writer(write_cfg_and_dat, (".dat",)),
    ".cff": Writer(write_cff),
}
SUFFIXES = tuple(WRITERS)


def export_run(
    run: RunFolder | str | Path,
    path: str | Path,
    *,
    overwrite: bool = False,
    every_estimator: bool = False,
) -> None:
    """Write the run's signals and estimates, in the format that the suffix names.

    The estimates are the first estimator's; `every_estimator` adds the others', in columns that
    end in their names. The file appears whole or not at all. A `.cfg` gets its `.dat` beside it.
    """
    run, path = run if isinstance(run, RunFolder) else RunFolder(Path(run)), Path(path)
    suffix = next((each for each in SUFFIXES if path.name.lower().endswith(each)), None)
    if suffix is None:
        raise InputError(f"{path}: the suffix picks the format; use one of {', '.join(SUFFIXES)}")
    if not run.samples:
        raise InputError(f"{run.path}: the run recorded no samples")
    writer = WRITERS[suffix]
    beside = (each.upper() if path.suffix.isupper() else each for each in writer.companions)
    columns = RunColumns(run, every_estimator=every_estimator)
    with _replacing([path, *map(path.with_suffix, beside)], overwrite) as files:
        writer.write(columns, *files)


@contextlib.contextmanager
def _replacing(targets: list[Path], overwrite: bool) -> Iterator[list[BinaryIO]]:
    """Files that take the targets' names only once they are all written."""
    drafts = [each.with_name(f".{secrets.token_hex(8)}.part") for each in targets]
    with contextlib.ExitStack() as cleanup:
        files: list[BinaryIO] = []
        try:
            _check_free(targets, overwrite)
            targets[0].parent.mkdir(parents=True, exist_ok=True)
            for draft in drafts:
                files.append(draft.open("xb"))
                cleanup.callback(_discard, files[-1], draft)
        except OSError as error:
            raise InputError(f"{targets[0]}: cannot write it: {error.strerror}") from error
        try:
            yield files
            for file in files:
                file.flush()
                os.fsync(file.fileno())
                file.close()
            _check_free(targets, overwrite)  # a long export leaves time for one to appear
            for draft, target in reversed(list(zip(drafts, targets, strict=True))):
                draft.replace(target)
        except OSError as error:
            raise RunError(f"{targets[0]}: cannot write it: {error.strerror or error}") from error


def _discard(file: BinaryIO, draft: Path) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing fails too
        file.close()
    draft.unlink(missing_ok=True)


def _check_free(targets: list[Path], overwrite: bool) -> None:
    for target in targets:
        if target.exists() and not target.is_file():
            raise InputError(f"{target}: it is a folder or a device, not a file")
        if not overwrite and os.path.lexists(target):
            raise InputError(f"{target} exists already; --force replaces it")
