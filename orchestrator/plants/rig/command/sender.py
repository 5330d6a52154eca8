"""Send a governor's commands on time, whatever the event loop is doing."""

import threading
import time
from collections.abc import Mapping

import numpy as np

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

    def request(self, values: Mapping[str, float], age_s: float) -> None:
        with self._changed:
            if self._failure or self._stopped:
                raise self._failure or RunError("the link to the rig is closed")
            self.governor.request(values, time.perf_counter(), age_s)
            self._send_due()
            self._changed.notify()

    def in_force(self, echoes: Table | None, arrivals_s: Table) -> dict[str, Table]:
        """The balancer's inputs at each sample, by the names of a block's fields."""
        with self._changed:
            if echoes is None:
                values = self.governor.by_time(arrivals_s)
            else:
                values = self.governor.by_number(echoes)
        places = self.frame.places
        offsets = values[:, [places[name] for name in self.frame.offset_names]]
        return {
            "signed_offset": offsets.astype(np.float32),
            "level_adjustment": values[:, places["level_adjustment"]].astype(np.float32),
        }

    def stop(self) -> None:
        """The link sends the safe values as it closes."""
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join(5)

    def _send_due(self) -> None:
        if self._link.can_send() and (command := self.governor.next(time.perf_counter())):
            values = self.frame.to_rig(command.number, command.values)
            # A run that is suspended just here must not send this step of a ramp when it goes on.
            self._link.send(values, self._safe, command.sent_s + self.governor.stall_s)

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
