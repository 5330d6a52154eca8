"""The alarms of a run that is going: which stand, and which were raised of late."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from estimator_node.alarms import doubted_arms

_KEPT_ALARMS = 1000


class AlarmLog:
    """Each alarm is a dictionary, as `Run.alarms()` gives them."""

    def __init__(self) -> None:
        self._standing: dict[tuple[str, str, int | None], dict[str, Any]] = {}
        self.raised: deque[dict[str, Any]] = deque(maxlen=_KEPT_ALARMS)

    def take(self, alarms: Iterable[dict[str, Any]]) -> None:
        for alarm in alarms:
            place = (alarm["kind"], alarm["arm"], alarm["module"])
            if alarm["active"]:
                self._standing[place] = alarm
                self.raised.append(alarm)
            else:
                self._standing.pop(place, None)

    def doubted_arms(self) -> dict[str, str]:
        return doubted_arms(self._standing.values())
