"""Unpack an FMU, find or build its binary, and load it."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from fmus.archive import Description, unpack
from fmus.description import MODEL_IDENTIFIER
from fmus.importers import load_here
from fmus.isolation import IsolatedSlave, companions
from fmus.messages import FmuLog
from fmus.platforms import built_for, host_platform
from fmus.slave import Importer, Slave
from fmus.source_build import build_from_sources
from plant_models.errors import InputError


@contextlib.contextmanager
def open_fmu(
    source: Path | IO[bytes],
    label: str,
    importer: Importer = "fmpy",
    start_values: Mapping[str, object] | None = None,
    *,
    isolated: bool = True,
    patience_s: float | None = None,
) -> Iterator[Slave]:
    """Load an FMU from a folder of its own. If `isolated`, another tool's gets a process too.

    Of `start_values`, only the structural ones count here: they size the FMU's arrays.
    That process is ended if one step takes longer than `patience_s`.
    """
    with tempfile.TemporaryDirectory(prefix="mmc-hil-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        description = unpack(source, folder, label, start_values)
        if importer == "pyfmi":
            _check_pyfmi(description, label)
        library = _library(folder, description, label)
        what = (description, label, folder, library, importer)
        foreign = description.identifier != MODEL_IDENTIFIER
        if foreign and (isolated or companions(library)):
            slave: Slave = IsolatedSlave(*what, patience_s)
        else:
            slave = load_here(*what, FmuLog(description, label), fills_formats=foreign)
        with contextlib.closing(slave):
            yield slave


@contextlib.contextmanager
def open_watched(
    source: Path | IO[bytes], label: str, patience_s: float
) -> Iterator[IsolatedSlave]:
    """Load an FMU into a process that is ended if one sample takes longer than `patience_s`."""
    with tempfile.TemporaryDirectory(prefix="mmc-hil-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        description = unpack(source, folder, label)
        library = _library(folder, description, label)
        slave = IsolatedSlave(description, label, folder, library, "fmpy", patience_s)
        with contextlib.closing(slave):
            yield slave


def _check_pyfmi(description: Description, label: str) -> None:
    if description.fmi != 2:
        raise InputError(
            f"{label}: PyFMI cannot run FMI {description.fmi} co-simulation; "
            'set fmu.importer to "fmpy"'
        )
    if find_spec("pyfmi") is None:
        raise InputError(
            "fmu.importer: PyFMI is not installed; get it from conda-forge, as docs/fmus.md "
            'shows, or set fmu.importer to "fmpy"'
        )


def _library(folder: Path, description: Description, label: str) -> Path:
    host = host_platform()
    file, present = description.identifier + host.suffix, ", ".join(description.platforms) or "none"
    for name in (host.name, host.fmi2_folder):
        if (library := folder / "binaries" / name / file).is_file():
            # FMI 2 has one folder for a system, whatever the processor.
            if (target := built_for(library)) in (None, host.name):
                return library
            present += f"; the binary in {name} is for {target}"
    if not description.sources.files:
        raise InputError(
            f"{label}: it has no binary for {host.name}, and no sources; its platforms: {present}"
        )
    library = folder / "binaries" / (host.fmi2_folder if description.fmi == 2 else host.name) / file
    library.parent.mkdir(parents=True, exist_ok=True)
    library.write_bytes(build_from_sources(folder / "sources", description, label))
    return library
