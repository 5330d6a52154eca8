"""What may go to a rig and when, and which command was in force at each sample."""

import bisect
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.plants.base import UnsupportedError
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.kinds import LAST_NUMBER, Source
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
    expires_s: float = math.inf
    """If it is held up until then, it must not leave."""


class Governor:
    """Turns requests into commands that are limited in range, in slope and in frequency.

    Every command but the safe one has a new number, even if it repeats the last. A receive block
    or a register just holds its values, so only a number that changes can feed a watchdog.
    """

    def __init__(self, frame: CommandFrame, max_hz: float) -> None:
        self._frame, self._interval_s = frame, 1 / max_hz
        self._stall_s = stall_s(max_hz)
        self._perishable = {
            source: np.array([kind.source == source for kind in frame.kinds])
            for source in frame.lifetimes_s
            if frame.carries(source)
        }
        """For each source whose values go stale, which they are."""
        self._fresh_until_s: dict[Source, float] = {}
        self._target = frame.safe.copy()
        self._asked = False
        self._number = 0
        self._history = [Command(0, frame.safe, -math.inf)]
        self._numbered = {0: frame.safe}
        self._last = self._history[0]
        self.counters: Counter[str] = Counter()

    def request(self, values: Mapping[str, float], now_s: float, age_s: float = 0.0) -> None:
        """`age_s` is how old the samples behind the request already are."""
        frame, named = self._frame, self._checked(values)
        self._expire(now_s)
        self._target[[frame.places[name] for name in values]] = list(values.values())
        allowed = np.clip(self._target, frame.least, frame.most)
        # A balancer that works in float32 may pass its own limit by a rounding error.
        self.counters["commands_clipped"] += bool((abs(allowed - self._target) > 1e-6).any())
        self._target, self._asked = allowed, True
        for source, members in self._perishable.items():
            if not named[members].any():
                continue
            if (left_s := frame.lifetimes_s[source] - age_s) > 0:
                self._fresh_until_s[source] = now_s + left_s
            else:
                self.counters["commands_withheld"] += 1
                self._give_up(source)

    def due_s(self) -> float:
        """When `next` will have a command."""
        if not self._asked:
            return math.inf
        earliest = self._last.sent_s + self._interval_s
        if (self._wanted() != self._last.values).any() or self._drives() > bool(self._last.number):
            return earliest
        return max(earliest, min([self._last.sent_s + REPEAT_S, *self._fresh_until_s.values()]))

    def next(self, now_s: float) -> Command | None:
        """The command to send now, if any."""
        if now_s < self.due_s():
            return None
        self._expire(now_s)
        frame, last, wanted = self._frame, self._last, self._wanted()
        if last.number and now_s - last.sent_s > self._stall_s:  # the rig is at its safe values
            last = self._remember(Command(0, frame.safe, last.sent_s + self._stall_s))
        reach = frame.per_s * min(now_s - last.sent_s, max(REPEAT_S, self._interval_s))
        values = np.clip(wanted, last.values - reach, last.values + reach)
        values = np.where(self._stale(), frame.safe, values)  # the way back is not ramped
        self.counters["commands_ramped"] += bool((values != wanted).any())
        self.counters["commands_sent"] += 1
        number = 0
        if self._drives() or (values != frame.safe).any():
            number = self._number = self._number % LAST_NUMBER + 1
        expires_s = min([now_s + self._stall_s, *self._fresh_until_s.values()])
        self._last = Command(number, values, now_s, expires_s)
        if number or last.number:
            self._remember(self._last)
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

    def _checked(self, values: Mapping[str, float]) -> NDArray[np.bool_]:
        """Which of the frame's values a request names."""
        frame, named = self._frame, np.zeros(len(self._target), bool)
        for name, value in values.items():
            if (place := frame.places.get(name)) is None:
                raise UnsupportedError(
                    f"the rig takes no input {name!r}; rig.commands lists its inputs"
                )
            states = (frame.least[place], 0, 1) if frame.kinds[place].is_switch else None
            if not math.isfinite(value) or (states and value not in states):
                raise InputError(f"{name} cannot be set to {value}")
            named[place] = True
        modulator = self._perishable.get("modulator")
        if modulator is not None and named[modulator].any() and not named[modulator].all():
            absent = frame.names[int((modulator & ~named).argmax())]
            raise InputError(f"references or gates are set all at once, but {absent} is missing")
        return named

    def _drives(self) -> bool:
        """Whether our references or gates are in force, and not the rig's own modulation."""
        return "modulator" in self._fresh_until_s

    def _stale(self) -> NDArray[np.bool_]:
        """Without fresh references or gates that is all, since any number would put them to use."""
        stale = np.full(len(self._target), "modulator" in self._perishable and not self._drives())
        for source in self._perishable.keys() - self._fresh_until_s.keys():
            stale |= self._perishable[source]
        return stale

    def _wanted(self) -> Table:
        return np.where(self._stale(), self._frame.safe, self._target)

    def _expire(self, now_s: float) -> None:
        for source, until_s in list(self._fresh_until_s.items()):
            if now_s >= until_s:
                self._give_up(source)

    def _give_up(self, source: Source) -> None:
        members, safe = self._perishable[source], self._frame.safe
        if self._fresh_until_s.pop(source, None) is not None:
            self.counters["stale_commands"] += bool((self._target != safe)[members].any())
        self._target[members] = safe[members]

    def _remember(self, command: Command) -> Command:
        self._history.append(command)
        self._numbered[command.number] = command.values
        if len(self._history) * max(len(command.values), 64) > _HISTORY_VALUES:
            del self._history[: len(self._history) // 4]
            self._numbered = {0: self._frame.safe} | {c.number: c.values for c in self._history}
        return command
