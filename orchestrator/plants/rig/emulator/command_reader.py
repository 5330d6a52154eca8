"""Turn messages into commands, and count and name those that are refused."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.kinds import NUMBER
from orchestrator.plants.rig.wire.base import BadFrameError, UnsoundError
from orchestrator.plants.rig.wire.json_format import JsonFormat

_ROUNDING = 1e-6  # of a range, by a float32


class ReceivedCommand(NamedTuple):
    number: int
    values: Table
    """In our units."""


class CommandReader:
    """A command is taken whole or not at all."""

    def __init__(self, frame: CommandFrame, notify: Callable[[str], object]) -> None:
        self._frame, self._notify = frame, notify
        formats = frame.formats()
        self.format = formats[0]
        # JSON shows whether its values are named. Other variants follow the samples' own.
        self._formats = formats if isinstance(self.format, JsonFormat) else formats[:1]
        low, high = frame.rig_ranges.T
        integers = np.array([each.kind != "f" for each in self.format.types])
        slack = np.where(integers, 0.5, _ROUNDING * np.maximum(abs(low), abs(high)))
        self._low, self._high = low - slack, high + slack
        self._switches = np.array([kind.is_switch for kind in frame.kinds])
        safe = frame.to_rig(0, frame.safe)[None]
        self._safe = self.format.decode_datagram(self.format.encode(safe, 0, 1, 0)[0])[0].table[0]
        """As they come, rounded to the format's types."""
        self._refused: Counter[str] = Counter()
        self._last_fault: dict[str, str] = {}
        self.counters: Counter[str] = Counter(malformed_commands=0)

    def commands(self, messages: Iterable[bytes]) -> Iterator[ReceivedCommand]:
        for message in messages:
            try:
                rows = self._rows(message) if message.strip() or self._is_binary else []
            except BadFrameError as error:
                self._refuse("of the wrong length or format", str(error))
                continue
            yield from filter(None, map(self._checked, rows))

    def warnings(self) -> list[str]:
        return [
            f"{count} commands {kind} were refused; the last: {self._last_fault[kind]}"
            for kind, count in self._refused.items()
        ]

    @property
    def _is_binary(self) -> bool:
        return not isinstance(self.format, JsonFormat)

    def _rows(self, message: bytes) -> list[Table]:
        faults = []
        for each in self._formats:
            try:
                found = each.decode_datagram(message)
            except BadFrameError as error:
                faults.append(error)
                continue
            rows, width = [row for part in found for row in part.table], len(each.types)
            most = max(part.samples_each for part in found) if each.states_length else len(rows)
            if most > 1:
                raise BadFrameError(f"it holds {most * width} values, but a command has {width}")
            return rows
        raise next((each for each in faults if isinstance(each, UnsoundError)), faults[0])

    def _checked(self, raw: Table) -> ReceivedCommand | None:
        frame = self._frame
        if not (finite := np.isfinite(raw)).all():
            place = int(finite.argmin())
            self._refuse("with NaN or infinity", f"{frame.rig_names[place]} is {raw[place]}")
            return None
        number, values = frame.from_rig(raw.clip(self._low, self._high))
        wrong = (raw < self._low) | (raw > self._high)
        wrong |= self._switches & (abs(values - np.rint(values)) > 0.01)
        if frame.number_place is not None:
            wrong[frame.number_place] |= raw[frame.number_place] != number
        if wrong.any():
            place = int(wrong.argmax())
            self._refuse("with a value out of range", self._out_of_range(place, raw[place]))
            return None
        self.counters["commands_received"] += 1
        values = np.where(self._switches, np.rint(values), values.clip(frame.least, frame.most))
        return ReceivedCommand(number, np.where(raw == self._safe, frame.safe, values))

    def _out_of_range(self, place: int, raw: float) -> str:
        frame = self._frame
        (low, high), key = frame.rig_ranges[place], frame.keys[place]
        allowed = f"from {low:g} to {high:g} (rig.limits.{key})"
        if frame.kinds[place].is_switch:
            allowed = f"one of its states from {low:g} to {high:g}"
        elif key == NUMBER:
            allowed = f"a whole number from 0 to {high:.0f}"
        return f"{frame.rig_names[place]} is {raw:.9g}, not {allowed}"

    def _refuse(self, kind: str, fault: str) -> None:
        if not self._refused[kind]:
            self._notify(f"a command {kind} is refused: {fault}")
        self._refused[kind] += 1
        self._last_fault[kind] = fault
        self.counters["malformed_commands"] += 1
