"""Keep a running run's folder and its listeners up to date, and close the folder at the end."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, NamedTuple

from estimator_node import live_view
from estimator_node.protocol.frames import Message
from estimator_node.protocol.payloads import compute_times_in, health_in, known_alarms
from orchestrator.engine.alarm_log import AlarmLog
from orchestrator.engine.backlog import Backlog
from orchestrator.engine.notices import Notices
from orchestrator.engine.pacing import Pacer
from orchestrator.link.base import NodeLink, Reply
from orchestrator.link.latency import Latencies, nagle_warning
from orchestrator.plants.base import Plant
from orchestrator.report.public_run import Run, open_run
from orchestrator.results.recorder import Recorder
from orchestrator.results.requirements import missed
from orchestrator.scenario.events import Event
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Arrays, Block
from plant_models.clock import Clock
from plant_models.errors import RunError

Status = Literal["complete", "interrupted", "failed"]
OnProgress = Callable[[int, int | None], object]

UPKEEP_PERIOD_S = 0.25
_MAX_ANNOUNCED_ERROR = 400  # characters of its first line: viewers get no traceback
_CUT_OFF = "the run was cut off, or is still going"


class Sent(NamedTuple):
    """A block on its way to the node. The times are by `time.perf_counter`."""

    first: int
    samples: int
    taken_s: float
    sent_s: float


@dataclass(frozen=True)
class Opening:
    """What is known of a run before its first sample."""

    folder: Path
    facts: Mapping[str, Any]
    """They go into the summary as they are."""
    warnings: list[str]
    greeting: Message
    """The node's first report of its health."""


