"""Where a run folder goes, and the names of its files. docs/run-folder.md describes them."""

import contextlib
import itertools
import re
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from plant_models.errors import InputError

FORMAT_VERSION = 1
SEGMENTED_FORMAT_VERSION = 2  # only with storage.keep_s
THINNED_FORMAT_VERSION = 3  # only with link.estimates_every
SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
ALARMS = "alarms.jsonl"
TIMING = "timing"
INPUTS = "inputs.jsonl"
COUPLED = "signals/coupled"
COUPLED_COLUMNS = "coupled.json"
SEGMENTS = "segments"
DIGEST = "digest.npz"
REPORT = "report.html"
_REPLACING_TRIES, _REPLACING_PAUSE_S = 250, 0.02


def signal_key(name: str) -> str:
    return f"signals/{name}"


def array_path(folder: Path, key: str, segment: int | None = None) -> Path:
    return (folder if segment is None else folder / SEGMENTS / str(segment)) / f"{key}.npy"


def slug(name: str) -> str:
    """A scenario's name as a safe part of a file's."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"


def check_unused(folder: Path) -> None:
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} already exists and is not empty; choose another folder")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from error


def make_folder(wanted: Path | None, name: str, parent: str = "runs") -> Path:
    """`wanted`, or a new folder under `parent` that is named after the scenario and the time."""
    stem = Path(parent, f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}")
    try:
        if wanted is not None:
            check_unused(wanted)
            wanted.mkdir(parents=True, exist_ok=True)
            return wanted
        stem.parent.mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise InputError(f"cannot make the folder {wanted or stem}: {error.strerror}") from error
    return folder


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write. A reader finds the old file or the new one, and never a part of either."""
    draft = path.with_name(f".{path.name}")
    try:
        yield draft
        for tries_left in reversed(range(_REPLACING_TRIES)):
            try:
                draft.replace(path)
                break
            except PermissionError:  # on Windows, while a reader or a virus scanner has it open
                if not tries_left:
                    raise
                time.sleep(_REPLACING_PAUSE_S)
    finally:
        draft.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", errors="backslashreplace")
