"""What may go to a rig and when, and which command was in force at each sample."""

import bisect
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import BLOCKED, LAST_NUMBER, CommandFrame
from plant_models.errors import InputError

REPEAT_S = 0.01
"""A command is repeated this often, so that a lost one is made good and a watchdog is fed."""
_HISTORY_VALUES = 2**21


def stall_s(max_hz: float) -> float:
    """After this long without a command from the run, its pump sends the safe values."""
    return 0.5 + 1 / max_hz


@dataclass(frozen=True)
class Command:
    number: int
    values: Table
    sent_s: float


class Governor:
    """Turns requests into commands that are limited in range, in slope and in frequency.

    Every command but the safe one has a new number, even if it repeats the last. A receive block
    or a register just holds its values, so only a number that changes can feed a watchdog.
    """

    def __init__(self, frame: CommandFrame, max_hz: float, stale_after_s: float | None) -> None:
        self._frame, self._interval_s = frame, 1 / max_hz
        self.stall_s = stall_s(max_hz)
        self._stale_after_s = math.inf if stale_after_s is None else stale_after_s
        balanced = {"level_adjustment", *frame.offset_names}
        self._balanced = np.array([name in balanced for name in frame.names])
        self._target = frame.safe.copy()
        self._stale_at_s = math.inf
        self._asked = False
        self._number = 0
        self._history = [Command(0, frame.safe, -math.inf)]
        self._numbered = {0: frame.safe}
        self._last = self._history[0]
        self.counters: Counter[str] = Counter()

    def request(self, values: Mapping[str, float], now_s: float, age_s: float = 0.0) -> None:
        """`age_s` is how old the estimates behind a balancer's request already are."""
        frame = self._frame
        for name, value in values.items():
            if name not in frame.places:
                raise InputError(f"the rig takes no input {name!r}; rig.commands lists its inputs")
            if not math.isfinite(value) or (name == BLOCKED and value not in (0, 1)):
                raise InputError(f"{name} cannot be set to {value}")
        self._expire(now_s)
        was_fresh = self._stale_at_s < math.inf
        places = [frame.places[name] for name in values]
        self._target[places] = list(values.values())
        allowed = np.clip(self._target, frame.least, frame.most)
        # A balancer that works in float32 may pass its own limit by a rounding error.
        self.counters["commands_clipped"] += bool((abs(allowed - self._target) > 1e-6).any())
        self._target, self._asked = allowed, True
        if self._balanced[places].any():
            self._stale_at_s = now_s - age_s + self._stale_after_s
            self._expire(now_s, counted=was_fresh)

    def due_s(self) -> float:
        """When `next` will have a command."""
        if not self._asked:
            return math.inf
        earliest = self._last.sent_s + self._interval_s
        if (self._target != self._last.values).any():
            return earliest
        return max(earliest, min(self._last.sent_s + REPEAT_S, self._stale_at_s))

    def next(self, now_s: float) -> Command | None:
        """The command to send now, if any."""
        if now_s < self.due_s():
            return None
        self._expire(now_s)
        frame, last = self._frame, self._last
        if last.number and now_s - last.sent_s > self.stall_s:  # the rig is at its safe values
            last = self._remember(frame.safe, last.sent_s + self.stall_s)
        reach = frame.per_s * min(now_s - last.sent_s, max(REPEAT_S, self._interval_s))
        values = np.clip(self._target, last.values - reach, last.values + reach)
        if self._stale_at_s == math.inf and self._stale_after_s < math.inf:
            values[self._balanced] = frame.safe[self._balanced]  # the way back is not ramped
        self.counters["commands_ramped"] += bool((values != self._target).any())
        self.counters["commands_sent"] += 1
        if not last.number and (values == last.values).all():
            self._last = Command(0, values, now_s)
        else:
            self._last = self._remember(values, now_s)
        return self._last

    def by_number(self, numbers: Table) -> Table:
        """The values in force at samples that echo these numbers."""
        distinct, places = np.unique(np.nan_to_num(numbers), return_inverse=True)
        unknown = np.array([number not in self._numbered for number in distinct])
        self.counters["unknown_echo_samples"] += int(unknown[places].sum())
        return np.array([self._numbered.get(n, self._frame.safe) for n in distinct])[places]

    def by_time(self, times_s: Table) -> Table:
        """The values last sent before each of these times."""
        distinct, places = np.unique(times_s, return_inverse=True)
        found = (bisect.bisect(self._history, t, key=lambda each: each.sent_s) for t in distinct)
        return np.array([self._history[max(after - 1, 0)].values for after in found])[places]

    def _expire(self, now_s: float, *, counted: bool = True) -> None:
        if now_s >= self._stale_at_s:
            self._stale_at_s = math.inf
            safe = self._frame.safe[self._balanced]
            if counted and (self._target[self._balanced] != safe).any():
                self.counters["stale_commands"] += 1
            self._target[self._balanced] = safe

    def _remember(self, values: Table, now_s: float) -> Command:
        number = 0
        if (values != self._frame.safe).any():
            number = self._number = self._number % LAST_NUMBER + 1
        self._history.append(Command(number, values, now_s))
        self._numbered[number] = values
        if len(self._history) * max(len(values), 64) > _HISTORY_VALUES:
            del self._history[: len(self._history) // 4]
            self._numbered = {0: self._frame.safe} | {c.number: c.values for c in self._history}
        return self._history[-1]
