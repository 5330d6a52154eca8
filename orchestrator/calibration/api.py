"""One calibration from start to end: the Python face of `mmc-hil calibrate`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from orchestrator.calibration.checks.wiring import mended_channels, stated_channels
from orchestrator.calibration.clock_offsets.offsets import find_offsets
from orchestrator.calibration.data.gathering import gather
from orchestrator.calibration.output import findings
from orchestrator.calibration.output.new_scenario import (
    Change,
    changes_between,
    new_table,
    scenario_file_text,
)
from orchestrator.calibration.output.result import Calibration, step_chart
from orchestrator.calibration.pipeline import Findings, fit
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.engine.blocking import run_blocking
from orchestrator.engine.plant_choice import PlantSource, plant_names
from orchestrator.report.page import write_page
from orchestrator.results.layout import replace_text
from orchestrator.results.wording import printable
from orchestrator.scenario.loading import ScenarioSource, load_scenario
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError, RunError


def calibrate(
    scenario: ScenarioSource,
    plant: PlantSource = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    on_notice: Callable[[str], None] | None = None,
) -> Calibration:
    """Find the sensors and the modulator of `plant` from a second of its signals.

    With `out`, the new scenario is written there, and a page beside it that ends in .html.
    """
    path, names = None if out is None else Path(out), plant_names(plant)
    if path is not None:
        _check_writable(path, overwrite=overwrite)
    given = load_scenario(scenario, overrides)
    offsets = find_offsets(list(map(Path, names)), given)
    joined = load_scenario(given, offsets.overrides) if offsets.overrides else given
    recording, warnings = run_blocking(gather(names, joined, on_notice or (lambda _: None)))
    stated = WorkingModel.stated_in(given, recording.arms)
    found = fit(stated, recording)

    changes = {
        key: Change(getattr(given.recording, key.removeprefix("recording.")), value)
        for key, value in offsets.overrides.items()
    }
    changes |= changes_between(given, stated, found.model, recording.arms)
    changes |= _channel_changes(given, found)
    timed = found.knows_current_lag and found.knows_switching
    table = new_table(given, changes, simulated=not names, timed=timed)
    calibration = Calibration(
        scenario=load_scenario(table),
        source=f"{len(recording) / given.sample_hz:.3g} s of {recording.label}",
        changes=changes,
        fit=[*offsets.lines, *findings.fit_lines(stated, found)],
        unknown=list(findings.unknowns(found)),
        warnings=[*warnings, *findings.warnings_of(stated, found)],
        path=path,
        chart=step_chart(
            found.review.step,
            response_of(stated),
            response_of(found.model.of_arm(recording.arms[0])),
        ),
    )
    if path is not None:
        _write(calibration, table, path)
        write_page(calibration.document(names), page_path(path))
    return calibration


def page_path(path: Path) -> Path:
    return path.with_suffix(".html")


def _channel_changes(scenario: Scenario, found: Findings) -> dict[str, Change]:
    before, after = stated_channels(scenario), mended_channels(scenario, found.recording)
    return {
        f"channels.{name}": Change(before.get(name), channel)
        for name, channel in after.items()
        if channel != before.get(name)
    }


def _check_writable(path: Path, *, overwrite: bool) -> None:
    """Before the plant is opened, so that no second of a rig is wasted."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out {path}: the new scenario's name must end in .toml")
    try:
        for each in (path, page_path(path)):
            if each.exists() and not each.is_file():
                raise InputError(f"{each} is not a file; choose another name")
            if each.exists() and each.stat().st_size and not overwrite:
                raise InputError(f"{each} exists already; --force replaces it")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")


def _write(calibration: Calibration, table: Mapping[str, Any], path: Path) -> None:
    remarks = [f"Written by `mmc-hil calibrate`, which set: {', '.join(calibration.changes)}"]
    try:
        replace_text(path, scenario_file_text(table, list(map(printable, remarks))))
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error
