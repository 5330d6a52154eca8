"""The part of a run that a report shows, and the moments in it that deserve a close look."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from orchestrator.report.document import DOUBTED
from orchestrator.results.folder import RunFolder
from orchestrator.results.trust import Trust
from orchestrator.results.truth import changes
from orchestrator.scenario.events import Event
from plant_models.errors import InputError

_LAST_CYCLES = 6
_MAX_MARKS = 30
_ALARM_LABELS = {"untrusted": DOUBTED}
# Cycles to show before and after. An alarm follows its cause, and an event's effect follows it.
_AROUND_ALARM, _AROUND_EVENT, _AROUND_ERROR = (5, 2), (2, 5), (1, 1)


@dataclass(frozen=True)
class Moment:
    """A sample, and how many cycles before and after it a reader will want to see."""

    label: str
    sample: int
    before: float
    after: float

    def samples(self, cycle: float) -> range:
        """If a cycle has that many samples."""
        return range(
            self.sample - round(self.before * cycle), self.sample + round(self.after * cycle)
        )


class Window:
    """The samples of `run` from `start_s` to `stop_s`, in the run's own time."""

    def __init__(
        self, run: RunFolder, start_s: float | None = None, stop_s: float | None = None
    ) -> None:
        self.run = run
        self.chosen = start_s is not None or stop_s is not None
        self.samples = _samples_within(run, start_s, stop_s) if self.chosen else range(run.samples)
        self.cycle = run.scenario.sample_hz / run.scenario.modulation.output_hz
        """The samples in one cycle of the output."""
        self.kept = run.kept_within(self.samples.start, self.samples.stop)
        self.thinned = sum(map(len, self.kept)) < len(self.samples)
        """Whether `storage.keep_s` has left only the trend of some of it."""
        self.events = changes(run)
        self.trust = Trust(run)
        self._alarms = [alarm for alarm in run.summary["alarms"] if alarm["active"]]

    @property
    def span_s(self) -> tuple[float, float]:
        """The times of its first and its last sample."""
        time_s = self.run.clock.time_s
        return time_s(self.samples.start), time_s(self.samples.stop - 1)

    def marks(self) -> list[tuple[float, str]]:
        """The events and the raised alarms: when, and what."""
        marks = [*self._event_marks(), *self._alarm_marks()]
        return sorted(list(dict.fromkeys(marks))[:_MAX_MARKS])

    def doubted_s(self, arms: Iterable[str]) -> list[tuple[float, float]]:
        """From when to when any of those arms is not to be trusted."""
        first_s, last_s = self.span_s
        doubts = (self.trust.doubts[arm] for arm in arms if arm in self.trust.doubts)
        spans_s: list[tuple[float, float]] = []
        for start_s, stop_s in sorted(span for doubt in doubts for span in doubt.spans_s):
            if spans_s and start_s <= spans_s[-1][1]:
                start_s, stop_s = spans_s[-1][0], max(spans_s.pop()[1], stop_s)
            spans_s.append((start_s, stop_s))
        return [(max(a, first_s), min(b, last_s)) for a, b in spans_s if a < last_s and b > first_s]

    def raised(self) -> list[dict[str, Any]]:
        """The alarms that were raised in it."""
        return [alarm for alarm in self._alarms if self._holds(alarm["time_s"])]

    def first_alarmed_arm(self) -> str | None:
        return next((alarm["arm"] for alarm in self.raised()), None)

    def moments(self) -> list[Moment]:
        """The weightiest first."""
        sample_at = self.run.clock.nearest_sample
        moments = [Moment("last cycles", self.samples.stop, _LAST_CYCLES, 0)]
        alarms = [
            Moment(text, sample_at(at_s), *_AROUND_ALARM) for at_s, text in self._alarm_marks()
        ]
        events = [
            Moment(text, sample_at(at_s), *_AROUND_EVENT) for at_s, text in self._event_marks()
        ]
        moments += [*alarms[:1], *events[:_MAX_MARKS], *alarms[1:]]
        worst = next(iter(self.run.summary["estimators"].values()))["max_error_at"]
        if worst and self._holds(worst["time_s"]):
            moments.append(Moment("largest error", sample_at(worst["time_s"]), *_AROUND_ERROR))
        return [*moments, Moment("first cycles", self.samples.start, 0, 3)]

    def notable_modules(self) -> list[tuple[int, int]]:
        """Places [arm, module]: the worst estimated, then those with an alarm or an event."""
        run = self.run
        worst = next(iter(run.summary["estimators"].values()))["max_error_at"]
        named = [(each["arm"], each["module"]) for each in (worst, *self._alarms) if each]
        for event in self.events:
            named += [(arm, event.module) for arm in event.arms(run.scenario.converter)]
        places = [(run.arms.index(arm), j - 1) for arm, j in named if j and arm in run.arms]
        return list(dict.fromkeys(places))

    def _holds(self, time_s: float) -> bool:
        """An event at time 0 acts just before the first sample."""
        first_s, last_s = map(
            self.run.clock.time_s, (self.samples.start - 1, self.samples.stop - 1)
        )
        return bool(first_s <= time_s <= last_s)

    def _event_marks(self) -> Iterator[tuple[float, str]]:
        for event in self.events:
            if self._holds(event.time_s):
                yield event.time_s, event_text(event)

    def _alarm_marks(self) -> Iterator[tuple[float, str]]:
        for alarm in self.raised():
            place = _place_text(alarm["arm"], alarm["module"])
            what = _ALARM_LABELS.get(alarm["kind"], f"{alarm['kind']} alarm")
            yield alarm["time_s"], place + what


def event_text(event: Event) -> str:
    """What an event changes, as "upper 3: leakage_ohm = 100"."""
    changes = (
        f"{key} = {f'{value:g}' if isinstance(value, float) else str(value).lower()}"
        for key, value in event.changes().items()
    )
    return _place_text(event.arm, event.module) + ", ".join(changes)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _place_text(arm: str | None, module: int | None) -> str:
    if module:
        return f"{arm or 'module'} {module}: "
    return f"{arm}: " if arm else ""


def _samples_within(run: RunFolder, start_s: float | None, stop_s: float | None) -> range:
    first_s, last_s = run.clock.time_s(0), run.clock.time_s(run.samples - 1)
    start_s = -math.inf if start_s is None else start_s
    stop_s = math.inf if stop_s is None else stop_s
    if not start_s < stop_s:
        raise InputError(f"a window from {start_s:g} to {stop_s:g} s must begin before it ends")

    def place(time_s: float) -> float:
        return min(max((time_s - first_s) * run.scenario.sample_hz, -1), run.samples)

    rounding = 1e-4
    wanted = range(math.ceil(place(start_s) - rounding), math.floor(place(stop_s) + rounding) + 1)
    samples = overlap(wanted, range(run.samples))
    if len(samples) < 2:
        raise InputError(
            f"{run.path}: it has fewer than two samples from {start_s:g} to {stop_s:g} s; "
            f"its times run from {first_s:.10g} to {last_s:.10g} s"
        )
    return samples
