"""Send a governor's commands on time, whatever the event loop is doing."""

import threading
import time
from collections.abc import Mapping

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import REPEAT_S, Governor
from orchestrator.plants.rig.link import RigLink
from plant_models.errors import RunError


class CommandSender:
    def __init__(self, link: RigLink, frame: CommandFrame, governor: Governor) -> None:
        self.frame, self.governor, self._link = frame, governor, link
        self._safe = frame.to_rig(0, frame.safe)
        self._changed = threading.Condition()
        self._stopped = False
        self._failure: RunError | None = None
        self._thread = threading.Thread(target=self._keep_up, name="rig commands", daemon=True)
        self._thread.start()

    def request(self, values: Mapping[str, float], taken_s: float) -> None:
        """`taken_s` is when the rig took the newest sample that the values rest on."""
        with self._changed:
            if self._failure or self._stopped:
                raise self._failure or RunError("the link to the rig is closed")
            now_s = time.perf_counter()
            self.governor.request(values, now_s, max(now_s - taken_s, 0))
            self._send_due()
            self._changed.notify()

    def in_force(self, echoes: Table | None, arrivals_s: Table) -> Table:
        """The frame's values at each sample."""
        with self._changed:
            if echoes is None:
                return self.governor.by_time(arrivals_s)
            return self.governor.by_number(echoes)

    def stop(self) -> None:
        """The link sends the safe values as it closes."""
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join(5)

    def _send_due(self) -> None:
        if self._link.can_send() and (command := self.governor.next(time.perf_counter())):
            values = self.frame.to_rig(command.number, command.values)
            self._link.send(values, self._safe, command.expires_s)

    def _keep_up(self) -> None:
        with self._changed:
            while not self._stopped:
                try:
                    self._send_due()
                except RunError as error:
                    self._failure = error
                    return
                wait_s = self.governor.due_s() - time.perf_counter()
                self._changed.wait(min(max(wait_s, 0), 1) if self._link.can_send() else REPEAT_S)
