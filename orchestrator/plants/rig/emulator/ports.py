"""The rig's end of a UDP, TCP or MQTT link."""

import contextlib
import ipaddress
import select
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence

from orchestrator.plants.rig.emulator.command_stream import CommandStream
from orchestrator.plants.rig.transport.mqtt_client import MqttClient
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.base import WireFormat
from plant_models.errors import InputError, RunError

MAX_DATAGRAM_BYTES = 65_507
_MAX_UNSENT_BYTES = 2**24
_MAX_READS = 256  # in one step, so that a flood cannot stop the clock
_PARTING_S = 5.0
_RETRY_S = 0.1


class Port(ABC):
    """Frames out and commands in, without ever holding up the emulator's clock."""

    _send_one: Callable[[bytes], object]

    def __init__(self, url: RigUrl) -> None:
        self._url = url
        self.unsent_frames = 0

    def start(self, frame: bytes) -> bool:
        """Wait for the other side, send it the first frame, and say whether it came in time."""
        self.send([frame])
        return True

    def send(self, frames: Sequence[bytes]) -> None:
        """Never waits. With nobody to take them, frames are dropped."""
        for frame in frames:
            try:
                self._send_one(frame)
            except OSError:
                self.unsent_frames += 1

    @abstractmethod
    def receive(self, wait_s: float = 0.0) -> list[bytes]:
        """The messages that have come, each of which should be a command."""

    def finish(self) -> None:  # noqa: B027
        """Let the last frames reach the other side."""

    @abstractmethod
    def close(self) -> None: ...