class Bookkeeper:
    """Counts, times and records all that passes through the run loop, and tells of it."""

    def __init__(
        self,
        scenario: Scenario,
        plant: Plant,
        link: NodeLink,
        pacer: Pacer | None,
        opening: Opening,
        notices: Notices,
        on_progress: OnProgress | None,
    ) -> None:
        self._scenario, self._plant, self._link, self._pacer = scenario, plant, link, pacer
        self._notices, self._on_progress = notices, on_progress
        self._facts = {
            "name": scenario.name,
            "version": version("mmc-hil"),
            "started_at": datetime.now(UTC).isoformat(timespec="seconds"),
            **opening.facts,
            "arms": list(plant.arms),
            "origin": plant.origin,
            "sample_hz": scenario.sample_hz,
        }
        self._warnings = dict.fromkeys(opening.warnings)
        self._limits = live_view.limits(scenario.job_settings(plant.arms))
        self.taken = self.answered = 0
        """How many samples have come from the plant, and how many of them have estimates."""
        self.alarms = AlarmLog()
        self._exchanges = 0
        self._health = health_in(opening.greeting.fields)
        self._compute_us: dict[str, float | None] = {}
        self._latency, self._transit = Latencies(), Latencies()
        self._in_real_time = plant.live or pacer is not None
        self._backlog = Backlog(plant, pacer, scenario.sample_hz)
        self._started_s = self._kept_up_s = time.perf_counter()
        self._ended_s: float | None = None
        summary = self._summary("interrupted", _CUT_OFF, 0)
        self._recorder = Recorder(opening.folder, scenario, summary, plant.samples)

    @property
    def left_behind(self) -> bool:
        """Whether there are samples that a stop at this moment would leave with no estimates."""
        return self.answered < self.taken or (self._plant.live and self._backlog.late)

    def add_signals(self, block: Block) -> None:
        self._recorder.add_signals(block)
        self.taken += len(block)
        if self._in_real_time:
            self._backlog.measure(self.taken, self.answered)

    def add_inputs(self, values: Mapping[str, float]) -> None:
        self._recorder.add_inputs(self.taken, values)

    def add_event(self, event: Event) -> None:
        self._recorder.add_event(event)

    def add_estimates(self, sent: Sent, estimates: Arrays, reply: Reply) -> None:
        fields = reply.message.fields
        alarms, complaints = known_alarms(fields)
        latency_s, compute_s = reply.arrived_s - sent.taken_s, fields.get("compute_us", 0) / 1e6
        self._recorder.add_estimates(estimates, alarms)
        self._recorder.add_timing(sent.first, sent.samples, latency_s, compute_s)
        self.answered += sent.samples
        self._exchanges += 1
        # What a rig sent before the node was ready says nothing about the link.
        if sent.taken_s >= self._started_s:
            self._latency.add(latency_s, sent.samples)
            if self._in_real_time or self._scenario.balancer:  # blocks do not queue
                self._transit.add(reply.arrived_s - sent.sent_s - compute_s)
        self._warnings |= dict.fromkeys(complaints)
        self.alarms.take(alarms)
        for alarm in alarms:
            self._notices.alarm(alarm)

    def add_health(self, report: Message) -> None:
        self._health = health_in(report.fields)
        self._compute_us = compute_times_in(report.fields)

    def show_progress(self) -> None:
        self.keep_up()
        if self._on_progress:
            self._on_progress(self.taken, self._plant.samples)

    def keep_up(self) -> None:
        """Call it often; it acts a few times a second."""
        if (now_s := time.perf_counter()) - self._kept_up_s < UPKEEP_PERIOD_S:
            return
        self._kept_up_s = now_s
        self._recorder.flush()
        self._notices.warn([*self._warnings, *self._plant.notices()])
        self._notices.warn([*self._link.warnings(), *self._recorder.warnings])
        if self._in_real_time:
            self._backlog.measure(self.taken, self.answered)
            if news := self._backlog.news():
                self._notices.say(news)
        self._announce("running")

    def stop_clock(self) -> None:
        self._ended_s = self._ended_s or time.perf_counter()

    def close(self, status: Status, error: str | None) -> tuple[Run, RunError | None]:
        """Score the run and write its summary. The error is that of a disk that took too little."""
        self.stop_clock()
        recorder, failure = self._recorder, None
        try:
            recorder.close()
        except RunError as refused:
            failure, status, error = refused, "failed", error or str(refused)
        self._announce(status, error)
        # Scoring a long run takes a while, so first store what only this process knows.
        with contextlib.suppress(RunError):
            recorder.write_summary(self._summary(status, error, recorder.lost_samples))
        scored = open_run(recorder.folder).summary
        if lines := missed(scored):
            self._announce(status, error, lines)
        recorder.write_summary(scored | {"closed": True})
        return open_run(recorder.folder), failure

    def _announce(self, status: str, error: str | None = None, unmet: Sequence[str] = ()) -> None:
        clock = Clock(self._scenario.sample_hz, self._plant.origin)
        unanswered_s = (self.taken - self.answered) / clock.sample_hz
        self._link.announce(
            {
                "name": self._scenario.name,
                "status": status,
                "error": error and error.partition("\n")[0][:_MAX_ANNOUNCED_ERROR],
                "missed": unmet,
                "time_s": clock.time_s(self.taken - 1),
                "samples": self.taken,
                "estimated_samples": self.answered,
                "lost_samples": self._recorder.lost_samples,
                "latency_s": self._latency.figures(),
                "behind_s": max(unanswered_s, self._backlog.now_s),
                "late": self._backlog.late,
                "limits": self._limits,
            }
        )

    def _summary(self, status: Status, error: str | None, lost_samples: int) -> dict[str, Any]:
        report, pacer = self._plant.report(), self._pacer
        warnings = [
            *self._warnings,
            *report.warnings,
            *self._link.warnings(),
            nagle_warning(self._transit),
            self._backlog.warning(),
            *self._estimators_warnings(),
        ]
        if pacer and pacer.overruns:
            warnings.append(f"{pacer.overruns} blocks fell behind the wall clock")
        return {
            "status": status,
            "error": error,
            "closed": False,
            **self._facts,
            "samples": self.taken,
            "lost_samples": lost_samples,
            "wall_s": (self._ended_s or time.perf_counter()) - self._started_s,
            "warnings": list(filter(None, warnings)),
            "estimators": {
                name: {
                    "max_error_pct": None,
                    "rms_error_pct": None,
                    "compute_us": self._compute_us.get(name),
                    "health": {
                        arm: each.figures for arm, each in self._health.get(name, {}).items()
                    },
                }
                for name in self._scenario.estimator.names
            },
            "link": {
                "exchanges": self._exchanges,
                "latency_s": self._latency.figures(),
                "overruns": pacer.overruns if pacer else None,
                "max_backlog_s": self._backlog.most_s if self._in_real_time else None,
                **self._link.counters(),
            },
            "plant_counters": report.counters,
        }

    def _estimators_warnings(self) -> list[str]:
        """Each once, with the arms that it is about."""
        warnings = []
        for name, arms in self._health.items():
            for text in dict.fromkeys(text for each in arms.values() for text in each.warnings):
                where = ", ".join(arm for arm, each in arms.items() if text in each.warnings)
                if text not in self._warnings:  # the design check may have foreseen it
                    warnings.append(f"{name} ({where}): {text}")
        return warnings
