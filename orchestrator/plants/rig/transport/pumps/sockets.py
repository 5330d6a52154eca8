"""The pump of a UDP or TCP rig. It needs only the standard library, and so starts quickly."""

import contextlib
import select
import socket
import time

from orchestrator.plants.rig.transport.pumps.base import IDLE_S, RETRY_S, Event, Pump, serve

Address = tuple[str, int]

_DEAD_S = 1.0
_MAX_BATCH_BYTES = 2**18
_MAX_BATCH_DATAGRAMS = 1024
_LAST_REPEATS = 3  # a datagram may be lost


def send_last_frame(link: socket.socket | None, frame: bytes, address: Address | None) -> None:
    """As datagrams to `address`, or else as the end of a stream."""
    if link is None:
        raise OSError("the rig is not connected")
    if address is not None:
        for _ in range(_LAST_REPEATS):
            link.sendto(frame, address)
            time.sleep(IDLE_S)
        return
    select.select([], [link], [], _DEAD_S)
    link.sendall(frame)
    # Closing with samples unread resets the connection, and may discard the frame.
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_WR)
    time.sleep(RETRY_S)


def _hang_up(link: socket.socket) -> None:
    """Closing alone would not end the connection, since the run holds a copy."""
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)
    link.close()


class SocketPump(Pump):
    """`role` is udp, client or server. A server admits only the host `rig`, or else the first.

    The run gets a copy of each connection through the Unix socket `copies_fd`, so that it can
    send the safe values if this process is killed.
    """

    def __init__(
        self,
        role: str,
        family: int,
        address: Address,
        rig: str | None,
        gather_s: float,
        copies_fd: int | None,
    ) -> None:
        super().__init__()
        self._role, self._udp, self._family, self._address = role, role == "udp", family, address
        self._rig, self._gather_s = rig, gather_s
        self._copies = None if copies_fd is None else socket.socket(fileno=copies_fd)
        self._heard_s = self._connected_s = 0.0
        self._server: socket.socket | None = None
        self._socket: socket.socket | None = None

    def open(self) -> None:
        if self._role == "server":
            self._server = socket.create_server(self._address, family=self._family)
        elif self._udp:
            self._socket = socket.socket(self._family, socket.SOCK_DGRAM)
            for size in (2**24, 2**22, 2**20):  # Linux caps it in silence, while macOS refuses
                with contextlib.suppress(OSError):
                    self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
                    break
            self._socket.bind(self._address)
            self._socket.setblocking(False)

    def receive(self) -> None:
        drained_s = time.perf_counter()
        while True:
            if self._server is not None:
                self._accept(self._server)
            elif self._socket is None:
                self._connect()
            if (link := self._socket) is None:
                continue
            # What is already waiting gets the earliest time at which it can have come.
            at_s = max(drained_s, self._connected_s)
            if not select.select([link], [], [], 0)[0]:
                select.select([link], [], [], IDLE_S)
                at_s = time.perf_counter()
            started_s = time.perf_counter()
            events, size, drained = self._drain(link, at_s)
            drained_s = started_s if drained else at_s
            self.post(drained_s, events, size)
            if events:
                self._heard_s = started_s
            if events and drained:
                time.sleep(self._gather_s)

    def send(self, frame: bytes, destination: Address | None, expires_s: float) -> None:
        if (link := self._socket) is None or time.perf_counter() >= expires_s:
            return
        if destination is not None:
            link.sendto(frame, destination)
        elif link.send(frame) < len(frame):
            link.shutdown(socket.SHUT_RDWR)  # half a frame would shift all that follow
            raise OSError("the rig does not read its commands")

    def send_last(self, frame: bytes, destination: Address | None) -> None:
        deadline_s = time.perf_counter() + _DEAD_S
        while self._socket is None and time.perf_counter() < deadline_s:  # it may connect again
            time.sleep(IDLE_S)
        send_last_frame(self._socket, frame, destination)

    def _connect(self) -> None:
        link = socket.socket(self._family)
        link.settimeout(1.0)
        try:
            link.connect(self._address)
            if link.getsockname() == link.getpeername():  # loopback can connect a port to itself
                raise ConnectionRefusedError("Connection refused")
        except OSError as error:
            link.close()
            cause = f"cannot connect: {error.strerror or error}"
            self.post(time.perf_counter(), [("down", 0.0, None, cause)])
            time.sleep(RETRY_S)
        else:
            self._adopt(link)

    def _accept(self, server: socket.socket) -> None:
        old = self._socket
        if not select.select([server], [], [], 0 if old else IDLE_S)[0]:
            if old is None:
                self.post(time.perf_counter(), [])
            return
        with contextlib.suppress(OSError):
            link, sender = server.accept()
            self._rig = self._rig or sender[0]
            # A rig that lost its power never closed its old connection.
            if sender[0] == self._rig and not (
                old and time.perf_counter() - self._heard_s < _DEAD_S
            ):
                self._adopt(link)
                if old:
                    _hang_up(old)
            else:
                link.close()
                self.post(0.0, [("refused", 0.0, sender, None)])

    def _adopt(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setblocking(False)
        if self._copies is not None:
            with contextlib.suppress(OSError):  # the run has ended
                socket.send_fds(self._copies, [b"."], [link.fileno()])
        self._socket = link
        self._heard_s = self._connected_s = time.perf_counter()
        self.post(self._connected_s, [("up", 0.0, None, None)])

    def _drain(self, link: socket.socket, at_s: float) -> tuple[list[Event], int, bool]:
        events: list[Event] = []
        size = 0
        for _ in range(_MAX_BATCH_DATAGRAMS):
            try:
                data, sender = link.recvfrom(65_536)
            except BlockingIOError:
                return events, size, True
            except OSError:
                if self._udp:
                    continue  # Windows reports here that an earlier command found no listener
                data = b""
            if not self._udp and not data:
                self._socket = None
                _hang_up(link)
                return [*events, ("down", at_s, None, "the rig closed the connection")], size, True
            sender = sender if self._udp else None
            if not events or events[-1][2] != sender:
                events.append(("data", at_s, sender, []))
            events[-1][3].append(data)
            if (size := size + len(data)) > _MAX_BATCH_BYTES:
                break
        return events, size, False


if __name__ == "__main__":
    serve(SocketPump)
