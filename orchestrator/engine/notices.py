"""What the user is told while a run goes on: alarms and warnings, a line for each."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from orchestrator.results import layout
from orchestrator.results.wording import alarm_text

OnNotice = Callable[[str], object]

_ALARMS_A_PERIOD = 8
_PERIOD_S = 10.0


class Notices:
    """Says each warning once, and keeps a flood of alarms from filling the terminal."""

    def __init__(self, on_notice: OnNotice | None) -> None:
        self.say: OnNotice = on_notice or (lambda _: None)
        self._warned: set[str] = set()
        # Each kind has its own allowance, so that many of one cannot hide the first of another.
        self._alarms_by_kind: Counter[str] = Counter()
        self._period_ends_s = 0.0

    def warn(self, warnings: Iterable[str]) -> None:
        for text in warnings:
            if text not in self._warned:
                self._warned.add(text)
                self.say(f"warning: {text}")

    def alarm(self, alarm: Mapping[str, Any]) -> None:
        if (now_s := time.monotonic()) >= self._period_ends_s:
            self._alarms_by_kind.clear()
            self._period_ends_s = now_s + _PERIOD_S
        kind = alarm["kind"]
        self._alarms_by_kind[kind] += 1
        if self._alarms_by_kind[kind] <= _ALARMS_A_PERIOD:
            self.say(f"alarm: {alarm_text(alarm)}")
        elif self._alarms_by_kind[kind] == _ALARMS_A_PERIOD + 1:
            self.say(f"alarm: more of the kind {kind} follow; {layout.ALARMS} has them all")
