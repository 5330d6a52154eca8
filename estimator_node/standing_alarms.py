"""Which alarms stand at present, in a form that a checkpoint can hold."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.alarms import ALARMS
from estimator_node.protection.monitor import CAUSES
from estimator_node.protection.settings import Alarm
from estimator_node.settings import JobSettings

_KINDS = tuple(ALARMS)
_DOUBTING = [rule.doubt is not None for rule in ALARMS.values()]
_CAUSES = [None, *CAUSES]


class StandingAlarms:
    """For the node's summaries, and for withholding the balancer's commands."""

    def __init__(self, job: JobSettings) -> None:
        self._arms = job.arms
        # When each was raised, by [module, arm, kind]; module 0 stands for the whole arm.
        self._since_s = np.full((job.converter.modules + 1, len(job.arms), len(_KINDS)), np.nan)
        self._causes = np.zeros(self._since_s.shape, np.int8)

    def take(self, alarms: Iterable[Alarm]) -> None:
        """Taking the same alarms again, in their order, changes nothing."""
        for alarm in alarms:
            place = (alarm.module or 0, self._arms.index(alarm.arm), _KINDS.index(alarm.kind))
            self._since_s[place] = alarm.time_s if alarm.active else np.nan
            self._causes[place] = _CAUSES.index(alarm.cause)

    def doubt_any(self, places: list[int]) -> bool:
        """Whether the estimates of any of the arms at these places are not to be trusted."""
        if np.isnan(self._since_s).all():  # as in nearly every period of a closed loop
            return False
        return not np.isnan(self._since_s[:, :, _DOUBTING][:, places]).all()

    def listed(self) -> list[dict[str, object]]:
        places = np.argwhere(np.isfinite(self._since_s)).tolist()
        return [
            {
                "kind": _KINDS[kind],
                "arm": self._arms[arm],
                "module": module or None,
                "time_s": float(self._since_s[module, arm, kind]),
            }
            | ({"cause": cause} if (cause := _CAUSES[self._causes[module, arm, kind]]) else {})
            for module, arm, kind in sorted(places, key=lambda p: self._since_s[*p])
        ]

    def state(self) -> dict[str, NDArray[Any]]:
        return {"since_s": self._since_s, "causes": self._causes}
