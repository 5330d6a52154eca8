"""What every reader of a file format gives: named columns of numbers, a few rows at a time."""

import contextlib
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from orchestrator.plants.channels import Table
from orchestrator.recordings.units import parse_unit, split_unit
from plant_models.errors import InputError

MAX_COLUMNS = 2**15
_CHUNK_VALUES = 2**18

Tables = Generator[Table, None, None]


@dataclass(frozen=True)
class Column:
    name: str
    unit: str = ""
    bare: str = ""
    """The name without its unit or group."""

    @classmethod
    def titled(cls, title: str, unit: str = "") -> "Column":
        """From a title that may hold the unit, such as `Time (ms)`."""
        name = " ".join(unicodedata.normalize("NFC", title).split())
        bare, own_unit = split_unit(name)
        unit = unit.strip().strip("[]()")
        return cls(name, own_unit if own_unit and parse_unit(unit) == ("", 1) else unit, bare)


class Source(ABC):
    """An open recording. It can be read any number of times."""

    format: str
    columns: list[Column]
    labelled: bool = True
    """Whether the file names its columns."""
    step_s: float | None = None
    """The time between rows, where the file states it instead of each row's time."""
    start_s: float = 0.0

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []

    @abstractmethod
    def tables(self, positions: Sequence[int]) -> Tables:
        """All rows of the columns at `positions`, in small tables. A missing value is NaN."""

    def numeric(self) -> list[int]:
        """The positions of the columns that hold numbers."""
        return list(range(len(self.columns)))

    def close(self) -> None:  # noqa: B027  (most readers hold nothing open)
        """Release the file."""

    def warn(self, text: str) -> None:
        if (warning := f"{self.path}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")


def check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path}: it has more than the limit of {MAX_COLUMNS} columns")


def chunk_rows(columns: int) -> int:
    """How many rows of this width to hold at once."""
    return max(16, _CHUNK_VALUES // max(columns, 4))


@contextlib.contextmanager
def reading(path: Path, format_name: str) -> Iterator[None]:
    """Name the file in whatever a library raises on it: for damage, that can be any exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"{path}: cannot read it as {format_name}: {cause}") from error
