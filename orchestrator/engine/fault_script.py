"""Inject events into a run that is going, and wait for the alarms that they should raise."""

import re
from collections.abc import Mapping
from typing import Any

from estimator_node.alarms import ALARMS
from orchestrator.engine.loop import RunLoop
from orchestrator.results.wording import alarm_text, seconds, some_of
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_STEP_S = 0.005
_LISTED_ALARMS = 20


class NoAlarmError(TimeoutError, AssertionError):
    """The alarm that was waited for did not come."""


class FaultScript:
    """An alarm from before the last injection never passes for that injection's."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._asked_s = self._injected_s = -1.0
        """The run's time at the last injection, and when it acted. An emulator runs ahead."""
        self._returned: list[dict[str, Any]] = []

    def inject(self, loop: RunLoop, keys: Mapping[str, Any]) -> None:
        if "time_s" in keys:
            raise InputError("inject takes no time_s: it acts now")
        try:
            checked = load_scenario(self._scenario, {"events": [{"time_s": 0.0, **keys}]})
            if checked.load is not None:
                checked.circuit()
        except InputError as error:
            raise InputError(
                re.sub(r"(?m)^.*?events\[1\]([.:] ?)?", "inject: ", str(error))
            ) from None
        self._injected_s = loop.inject(checked.events[0]).time_s
        self._asked_s, self._returned = loop.time_s, []

    async def wait_for_alarm(self, loop: RunLoop, kind: str, within_s: float) -> dict[str, Any]:
        if kind not in ALARMS:
            raise InputError(f"there is no alarm {kind!r}; choose from {', '.join(ALARMS)}")
        if not within_s >= 0:
            raise InputError(f"within_s must be 0 or more, not {within_s}")
        hz, ended = self._scenario.sample_hz, False
        deadline_s = max(loop.time_s, self._injected_s) + within_s
        while True:
            for alarm in loop.alarms.raised:
                in_time = self._asked_s < alarm["time_s"] <= deadline_s + 0.5 / hz
                if alarm["kind"] == kind and in_time and alarm not in self._returned:
                    self._returned.append(alarm)
                    return dict(alarm)
            left = (deadline_s - loop.time_s) * hz
            if ended or left < 0.5:
                raise NoAlarmError(self._what_came(loop, kind, within_s, ended))
            ended = (
                await loop.step(round(min(max(_STEP_S * hz, loop.unread, 1), left + 0.5))) is None
            )

    def _what_came(self, loop: RunLoop, kind: str, within_s: float, ended: bool) -> str:
        when = "before the run ended" if ended else f"within {within_s:g} s"
        came = some_of([alarm_text(alarm) for alarm in loop.alarms.raised], _LISTED_ALARMS)
        off = "" if self._scenario.protection.enabled else ", since protection.enabled is false"
        since = f", and the last injection was at {seconds(self._injected_s)}" * (
            self._injected_s >= 0
        )
        return f"no {kind} alarm came {when}; the run is at {seconds(loop.time_s)}{since}. " + (
            f"These did: {came}" if came else f"No other did either{off}"
        )
