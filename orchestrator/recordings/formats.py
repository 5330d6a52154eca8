"""Pick the reader for a file, by its first bytes or else by its suffix."""

import math
import stat
from pathlib import Path

from orchestrator.recordings.comtrade_source import ComtradeSource, sibling
from orchestrator.recordings.mat_source import MatSource
from orchestrator.recordings.parquet_source import ParquetSource
from orchestrator.recordings.run_source import RunSource
from orchestrator.recordings.settings import RecordingSettings
from orchestrator.recordings.source import Source, check_width
from orchestrator.recordings.tdms_source import TdmsSource
from orchestrator.recordings.text_source import TextSource
from plant_models.errors import InputError


def open_source(path: Path, settings: RecordingSettings) -> Source:
    source = _open(path, settings)
    try:
        check_width(path, len(source.columns))
        if not source.numeric():
            raise source.error("it holds no columns of numbers")
        step_s, start_s = source.step_s, source.start_s
        if step_s is not None and not (1e-15 < step_s < math.inf and math.isfinite(start_s)):
            raise source.error(f"it gives a time step of {step_s:g} s, from {start_s:g} s")
    except InputError:
        source.close()
        raise
    return source


def _open(path: Path, settings: RecordingSettings) -> Source:
    if path.is_dir():
        return RunSource(path)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: it is not a plain file, and a recording is read twice")
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    suffix = path.suffix.lower()
    if head.startswith(b"TDSm") or suffix == ".tdms":
        return TdmsSource(path, settings)
    if head.startswith(b"PAR1") or suffix == ".parquet":
        return ParquetSource(path)
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or suffix == ".mat":
        return MatSource(path, settings)
    if suffix in (".cfg", ".cff") or (suffix == ".dat" and sibling(path, ".cfg")):
        return ComtradeSource(path, settings)
    return TextSource(path, settings)
