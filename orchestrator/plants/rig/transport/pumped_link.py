"""What the links over UDP, TCP and MQTT share: a pump's process, and the rig's wire format."""

import threading
import time
from abc import abstractmethod
from collections import Counter
from typing import Any

import numpy as np

from orchestrator.plants.base import PlantReport
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import stall_s
from orchestrator.plants.rig.link import RigLink
from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.decoding import Decoder
from orchestrator.plants.rig.transport.pumps.base import UNSAFE_STATUS, Event
from orchestrator.plants.rig.transport.pumps.process import PumpProcess
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.plants.rig.wire.json_format import TOO_LONG_FOR_VILLAS
from plant_models.errors import RunError


class PumpedLink(RigLink):
    """The pump sends the safe values if the run dies, and this side if the pump does."""

    _pump: PumpProcess
    _never_heard: str
    """What to check if no frame has ever come."""

    def __init__(self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None) -> None:
        self._url = url
        self._decoder = Decoder(layout, url)
        self._command_formats = commands.formats() if commands else []
        self._counters: Counter[str] = Counter()
        self._down: str | None = None
        """Why there is no connection, while there is none."""
        self._unsent = ""
        self._sent = 0
        self._too_long = False
        self._owed: tuple[bytes, Any] | None = None
        """The safe frame and its destination, once a command has been sent."""
        self._at_safe_values = True
        self._ending = threading.Lock()

    @abstractmethod
    def _samples_in(self, events: list[Event], now_s: float) -> list[Arrival]:
        """Take a batch of the pump's events."""

    def _destination(self, safe: Table) -> Any:  # noqa: ANN401
        """Where commands go, in the form that the pump wants."""
        return None

    @abstractmethod
    def _send_without_pump(self, frame: bytes, destination: Any) -> None:  # noqa: ANN401
        """Raises `OSError` if it cannot."""

    def receive(self) -> tuple[list[Arrival], float]:
        try:
            now_s, events = self._pump.receive()
        except EOFError:
            commanded = self._owed is not None
            self._leave_safe()
            outcome = "were sent" if self._at_safe_values else "could NOT be sent"
            raise RunError(
                f"{self._url.label}: the process that receives frames ended"
                + (f"; the safe values {outcome}" if commanded else "")
            ) from None
        for kind, _, _, cause in events:
            if kind == "unsent":
                self._counters["commands_unsent"] += 1
                self._unsent = cause
        return self._samples_in(events, now_s), now_s

    def can_send(self) -> bool:
        return self._down is None and self._decoder.variant is not None

    def explain_silence(self) -> str:
        causes = filter(None, [self._down, *self._decoder.complaints(), self._others()])
        stopped = "it stopped sending, or the network is down"
        return "; ".join(causes) or (
            self._never_heard if self._decoder.variant is None else stopped
        )

    def send(self, values: Table, safe: Table, expires_s: float) -> None:
        command, safe_frame = self._frames(np.stack([values, safe]), self._sent)
        self._sent += 1
        destination = self._destination(safe)
        self._owed, self._at_safe_values = (safe_frame, destination), bool((values == safe).all())
        self._pump.send((command, safe_frame, destination, float(expires_s)))  # not NumPy's

    def notices(self) -> list[str]:
        return [TOO_LONG_FOR_VILLAS.format("commands")] * self._too_long

    def report(self) -> PlantReport:
        counters = {**self._counters, **self._decoder.counters}
        warnings = self._decoder.warnings()
        if count := counters.get("commands_unsent", 0):
            warnings.append(f"{count} commands could not be sent: {self._unsent}")
        if self._owed is None and not self._at_safe_values:
            warnings.append(
                "the safe values could not be sent, since the connection was lost; only the rig's "
                "own watchdog can undo the last command"
            )
        return PlantReport(dict(counters), warnings)

    def close(self) -> None:
        self._pump.close()
        self._leave_safe()

    def _others(self) -> str | None:
        """What came from others than the rig, in words."""
        return None

    def _open(self, pump: PumpProcess, *arguments: object) -> str | None:
        """Returns the pump's refusal, if it has one."""
        self._pump = pump
        try:
            refusal = pump.open(stall_s(self._url.settings.max_command_hz), arguments)
        except EOFError:
            self.close()
            raise RunError(
                f"{self._url.label}: the process that receives frames did not start"
            ) from None
        if refusal is not None:
            self.close()
        return refusal

    def _frames(self, commands: Table, number: int) -> list[bytes]:
        encoder = self._command_formats[self._decoder.variant or 0]
        frames = encoder.encode(commands, number, 1, time.time())
        if encoder.is_too_long(frames):  # eight digits still hold any command's number
            rounded = np.array([[float(f"{value:.8g}") for value in row] for row in commands])
            frames = encoder.encode(rounded, number, 1, time.time())
            self._too_long |= encoder.is_too_long(frames)
        return frames

    def _leave_safe(self) -> None:
        """Once the pump has ended, do what it could not."""
        with self._ending:
            status = self._pump.wait()
            owed, self._owed = self._owed, None
            if owed is None or status == UNSAFE_STATUS:
                return
            try:
                if status:
                    self._send_without_pump(*owed)
            except OSError:
                return
            self._at_safe_values = True
