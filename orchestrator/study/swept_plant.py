"""A recording or another FMU as the plant of every case of a sweep."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from orchestrator.engine.plant_choice import is_recording, is_rig
from plant_models.errors import InputError

_OUR_FMU_ONLY = ("load", "truth", "grid", "control", "dc_link", "start")
_COMPANIONS = (".dat", ".DAT")  # where a COMTRADE record has its samples


@dataclass(frozen=True)
class SweptPlant:
    """Its files, and a hash of them, so that a sweep is never resumed on other data."""

    paths: list[str]
    sha256: str

    @property
    def recorded(self) -> bool:
        return is_recording(self.paths)

    @property
    def ignored_tables(self) -> tuple[str, ...]:
        """The scenario's tables and keys that cannot change what this plant does."""
        return (*_OUR_FMU_ONLY, "events", "fmu", "duration_s") if self.recorded else _OUR_FMU_ONLY


def swept_plant(sources: Sequence[str]) -> SweptPlant | None:
    """`None` for our FMU."""
    if not sources:
        return None
    digest = hashlib.sha256()
    for source in sources:
        if is_rig(source):
            raise InputError("a sweep cannot use a live rig; record a run, and use its folder")
        try:
            for path in _files(Path(source)):
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}") from error
    return SweptPlant([str(Path(source).absolute()) for source in sources], digest.hexdigest())


def _files(path: Path) -> Iterator[Path]:
    if path.is_dir():
        yield from sorted(path.rglob("signals/*.npy"))
    elif path.exists() and not path.is_file():
        raise InputError(f"{path}: every case reads it, so it must be a file and not a pipe")
    else:
        yield path
        if path.suffix.lower() == ".cfg":
            yield from filter(Path.is_file, map(path.with_suffix, _COMPANIONS))
