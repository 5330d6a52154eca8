"""Foresee that a run will fill its disk."""

import shutil
from pathlib import Path

from orchestrator.results.wording import figure
from orchestrator.scenario.model import Scenario

_UNITS_S = {"days": 86_400, "hours": 3600, "minutes": 60}


def disk_warning(
    folder: Path, scenario: Scenario, sample_bytes: float, stored_samples: int | None
) -> str | None:
    """`stored_samples` is how many the folder will come to hold; `None` if they never end."""
    free_bytes = shutil.disk_usage(folder).free
    if stored_samples is not None and stored_samples * sample_bytes <= free_bytes:
        return None
    bytes_per_s = sample_bytes * scenario.sample_hz
    remedy = "set storage.keep_s" if scenario.storage.keep_s is None else "lower storage.keep_s"
    return (
        f"the disk will be full after about {_span(free_bytes / bytes_per_s)} of samples, and that "
        f"ends the run: it writes {figure(bytes_per_s / 1e6)} MB a second, and "
        f"{figure(free_bytes / 1e9)} GB are free; {remedy} to keep only the last seconds"
    )


def _span(span_s: float) -> str:
    unit = next((unit for unit, unit_s in _UNITS_S.items() if span_s >= 2 * unit_s), "seconds")
    return f"{span_s / _UNITS_S.get(unit, 1):.0f} {unit}"
