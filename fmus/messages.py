"""What an FMU logs: the cause of a failure, and its warnings."""

import re
from collections import deque
from dataclasses import dataclass

from fmus.archive import Description

OK, WARNING, DISCARD, ERROR, FATAL = range(5)  # FMI's statuses; a warning still gives a result
MAX_WARNINGS = 5
MAX_MESSAGE_CHARACTERS = 500
NO_REASON = "it gave no reason"
_KEPT = 3
_FMI2_TYPES = {"r": "Real", "i": "Integer", "b": "Boolean"}


@dataclass
class _Warning:
    text: str
    first_s: float
    count: int = 0


class FmuLog:
    """Gathers the messages of each call, which then either failed or counts as a warning."""

    def __init__(self, description: Description, label: str) -> None:
        self._description, self._label = description, label
        self.pending: deque[str] = deque(maxlen=_KEPT)
        """The present call's warnings and errors."""
        self.remarks: deque[str] = deque(maxlen=1)
        """The last message of status OK, which some tools give even their errors."""
        self._warnings: dict[str, _Warning] = {}

    def add(self, status: int, text: str) -> None:
        if text := " ".join(text[:MAX_MESSAGE_CHARACTERS].split()):
            (self.pending if status > OK else self.remarks).append(text)

    def went_on(self, time_s: float) -> None:
        """The call from `time_s` warned, but gave a result."""
        for text in dict.fromkeys(self.pending) or [NO_REASON]:
            kind = re.sub(r"\d[\d.e+-]*", "", text)  # most of them state the time
            if kind not in self._warnings and len(self._warnings) >= MAX_WARNINGS:
                kind = text = "further messages"
            self._warnings.setdefault(kind, _Warning(text, time_s)).count += 1
        self.pending.clear()

    def cause(self, otherwise: object) -> str:
        """Why the present call failed."""
        cause = "; ".join(dict.fromkeys(self.pending))
        if not cause:
            cause = "".join([str(otherwise), *(f"; its last message: {r}" for r in self.remarks)])
        self.pending.clear()
        return self._with_names(cause)

    def warnings(self) -> list[str]:
        return [
            f"{self._label} warned {f'{each.count} times from' if each.count > 1 else 'at'} "
            f"{each.first_s:g} s: {self._with_names(each.text)}"
            for each in self._warnings.values()
        ]

    def _with_names(self, text: str) -> str:
        """FMI 2 writes the real variable with reference 12 as `#r12#`."""

        def name(match: re.Match[str]) -> str:
            wanted = (_FMI2_TYPES[match[1]], int(match[2]))
            scalars = self._description.scalars.items()
            return next(
                (n for n, each in scalars if (each.type, each.reference) == wanted), match[0]
            )

        return re.sub(r"#([rib])(\d{1,10})#", name, text)


def wanted_categories(description: Description) -> list[str]:
    """The log categories without those that trace every call; none if all must stay on."""
    names = description.log_categories
    if not any("error" in name.lower() for name in names):
        return []
    return [name for name in names if re.search("error|warning|discard|fatal", name.lower())]


def status_cause(status: int) -> str:
    """For an FMU that failed and logged nothing."""
    if status == DISCARD:
        return "its model has ended, or cannot take a step of this length"
    return NO_REASON
