"""Write a run as one file that other programs read."""

import contextlib
import gzip
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from orchestrator.recordings.comtrade_writer import ComtradeExport
from orchestrator.recordings.writers import RunColumns, write_csv, write_mat, write_parquet
from plant_models.errors import InputError, RunError

if TYPE_CHECKING:
    from orchestrator.results.folder import Run

SUFFIXES = (".csv", ".csv.gz", ".parquet", ".mat", ".cfg", ".cff")


def export_run(run: "Run", path: Path, *, overwrite: bool = False) -> None:
    """Write the run's signals and first estimates, in the format that the suffix names.

    The file appears whole or not at all. A `.cfg` gets its `.dat` beside it.
    """
    path = Path(path)
    suffix = next((each for each in SUFFIXES if path.name.lower().endswith(each)), None)
    if suffix is None:
        raise InputError(f"{path}: the suffix picks the format; use one of {', '.join(SUFFIXES)}")
    if not run.samples:
        raise InputError(f"{run.path}: the run recorded no samples")
    targets = [path]
    if suffix == ".cfg":
        targets.append(path.with_suffix(".DAT" if path.suffix.isupper() else ".dat"))
    columns = RunColumns(run)
    with _replacing(targets, overwrite) as files:
        if suffix == ".csv":
            write_csv(columns, files[0])
        elif suffix == ".csv.gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=files[0], mtime=0) as packed:
                write_csv(columns, packed)
        elif suffix == ".parquet":
            write_parquet(columns, files[0])
        elif suffix == ".mat":
            write_mat(columns, files[0])
        elif suffix == ".cfg":
            ComtradeExport(columns).write_pair(*files)
        else:
            ComtradeExport(columns).write_combined(files[0])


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
