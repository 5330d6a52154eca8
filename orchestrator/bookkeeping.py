"""Keep a running run's folder and its listeners up to date, and close the folder at the end."""

import contextlib
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from orchestrator.link.base import NodeLink
from orchestrator.link.latency import nagle_warning
from orchestrator.loop import RunLoop
from orchestrator.plants.base import Plant
from orchestrator.results import layout
from orchestrator.results.folder import Run, open_run
from orchestrator.results.recorder import Recorder
from orchestrator.scenario.model import Scenario
from plant_models.errors import RunError

Status = Literal["complete", "interrupted", "failed"]

_FLUSH_PERIOD_S = 0.25
_CUT_OFF = "the run was cut off, or is still going"


class Bookkeeper:
    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        plant: Plant,
        link: NodeLink,
        loop: RunLoop,
        facts: Mapping[str, Any],
        warnings: list[str],
    ) -> None:
        self._scenario, self._plant, self._link, self._loop = scenario, plant, link, loop
        self._facts = {
            "name": scenario.name,
            "version": version("mmc-hil"),
            "started_at": datetime.now(UTC).isoformat(timespec="seconds"),
            **facts,
            "arms": list(plant.arms),
            "origin": plant.origin,
            "sample_hz": scenario.sample_hz,
        }
        self._warnings = warnings
        self._started_s = self._flushed_s = time.monotonic()
        self._ended_s: float | None = None
        self.recorder = Recorder(folder, scenario, self._summary("interrupted", _CUT_OFF, 0))

    def keep_up(self) -> None:
        """Call it often; it acts a few times a second."""
        if (now_s := time.monotonic()) - self._flushed_s < _FLUSH_PERIOD_S:
            return
        self._flushed_s = now_s
        self.recorder.flush()
        self._announce("running")

    def stop_clock(self) -> None:
        self._ended_s = self._ended_s or time.monotonic()

    def close(self, status: Status, error: str | None) -> tuple[Run, RunError | None]:
        """Score the run and write its summary. The error is that of a disk that took too little."""
        self.stop_clock()
        failure = None
        try:
            self.recorder.close()
        except RunError as refused:
            failure, status, error = refused, "failed", error or str(refused)
        self._announce(status)
        # Scoring a long run takes a while, so first store what only this process knows.
        with contextlib.suppress(RunError):
            self.recorder.write_summary(self._summary(status, error, self.recorder.lost_samples))
        summary = open_run(self.recorder.folder).summary
        self.recorder.write_summary(summary | {"closed": True})
        return open_run(self.recorder.folder), failure

    def _announce(self, status: str) -> None:
        self._link.announce(
            {
                "name": self._scenario.name,
                "status": status,
                "time_s": (self._plant.origin + self._loop.taken - 1) / self._scenario.sample_hz,
                "samples": self._loop.taken,
                "lost_samples": self.recorder.lost_samples,
                "latency_s": self._loop.latency.figures(),
            }
        )

    def _summary(self, status: Status, error: str | None, lost_samples: int) -> dict[str, Any]:
        loop, report = self._loop, self._plant.report()
        warnings = [*self._warnings, *report.warnings, nagle_warning(loop.transit)]
        estimators = {}
        for name in self._scenario.estimator.names:
            arms = loop.health.get(name, {})
            estimators[name] = {
                "max_error_pct": None,
                "rms_error_pct": None,
                "health": {arm: each["figures"] for arm, each in arms.items()},
            }
            for text in dict.fromkeys(text for each in arms.values() for text in each["warnings"]):
                where = ", ".join(arm for arm, each in arms.items() if text in each["warnings"])
                if text not in self._warnings:  # the design check may have foreseen it
                    warnings.append(f"{name} ({where}): {text}")
        if loop.pacer and loop.pacer.overruns:
            warnings.append(f"{loop.pacer.overruns} blocks fell behind the wall clock")
        return {
            "format_version": layout.FORMAT_VERSION,
            "status": status,
            "error": error,
            "closed": False,
            **self._facts,
            "samples": loop.taken,
            "lost_samples": lost_samples,
            "wall_s": (self._ended_s or time.monotonic()) - self._started_s,
            "warnings": list(filter(None, warnings)),
            "estimators": estimators,
            "link": {
                "exchanges": loop.exchanges,
                "latency_s": loop.latency.figures(),
                "overruns": loop.pacer.overruns if loop.pacer else None,
                **self._link.counters(),
            },
            "plant_counters": report.counters,
        }
