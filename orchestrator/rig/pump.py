"""A process that does nothing but serve a rig's socket. It needs only the standard library.

A thread would not do: it needs the interpreter's lock for each datagram, so beside a busy thread
it gets 200 a second. And a process can still send the safe values when its parent is killed.

Up its stdout go (time, events), where an event is (kind, time, sender, payload). Down its stdin
come (command, safe command, address). It ends at `None`, or when its stdin does.
"""

import contextlib
import marshal
import os
import queue
import select
import signal
import socket
import sys
import threading
import time
from typing import IO, Any

Event = tuple[str, float, Any, Any]

_IDLE_S = 0.005
_RETRY_S = 0.1
_DEAD_S = 1.0
_MAX_BATCH_BYTES = 2**18
_MAX_BATCH_DATAGRAMS = 1024
_MAX_WAITING_BATCHES = 4096
_MAX_WAITING_BYTES = 2**26
_SAFE_REPEATS = 3  # a datagram may be lost


def write_message(pipe: IO[bytes], message: Any) -> None:  # noqa: ANN401
    data = marshal.dumps(message)
    pipe.write(len(data).to_bytes(4, "little") + data)
    pipe.flush()


def read_message(pipe: IO[bytes]) -> Any:  # noqa: ANN401
    """Raises `EOFError` at the end of the pipe."""
    return marshal.loads(pipe.read(int.from_bytes(pipe.read(4), "little")))


class Pump:
    """`role` is udp, client or server. A server admits only the host `rig`, or else the first."""

    def __init__(
        self, role: str, family: int, address: tuple[str, int], rig: str | None, gather_s: float
    ) -> None:
        self._role, self._udp, self._family, self._address = role, role == "udp", family, address
        self._rig, self._gather_s = rig, gather_s
        self._heard_s = self._connected_s = 0.0
        self._server: socket.socket | None = None
        self._socket: socket.socket | None = None
        self._batches: queue.Queue[tuple[float, list[Event], int]]
        self._batches = queue.Queue(_MAX_WAITING_BATCHES)
        self._bytes_in = self._bytes_out = 0

    def listen(self) -> None:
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
        drained_s = time.monotonic()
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
                select.select([link], [], [], _IDLE_S)
                at_s = time.monotonic()
            started_s = time.monotonic()
            events, size, drained = self._drain(link, at_s)
            drained_s = started_s if drained else at_s
            self._bytes_in += size
            self._batches.put((drained_s, events, size))
            if events:
                self._heard_s = started_s
            if events and drained:
                time.sleep(self._gather_s)
            while self._bytes_in - self._bytes_out > _MAX_WAITING_BYTES:
                time.sleep(_IDLE_S)

    def forward(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                now_s, events, size = self._batches.get()
                write_message(sys.stdout.buffer, (now_s, events))
                self._bytes_out += size

    def send_commands(self) -> None:
        safe = address = None
        with contextlib.suppress(EOFError, OSError, ValueError):
            while message := read_message(sys.stdin.buffer):
                command, safe, address = message
                self._send(command, address)
        if safe is not None:
            for _ in range(_SAFE_REPEATS if self._udp else 1):
                self._send(safe, address)
                time.sleep(_IDLE_S)
            if not self._udp and (link := self._socket):
                # Closing with samples unread resets the connection, and may discard the command.
                with contextlib.suppress(OSError):
                    link.shutdown(socket.SHUT_WR)
                time.sleep(_RETRY_S)

    def _send(self, data: bytes, address: Any) -> None:  # noqa: ANN401
        if (link := self._socket) is None:
            return
        try:
            if self._udp:
                link.sendto(data, address)
            elif link.send(data) < len(data):
                link.shutdown(socket.SHUT_RDWR)  # half a frame would shift all that follow
                raise OSError("the rig does not read its commands")
        except OSError as error:
            with contextlib.suppress(queue.Full):
                self._batches.put_nowait((0.0, [("unsent", 0.0, None, str(error))], 0))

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
            self._batches.put((time.monotonic(), [("down", 0.0, None, cause)], 0))
            time.sleep(_RETRY_S)
        else:
            self._adopt(link)

    def _accept(self, server: socket.socket) -> None:
        old = self._socket
        if not select.select([server], [], [], 0 if old else _IDLE_S)[0]:
            if old is None:
                self._batches.put((time.monotonic(), [], 0))
            return
        with contextlib.suppress(OSError):
            link, sender = server.accept()
            self._rig = self._rig or sender[0]
            # A rig that lost its power never closed its old connection.
            if sender[0] == self._rig and not (old and time.monotonic() - self._heard_s < _DEAD_S):
                self._adopt(link)
                if old:
                    old.close()
            else:
                link.close()
                self._batches.put((0.0, [("refused", 0.0, sender, None)], 0))

    def _adopt(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setblocking(False)
        self._socket = link
        self._heard_s = self._connected_s = time.monotonic()
        self._batches.put((self._connected_s, [("up", 0.0, None, None)], 0))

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
                link.close()
                return [*events, ("down", at_s, None, "the rig closed the connection")], size, True
            sender = sender if self._udp else None
            if not events or events[-1][2] != sender:
                events.append(("data", at_s, sender, []))
            events[-1][3].append(data)
            if (size := size + len(data)) > _MAX_BATCH_BYTES:
                break
        return events, size, False


def main() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):  # sent to a whole group, they are the parent's
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    try:
        pump = Pump(*read_message(sys.stdin.buffer))
        try:
            pump.listen()
        except OSError as error:
            write_message(sys.stdout.buffer, error.strerror or str(error))
            return
        write_message(sys.stdout.buffer, None)
        for work in (pump.receive, pump.forward):
            threading.Thread(target=work, daemon=True).start()
        pump.send_commands()
    finally:
        os._exit(0)  # the other threads may be blocked in a write


if __name__ == "__main__":
    main()