def _destination(url: RigUrl) -> tuple[socket.AddressFamily, str]:
    """A run that listens on every address is reached on loopback."""
    family, host = url.resolve()
    return family, {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


class UdpPort(Port):
    """Sends to the run's address, and hears commands only from there."""

    def __init__(self, url: RigUrl) -> None:
        super().__init__(url)
        family, address = _destination(url)
        self._local = ipaddress.ip_address(address).is_loopback
        self._socket = self._inbox = socket.socket(family, socket.SOCK_DGRAM)
        own_host, own_port = url.rig_address() or (None, None)
        try:
            if own_host is not None:
                self._socket.bind((own_host, own_port or 0))
            self._socket.connect((address, url.port))
            if url.settings.command_port not in (None, own_port):
                self._inbox = socket.socket(family, socket.SOCK_DGRAM)
                self._inbox.bind((self._socket.getsockname()[0], url.settings.command_port))
                self._inbox.connect((address, url.port))  # so that others are not heard
        except OSError as error:
            self.close()
            raise InputError(
                f"{url.label}: cannot send there: {error.strerror}. The emulator itself takes "
                "rig.address and rig.command_port, where they are set"
            ) from error
        self._socket.setblocking(False)
        self._inbox.setblocking(False)
        self._send_one = self._socket.send

    def start(self, frame: bytes) -> bool:
        if len(frame) > MAX_DATAGRAM_BYTES:
            raise InputError(
                f"{self._url.label}: a frame of {len(frame)} bytes is past a datagram's limit of "
                f"{MAX_DATAGRAM_BYTES}"
            )
        # A closed port answers with a refusal; another host sends only one of those a second.
        answer_s, retry_s = (0.001, 0.02) if self._local else (0.05, 1.1)
        deadline_s = time.perf_counter() + self._url.settings.connect_timeout_s
        while True:
            try:
                self._socket.send(frame)
                if select.select([self._socket], [], [], answer_s)[0]:
                    self._socket.recv(65_536, socket.MSG_PEEK)
            except BlockingIOError:
                return True
            except OSError:
                if time.perf_counter() > deadline_s:
                    self.unsent_frames += 1
                    return False
                time.sleep(retry_s)
            else:
                return True

    def receive(self, wait_s: float = 0.0) -> list[bytes]:
        datagrams: list[bytes] = []
        if wait_s > 0:
            select.select([self._inbox], [], [], wait_s)
        with contextlib.suppress(OSError):
            while len(datagrams) < _MAX_READS:
                datagrams.append(self._inbox.recv(65_536))
        return datagrams

    def close(self) -> None:
        self._socket.close()
        self._inbox.close()


class TcpPort(Port):
    """Has one connection at a time, and the clock goes on between them."""

    def __init__(self, url: RigUrl, commands: WireFormat) -> None:
        super().__init__(url)
        self._stream = CommandStream(commands)
        self._server: socket.socket | None = None
        self._run = (_destination(url)[1], url.port)
        self._own = (own[0], own[1] or 0) if (own := url.rig_address()) else None
        self._retry_at_s = 0.0
        if not url.we_listen:
            family, host = url.resolve()
            try:
                self._server = socket.create_server((host, url.port), family=family)
            except OSError as error:
                raise InputError(f"{url.label}: cannot listen there: {error.strerror}") from error
            self._server.setblocking(False)
        self._client: socket.socket | None = None
        self._unsent = bytearray()

    def start(self, frame: bytes) -> bool:
        deadline_s = time.perf_counter() + self._url.settings.connect_timeout_s
        while self._connection() is None and time.perf_counter() < deadline_s:
            time.sleep(0.005)
        self.send([frame])
        return self._client is not None

    def send(self, frames: Sequence[bytes]) -> None:
        client = self._connection()
        if client is None or len(self._unsent) > _MAX_UNSENT_BYTES:
            self.unsent_frames += len(frames)
        else:
            self._unsent += b"".join(frames)
        if client is not None and self._unsent:
            try:
                del self._unsent[: client.send(self._unsent)]
            except BlockingIOError:
                pass
            except OSError:
                self._hang_up()

    def receive(self, wait_s: float = 0.0) -> list[bytes]:
        if self._client is None:
            time.sleep(wait_s)
            return []
        if wait_s > 0:
            select.select([self._client], [], [], wait_s)
        try:
            if data := self._client.recv(2**20):
                return self._stream.messages(data, time.perf_counter())
        except BlockingIOError:
            return self._stream.messages(b"", time.perf_counter())
        except OSError:
            pass
        self._hang_up()
        return self._stream.rest()

    def finish(self) -> None:
        if (client := self._client) is None:
            return
        deadline_s = time.perf_counter() + _PARTING_S
        with contextlib.suppress(OSError):
            client.settimeout(_PARTING_S)
            client.sendall(self._unsent)
            # Closing with commands unread resets the connection, and may discard samples.
            client.shutdown(socket.SHUT_WR)
            while client.recv(65_536) and time.perf_counter() < deadline_s:
                pass

    def close(self) -> None:
        self._hang_up()
        if self._server is not None:
            self._server.close()

    def _connection(self) -> socket.socket | None:
        if self._client is None and time.perf_counter() >= self._retry_at_s:
            with contextlib.suppress(OSError):
                if self._server is None:
                    self._retry_at_s = time.perf_counter() + _RETRY_S
                    self._client = socket.create_connection(self._run, _RETRY_S / 2, self._own)
                else:
                    self._client = self._server.accept()[0]
                self._client.setblocking(False)
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._client

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client, self._unsent = None, bytearray()


class MqttPort(Port):
    """A publisher cannot tell whether anyone listens, so it waits for nobody."""

    def __init__(self, url: RigUrl) -> None:
        super().__init__(url)
        self._unread: deque[bytes] = deque(maxlen=_MAX_READS)
        self._came = threading.Event()
        self._client = MqttClient(url.broker, url.command_topic, self._take)
        self._send_one = lambda frame: self._client.publish(url.path, frame)
        try:
            self._client.connect()
        except OSError as error:
            cause = error.strerror or error
            raise RunError(f"{url.label}: cannot publish there: {cause}") from error

    def receive(self, wait_s: float = 0.0) -> list[bytes]:
        self._came.wait(wait_s)
        self._came.clear()
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def close(self) -> None:
        self._client.close()

    def _take(self, message: bytes) -> None:
        self._unread.append(message)
        self._came.set()


def open_port(url: RigUrl, commands: WireFormat) -> Port:
    if url.scheme == "tcp":
        return TcpPort(url, commands)
    return MqttPort(url) if url.broker else UdpPort(url)
