"""What every reader of a file format gives: named columns of numbers, a few rows at a time."""

import contextlib
import logging
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.recordings.readers.metadata import worth_naming
from orchestrator.plants.recordings.readers.units import parse_unit, probed_name, split_unit
from orchestrator.results.wording import some_of
from orchestrator.scenario.recording_keys import RecordingSettings
from plant_models.errors import InputError

MAX_COLUMNS = 2**15
_MAX_WARNINGS = 200
_CHUNK_VALUES = 2**18
_OUT_OF_RANGE = 1e37  # instruments write 9.9E+37

Tables = Generator[Table, None, None]


@dataclass(frozen=True)
class Timebase:
    """When a column's rows were taken. Columns with equal timebases share their rows."""

    time: int | None = None
    """The position of the column that holds the times, where the format says which that is."""
    step_s: float | None = None
    """The time between rows, where the file states that instead."""
    start_s: float = 0.0
    """The first row's time or, with a column of times, what is added to them."""
    group: Hashable = None
    """Keeps apart columns that agree in all else."""


@dataclass(frozen=True)
class Column:
    """One channel of a file."""

    name: str
    unit: str = ""
    bare: str = ""
    """The name without its unit or group."""
    aliases: tuple[str, ...] = ()
    """Other names that `[channels]` may use for it."""
    timebase: Timebase = Timebase()

    @classmethod
    def titled(cls, title: str, unit: str = "") -> "Column":
        """From a title that may hold the unit, such as `Time (ms)`."""
        name = " ".join(unicodedata.normalize("NFC", title).split())
        bare, own_unit = split_unit(name)
        unit = unit.strip().strip("[]()")
        if own_unit and (parse_unit(unit) == ("", 1) or unit.casefold() == "value"):
            unit = own_unit
        probed = probed_name(name)
        return cls(
            name, "" if unit.casefold() == "value" else unit, bare, (probed,) if probed else ()
        )


class Source(ABC):
    """An open recording. It can be read any number of times."""

    format = ""
    """The name that messages give to the format."""
    columns: list[Column]
    labelled: bool = True
    """Whether the file names its columns."""
    code_page: str | None = None
    """The encoding of its names, if that had to be guessed."""
    epoch_s: float | None = None
    """The date of its time 0, in seconds since 1970, if it states one."""
    usual_units: str = ""
    """What the format's voltages and currents are in when it states none, if not V and A."""

    def __init__(self, path: Path, settings: RecordingSettings) -> None:
        self.path, self.settings = path, settings
        self.warnings: list[str] = []
        self._is_reading = False
        self.skipped: list[str] = []
        """What else the file holds that cannot be a signal, such as a note or a single number."""
        self.unapplied: dict[str, object] = {}
        """The metadata that the reader passes over, by key or by `owner.key`."""
        with contextlib.ExitStack() as stack, self._reading():
            self.open(stack)
            if left := list(worth_naming(self.unapplied)):
                self.warn(f"these are not applied, unless [channels] does so: {some_of(left)}")
            self.close = stack.pop_all().close

    @abstractmethod
    def open(self, stack: contextlib.ExitStack) -> None:
        """Set `columns`. `stack` holds open what they are read from."""

    @abstractmethod
    def read(self, positions: Sequence[int]) -> Tables:
        """All rows of the columns at `positions`, in small tables. A missing value is NaN."""

    def tables(self, positions: Sequence[int]) -> Tables:
        """What `read` gives, less the values that were past an instrument's range."""
        with contextlib.closing(self.read(positions)) as tables:
            while True:
                with self._reading():
                    if (table := next(tables, None)) is None:
                        return
                yield np.where(np.abs(table) > _OUT_OF_RANGE, np.nan, table)

    def numeric(self) -> list[int]:
        """The positions of the columns that hold numbers."""
        return list(range(len(self.columns)))

    def timebases(self) -> dict[Timebase, list[int]]:
        """The columns of numbers that share their rows."""
        found: dict[Timebase, list[int]] = {}
        for position in self.numeric():
            found.setdefault(self.columns[position].timebase, []).append(position)
        return found

    def set_timebase(self, positions: Iterable[int], timebase: Timebase) -> None:
        for position in positions:
            self.columns[position] = replace(self.columns[position], timebase=timebase)

    def leave_to_others(self, paths: Sequence[Path]) -> None:  # noqa: B027  (most are one file)
        """Drop the columns that it takes from these files, which are opened as well."""

    def warn(self, text: str) -> None:
        warning = f"{self.path}: {text if len(self.warnings) < _MAX_WARNINGS else 'and more'}"
        if warning not in self.warnings:
            self.warnings.append(warning)

    def relay_log(self, library: str, stack: contextlib.ExitStack) -> None:
        """What a library logs while it reads this file becomes one of our warnings."""

        def relay(record: logging.LogRecord) -> bool:
            if self._is_reading and record.levelno >= logging.WARNING:
                self.warn(f"{library} says: {' '.join(record.getMessage().split())[:200]}")
            return not self._is_reading

        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] == library:
                logger = logging.getLogger(name)
                logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
                logger.addFilter(relay)
                stack.callback(logger.removeFilter, relay)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Name the file in whatever a library raises: for damage, that can be any exception."""
        self._is_reading = True
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise self.error(f"cannot read it as {self.format}: {cause}") from error
        finally:
            self._is_reading = False


def sibling(path: Path, name: str) -> Path | None:
    """The file of this name beside `path`, in whatever letter case Windows left it."""
    if (exact := path.with_name(name)).is_file():
        return exact
    with contextlib.suppress(OSError):
        alike = (each for each in path.parent.iterdir() if each.name.lower() == name.lower())
        return next(filter(Path.is_file, alike), None)
    return None


def check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path}: it has more than the limit of {MAX_COLUMNS} columns")


def chunk_rows(columns: int) -> int:
    """How many rows of this width to hold at once."""
    return max(16, _CHUNK_VALUES // max(columns, 4))
