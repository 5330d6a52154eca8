"""The link to a rig over UDP or TCP."""

import contextlib
import socket

from orchestrator.plants.base import PlantReport
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.receive.sender_filter import SenderFilter
from orchestrator.plants.rig.transport.pumped_link import PumpedLink
from orchestrator.plants.rig.transport.pumps.base import Event
from orchestrator.plants.rig.transport.pumps.process import PumpProcess
from orchestrator.plants.rig.transport.pumps.sockets import Address, send_last_frame
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from plant_models.errors import InputError

_CANNOT_LISTEN = (
    "{}: cannot listen there: {}. The URL must name an address of this machine, and a free port"
)


class UdpLink(PumpedLink):
    """Datagrams wait up to `gather_s`, so that many are decoded at once."""

    _never_heard = "nothing arrived; check that the rig runs and sends here, and the firewall"

    def __init__(
        self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None, gather_s: float
    ) -> None:
        super().__init__(url, layout, commands)
        self._senders = SenderFilter(self._decoder, url.rig_address())
        self._family, host = url.resolve()
        self._own = (host, url.port)
        arguments = ("udp", int(self._family), self._own, None, gather_s, None)
        if refusal := self._open(PumpProcess("sockets"), *arguments):
            raise InputError(_CANNOT_LISTEN.format(url.label, refusal))

    def can_send(self) -> bool:
        return self._senders.rig is not None

    def report(self) -> PlantReport:
        report = super().report()
        report.counters.update(self._senders.counters)
        report.warnings.extend(filter(None, [self._others()]))
        if self._senders.counters["port_changes"] and (rig := self._senders.rig):
            report.warnings.append(
                f"the rig fell silent, and port {rig[1]} of its host took its place"
            )
        return report

    def _others(self) -> str | None:
        count, last = self._senders.counters["foreign_frames"], self._senders.last_stranger
        if not (count and last):
            return None
        return (
            f"{count} frames were ignored, since they came from another address than the rig's "
            f"(the last: {last[0]} port {last[1]})"
        )

    def _samples_in(self, events: list[Event], now_s: float) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for kind, at_s, sender, datagrams in events:
            if kind == "data":
                arrivals += self._senders.admit(sender[:2], datagrams, at_s)
        return arrivals + self._senders.advance(now_s)

    def _destination(self, safe: Table) -> Address:
        assert self._senders.rig is not None
        host, port = self._senders.rig
        return host, self._url.settings.command_port or port

    def _send_without_pump(self, frame: bytes, destination: Address) -> None:
        with socket.socket(self._family, socket.SOCK_DGRAM) as link:
            with contextlib.suppress(OSError):
                link.bind(self._own)  # a rig may hear only the port that it sends to
            send_last_frame(link, frame, destination)


class TcpLink(PumpedLink):
    """It holds a copy of the pump's connection, which thus outlives the pump. Windows has none."""

    _never_heard = "it accepted the connection, but sent no whole frame"

    def __init__(
        self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None, gather_s: float
    ) -> None:
        super().__init__(url, layout, commands)
        self._down = "it has not connected" if url.we_listen else "cannot connect"
        rig, (family, host) = url.rig_address(), url.resolve()
        self._connection: socket.socket | None = None
        self._copies: tuple[socket.socket, ...] = ()
        if commands and hasattr(socket, "send_fds"):
            self._copies = socket.socketpair(type=socket.SOCK_DGRAM)
            self._copies[0].setblocking(False)
        fds = [each.fileno() for each in self._copies[1:]]
        role = "server" if url.we_listen else "client"
        arguments = (role, int(family), (host, url.port), rig and rig[0], gather_s)
        if refusal := self._open(PumpProcess("sockets", fds), *arguments, fds[0] if fds else None):
            raise InputError(_CANNOT_LISTEN.format(url.label, refusal))

    def _others(self) -> str | None:
        count = self._counters["foreign_connections"]
        return f"{count} connections were refused, since they were not the rig's" if count else None

    def close(self) -> None:
        super().close()
        for each in filter(None, (self._connection, *self._copies)):
            each.close()

    def _samples_in(self, events: list[Event], now_s: float) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for kind, at_s, _, payload in events:
            if kind == "data":
                arrivals += self._decoder.stream(b"".join(payload), at_s)
            elif kind == "refused":
                self._counters["foreign_connections"] += 1
            elif kind in ("up", "down"):
                self._decoder.end_stream()
                self._take_newest_copy()
                heard = self._decoder.variant is not None
                self._counters["reconnections"] += kind == "up" and heard
                if kind == "up" or self._down is None or not heard:
                    self._down = payload
        return arrivals

    def _send_without_pump(self, frame: bytes, destination: None) -> None:
        self._take_newest_copy()
        send_last_frame(self._connection, frame, None)

    def _take_newest_copy(self) -> None:
        with contextlib.suppress(OSError):  # there is none left
            while self._copies:
                for fd in socket.recv_fds(self._copies[0], 1, 1)[1]:
                    if self._connection is not None:
                        self._connection.close()
                    self._connection = socket.socket(fileno=fd)
                    self._connection.set_inheritable(False)
