"""Load an unpacked FMU into this process, through the importer that was asked for."""

from pathlib import Path

from fmus.archive import Description
from fmus.messages import FmuLog
from fmus.slave import Importer, Slave


def load_here(
    description: Description,
    label: str,
    folder: Path,
    library: Path,
    importer: Importer,
    log: FmuLog,
    *,
    fills_formats: bool,
) -> Slave:
    """With `fills_formats`, FMPy fills printf formats in messages, for one FMU at a time."""
    if importer == "pyfmi":
        from fmus.pyfmi_slave import PyfmiSlave

        return PyfmiSlave(description, label, folder, log)
    from fmus.fmpy_slave import FmpySlave

    return FmpySlave(description, label, folder, library, log, fills_formats=fills_formats)
