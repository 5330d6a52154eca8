"""Open a run folder, whether its run finished or not."""

import copy
import functools
import json
import os
from pathlib import Path
from typing import Any

from orchestrator.results import layout
from orchestrator.results.digest import load_digest
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.segments import segment_numbers
from orchestrator.results.summary import judged
from orchestrator.results.trend import Trend
from orchestrator.scenario.loading import stored_scenario
from plant_models.errors import InputError

_MAX_SUMMARY_BYTES = 2**28
_OPENING_TRIES = 200


class RunFolder(RecordedRun):
    """A recorded run with its scenario and its verdicts."""

    def __init__(self, path: Path) -> None:
        self._stored = _read_summary(path)
        scenario = stored_scenario(path / layout.SCENARIO)
        # A run that is still going deletes segments. An opening counts if none went meanwhile.
        for _ in range(_OPENING_TRIES):
            before = set(segment_numbers(path))
            try:
                super().__init__(path, scenario, self._stored)
                self._digest = load_digest(self)
            except InputError:
                if before <= set(segment_numbers(path)):
                    raise
            else:
                if before <= set(segment_numbers(path)):
                    break
        else:
            raise InputError(f"{path}: its run deletes samples faster than they can be opened")
        if self._stored["status"] == "complete" and self._stored.get("samples") != self.samples:
            raise InputError(
                f"{path}: it is damaged: it should hold {self._stored.get('samples')} samples, "
                f"but its signals have {self.samples}"
            )

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """`summary.json`. If the run was cut off, its figures are worked out from the signals."""
        stored = self._stored
        return stored if stored.get("closed") else judged(self, stored, self._digest)

    def trend(self) -> Trend | None:
        """The coarse course of the whole run, if it deleted old samples as it went."""
        if (digest := copy.deepcopy(self._digest)) is None:
            return None
        digest.catch_up(self, self.samples)
        return digest.trend


def _read_summary(folder: Path) -> dict[str, Any]:
    path = folder / layout.SUMMARY
    try:
        with path.open("rb") as file:
            summary = dict(
                json.loads(file.read(min(_MAX_SUMMARY_BYTES, os.fstat(file.fileno()).st_size)))
            )
    except OSError as error:
        raise InputError(
            f"{folder}: not a run folder: {layout.SUMMARY}: {error.strerror}"
        ) from error
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: it is damaged: {error}") from error
    version = summary.get("format_version")
    if isinstance(version, int) and version > layout.THINNED_FORMAT_VERSION:
        raise InputError(f"{folder}: its format_version is {version}; upgrade mmc-hil to open it")
    kinds = {"format_version": int, "status": str, "arms": list, "origin": (int, float)}
    if version == layout.SEGMENTED_FORMAT_VERSION:
        kinds["segment_samples"] = int
    for key, kind in kinds.items():
        if not isinstance(summary.get(key), kind) or summary[key] == []:  # type: ignore[arg-type]
            raise InputError(f"{path}: it is damaged: {key} is missing or wrong")
    every = summary.get("estimates_every")
    if version == layout.THINNED_FORMAT_VERSION and not (isinstance(every, int) and every > 0):
        raise InputError(f"{path}: it is damaged: estimates_every is missing or wrong")
    return summary
