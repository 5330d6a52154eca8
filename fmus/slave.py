"""One interface to a running co-simulation FMU, whichever importer loaded it."""

import contextlib
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray

from fmus.archive import Description, unpack
from fmus.platforms import host_platform
from plant_models.errors import InputError

Importer = Literal["fmpy", "pyfmi"]
WORST_GOOD_STATUS = 1  # FMI's "warning" still gives a result
_DISCARD = 2


def status_cause(status: int) -> str:
    """For an FMU that failed and logged nothing."""
    if status == _DISCARD:
        return "its model has ended, or cannot take a step of one sample period"
    return "it gave no reason"


class Slave(ABC):
    """Use in this order: `start`, then `set` and `advance` at will, then `close`."""

    def __init__(self, description: Description, label: str) -> None:
        self.description = description
        self.label = label

    @abstractmethod
    def start(self, values: Mapping[str, float], outputs: Sequence[str]) -> None:
        """Set start values, initialise, and choose what `advance` returns."""

    @abstractmethod
    def set(self, values: Mapping[str, float]) -> None:
        """Set inputs or tunable parameters."""

    @abstractmethod
    def advance(self, done: int, samples: int, sample_hz: float) -> NDArray[np.float64]:
        """Step on from sample `done`, and return a row of outputs for each sample."""

    @abstractmethod
    def close(self) -> None:
        """Free the instance and its library."""

    def _split_inputs(self, values: Mapping[str, float]) -> tuple[dict[str, float], ...]:
        """The inputs, which FMI 2 takes only during initialisation, and the other start values."""
        scalars = self.description.scalars
        inputs = {name: values[name] for name in values if scalars[name].causality == "input"}
        return inputs, {name: values[name] for name in values if name not in inputs}


@contextlib.contextmanager
def open_fmu(source: Path | IO[bytes], label: str, importer: Importer = "fmpy") -> Iterator[Slave]:
    """Load an FMU from a folder of its own, so that even its globals are not shared."""
    with tempfile.TemporaryDirectory(prefix="mmc-hil-") as name:
        folder = Path(name)
        description = unpack(source, folder, label)
        library = _find_library(folder, description, label)
        slave: Slave
        if importer == "pyfmi":
            from fmus.pyfmi_slave import PyfmiSlave

            slave = PyfmiSlave(description, label, folder)
        else:
            from fmus.fmpy_slave import FmpySlave

            slave = FmpySlave(description, label, folder, library)
        with contextlib.closing(slave):
            yield slave


def _find_library(folder: Path, description: Description, label: str) -> Path:
    host = host_platform()
    for name in (host.folder(description.fmi), host.fmi2_folder):
        library = folder / "binaries" / name / (description.identifier + host.suffix)
        if library.is_file():
            return library
    present = ", ".join(description.platforms) or "none"
    raise InputError(f"{label}: it has no binary for {host.name}; its platforms: {present}")
