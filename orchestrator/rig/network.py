"""The link to a rig over UDP or TCP."""

import contextlib
import subprocess
import sys
import time
from collections import Counter

import numpy as np

from orchestrator.plants.base import PlantReport
from orchestrator.plants.channels import Table
from orchestrator.rig import pump
from orchestrator.rig.command_frame import CommandFrame
from orchestrator.rig.formats import MalformedError
from orchestrator.rig.layout import FrameLayout
from orchestrator.rig.link import Link
from orchestrator.rig.reception import Decoder, Doorkeeper
from orchestrator.rig.sequencing import Arrival
from orchestrator.rig.url import RigUrl
from plant_models.errors import InputError, RunError

_CLOSE_TIMEOUT_S = 5.0


class NetworkLink(Link):
    """Datagrams wait up to `gather_s`, so that many are decoded at once."""

    def __init__(
        self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None, gather_s: float
    ) -> None:
        self._url = url
        self._decoder = Decoder(layout, layout.formats())
        self._command_formats = commands.formats() if commands else []
        configured = url.rig_address()
        self._door = Doorkeeper(self._decoder, configured)
        self._own: Counter[str] = Counter()
        role = "udp" if url.scheme == "udp" else "server" if url.we_listen else "client"
        self._down = {"server": "it has not connected", "client": "cannot connect"}.get(role)
        self._unsent = ""
        self._sent = 0
        family, host = url.resolve()
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", pump.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=2**20,
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._down_pipe, self._up_pipe = self._process.stdin, self._process.stdout
        try:
            setup = (role, int(family), (host, url.port), configured and configured[0], gather_s)
            pump.write_message(self._down_pipe, setup)
            refusal = pump.read_message(self._up_pipe)
        except (EOFError, OSError):
            self.close()
            raise RunError(f"{url.label}: the process that receives frames did not start") from None
        if refusal is not None:
            self.close()
            raise InputError(
                f"{url.label}: cannot listen there: {refusal}. The URL must name an address of "
                "this machine, and a free port"
            )

    def receive(self) -> tuple[list[Arrival], float]:
        try:
            now_s, events = pump.read_message(self._up_pipe)
        except (EOFError, OSError, ValueError):
            raise RunError(f"{self._url.label}: the process that receives frames ended") from None
        arrivals: list[Arrival] = []
        for kind, at_s, sender, payload in events:
            if kind == "data" and sender is not None:
                arrivals += self._door.admit(sender[:2], payload, at_s)
            elif kind == "data":
                arrivals += self._from_stream(b"".join(payload), at_s)
            elif kind == "refused":
                self._own["foreign_connections"] += 1
            elif kind == "unsent":
                self._own["commands_unsent"] += 1
                self._unsent = payload
            else:
                self._decoder.end_stream()
                self._own["reconnections"] += kind == "up" and self._decoder.variant is not None
                if kind == "up" or self._down is None or self._decoder.variant is None:
                    self._down = payload
        return arrivals + self._door.advance(now_s), now_s

    def can_send(self) -> bool:
        if self._url.scheme == "udp":
            return self._door.rig is not None
        return self._down is None and self._decoder.variant is not None

    def send(self, values: Table, safe: Table) -> None:
        encode, address = self._command_formats[self._decoder.variant or 0].encode, None
        if rig := self._door.rig:
            address = (rig[0], self._url.settings.command_port or rig[1])
        frames = encode(np.stack([values, safe]), self._sent, 1, time.time())
        self._sent += 1
        with contextlib.suppress(OSError, ValueError):  # `receive` reports a dead pump
            pump.write_message(self._down_pipe, (*frames, address))

    def explain_silence(self) -> str:
        causes = [self._down] if self._down else []
        if malformed := self._decoder.counters["malformed_frames"]:
            causes.append(
                f"{malformed} frames did not fit format={self._url.settings.format} and the "
                f"scenario's frame (the last: {self._decoder.last_fault})"
            )
        if self._door.counters["foreign_frames"] and (stranger := self._door.last_stranger):
            causes.append(
                f"{self._door.counters['foreign_frames']} frames were ignored, since they came "
                f"from another address than the rig's (the last: {stranger[0]} port {stranger[1]})"
            )
        if refused := self._own["foreign_connections"]:
            causes.append(f"{refused} connections were refused, since they were not the rig's")
        if causes or self._decoder.variant is not None:
            return "; ".join(causes) or "it stopped sending, or the network is down"
        if self._url.scheme == "tcp":
            return "it accepted the connection, but sent no whole frame"
        return "nothing arrived; check that the rig runs and sends here, and the firewall"

    def report(self) -> PlantReport:
        counters = {"malformed_frames": 0, "foreign_frames": 0, **self._own}
        counters |= {**self._decoder.counters, **self._door.counters}
        warnings = []
        if count := counters["malformed_frames"]:
            warnings.append(f"{count} frames were malformed; the last: {self._decoder.last_fault}")
        if (count := counters["foreign_frames"]) and (stranger := self._door.last_stranger):
            warnings.append(f"{count} frames of others were ignored; the last from {stranger[0]}")
        if counters.get("port_changes") and (rig := self._door.rig):
            warnings.append(f"the rig fell silent, and port {rig[1]} of its host took its place")
        if count := counters.get("commands_unsent", 0):
            warnings.append(f"{count} commands could not be sent: {self._unsent}")
        return PlantReport(dict(counters), warnings)

    def close(self) -> None:
        with contextlib.suppress(OSError, ValueError), self._down_pipe:
            pump.write_message(self._down_pipe, None)  # a forked child may hold the pipe open
        try:
            self._process.wait(_CLOSE_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._up_pipe.close()

    def _from_stream(self, data: bytes, at_s: float) -> list[Arrival]:
        try:
            return self._decoder.stream(data, at_s)
        except MalformedError as error:
            raise RunError(
                f"{self._url.label}: the stream does not fit format={self._url.settings.format} "
                f"and the scenario's frame: {error}"
            ) from None
