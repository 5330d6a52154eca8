"""The one table of file formats. A new format is a reader in a file of its own, and a row here."""

import math
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from orchestrator.plants.recordings.readers.arrays.hdf5 import Hdf5Source
from orchestrator.plants.recordings.readers.arrays.mat import MatSource
from orchestrator.plants.recordings.readers.arrays.mdf import MdfSource
from orchestrator.plants.recordings.readers.comtrade import ComtradeSource, configuration_of
from orchestrator.plants.recordings.readers.parquet import ParquetSource
from orchestrator.plants.recordings.readers.run_folder import RunSource
from orchestrator.plants.recordings.readers.source import Source, check_width
from orchestrator.plants.recordings.readers.spice import SpiceSource, is_raw
from orchestrator.plants.recordings.readers.tdms import TdmsSource
from orchestrator.plants.recordings.readers.text.delimited import TextSource
from orchestrator.plants.recordings.readers.text.instek import InstekSource, is_instek
from orchestrator.plants.recordings.readers.text.pscad import PscadSource, names_of
from orchestrator.plants.recordings.readers.time_columns import split_at_time_columns
from orchestrator.scenario.recording_keys import RecordingSettings
from plant_models.errors import InputError


@dataclass(frozen=True)
class Format:
    """A file is known by its first bytes, or else by a test, or else by its suffix."""

    reader: Callable[[Path, RecordingSettings], Source]
    marks: tuple[bytes, ...] = ()
    test: Callable[[Path], object] | None = None
    suffixes: tuple[str, ...] = ()


_TEXT = Format(TextSource, suffixes=(".csv", ".tsv", ".gz", ".lvm", ".dat"))
FORMATS = (
    _TEXT,
    Format(ParquetSource, marks=(b"PAR1",), suffixes=(".parquet",)),
    Format(MatSource, marks=(b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), suffixes=(".mat",)),
    Format(ComtradeSource, test=configuration_of, suffixes=(".cfg", ".cff")),
    Format(TdmsSource, marks=(b"TDSm",), suffixes=(".tdms",)),
    Format(Hdf5Source, marks=(b"\x89HDF",), suffixes=(".h5", ".hdf5")),
    Format(MdfSource, marks=(b"MDF     ", b"UnFinMF "), suffixes=(".mf4", ".mdf")),
    Format(PscadSource, test=names_of),
    Format(InstekSource, test=is_instek),
    Format(SpiceSource, test=is_raw),
)

_REFUSED = {
    (b"PK\x03\x04",): "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    (b"\xd0\xcf\x11\xe0",): "a workbook; save the sheet as CSV",
    (b"$date", b"$version", b"$timescale", b"$comment"): "a value change dump; export it as CSV",
    (b"<SALEAE>",): "Saleae's binary export; export it as CSV",
}


def open_source(path: Path, settings: RecordingSettings) -> Source:
    """Open a file of any of the formats, or a run folder."""
    source = (RunSource if path.is_dir() else _format_of(path).reader)(path, settings)
    try:
        check_width(path, len(source.columns))
        if not source.numeric():
            raise source.error("it holds no columns of numbers")
        for timebase in source.timebases():
            step_s, start_s = timebase.step_s, timebase.start_s
            if step_s is not None and not (1e-15 < step_s < math.inf and math.isfinite(start_s)):
                raise source.error(f"it gives a time step of {step_s:g} s, from {start_s:g} s")
        if not settings.pair_by_row:
            split_at_time_columns(source)
    except BaseException:
        source.close()
        raise
    return source


def _format_of(path: Path) -> Format:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: it is not a plain file, and a recording is read twice")
        with path.open("rb") as file:
            head = file.read(16)
        for marks, kind in _REFUSED.items():
            if head.startswith(marks):
                raise InputError(f"{path}: it is {kind}")
        fitting = (
            [each for each in FORMATS if head.startswith(each.marks)]
            or [each for each in FORMATS if each.test and each.test(path)]
            or [each for each in FORMATS if path.suffix.lower() in each.suffixes]
        )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return fitting[0] if fitting else _TEXT
