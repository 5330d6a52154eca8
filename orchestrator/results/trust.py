"""From a run's alarms: when an arm's estimates could not be trusted, and which switches failed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from estimator_node.alarms import doubt_of
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.wording import seconds

_MOST_SPANS = 30
_NAMED_SWITCHES = 8


@dataclass
class DoubtHistory:
    """When one arm was not to be trusted, and why."""

    spans_s: list[tuple[float, float]] = field(default_factory=list)
    """One that never ended does so at infinity. If they are many, the last covers all the rest."""
    causes: dict[str, None] = field(default_factory=dict)
    """Each once, in the order in which they arose."""
    standing: set[str] = field(default_factory=set)
    """The kinds of alarm that stand."""

    def take(self, alarm: dict[str, Any], cause: str) -> None:
        if alarm["active"]:
            self.causes[cause] = None
            if not self.standing and len(self.spans_s) < _MOST_SPANS:
                self.spans_s.append((alarm["time_s"], math.inf))
            self.standing.add(alarm["kind"])
        elif alarm["kind"] in self.standing:
            self.standing.remove(alarm["kind"])
        else:
            return
        self.spans_s[-1] = self.spans_s[-1][0], math.inf if self.standing else alarm["time_s"]

    def when(self) -> str:
        """In words."""
        start_s, stop_s = self.spans_s[0][0], self.spans_s[-1][1]
        end = "the end" if self.standing else seconds(stop_s)
        return f"{'at times ' * (len(self.spans_s) > 1)}from {seconds(start_s)} to {end}"


class Trust:
    """It reads every alarm, where the summary lists only the first ones."""

    def __init__(self, run: RecordedRun) -> None:
        self.doubts: dict[str, DoubtHistory] = {}
        """By arm, for those that were ever in doubt."""
        self.failed_switches: dict[tuple[str, int], dict[str, Any]] = {}
        """By arm and module: the first alarm."""
        for alarm in run.alarms():
            if (cause := doubt_of(alarm)) and (alarm["active"] or alarm["arm"] in self.doubts):
                self.doubts.setdefault(alarm["arm"], DoubtHistory()).take(alarm, cause)
            elif alarm["kind"] == "switch-fault" and alarm["active"]:
                self.failed_switches.setdefault((alarm["arm"], alarm["module"]), alarm)

    @property
    def doubted_at_the_end(self) -> bool:
        return any(doubt.standing for doubt in self.doubts.values())

    def sentences(self) -> Iterator[str]:
        for (arm, module), alarm in list(self.failed_switches.items())[:_NAMED_SWITCHES]:
            cause = f": {alarm['cause']}" if alarm.get("cause") else ""
            yield f"Failed switch in {arm} module {module}, at {seconds(alarm['time_s'])}{cause}."
        if (more := len(self.failed_switches) - _NAMED_SWITCHES) > 0:
            yield f"Switches have failed in {more} more modules."
        for arm, doubt in self.doubts.items():
            causes = ". Also, ".join(doubt.causes)
            yield f"The {arm} arm is not to be trusted {doubt.when()}: {causes}."
        if self.doubts:
            yield "While an arm is not to be trusted, over-voltage is the only limit judged."
