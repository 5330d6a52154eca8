"""aiomqtt's client with a short path for messages, and the event loop that it needs."""

import asyncio
import contextlib
import logging
import socket
import uuid
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import aiomqtt

from estimator_node.mqtt import small_packets
from estimator_node.mqtt.address import BrokerAddress

OnMessage = Callable[[str, bytes], None]
_Result = TypeVar("_Result")

_KEEPALIVE_S = 4  # a silently cut connection shows after twice this
_MAX_UNSENT_ALARMS = 256
_MAX_UNSENT_BYTES = 2**27  # the parts of the largest frame must all fit
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)


class _LastError(logging.Logger):
    """paho tells of a socket's error, such as a TLS alert, only in its log."""

    text = ""

    def handle(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage().removeprefix("failed to receive on socket: ")


def run_on_selector_loop(work: Coroutine[Any, Any, _Result]) -> _Result:
    """`asyncio.run`, but not on Windows' default loop, which cannot watch paho's socket."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


class DirectClient(aiomqtt.Client):
    """Hands each message to a callback, and writes without waiting for the loop's next turn.

    aiomqtt's own queue and `publish` spend several tasks and system calls on a message, which
    would take most of a 1 ms control period. Use `send` in their place. The hooks used here are
    those of aiomqtt 2 and paho 2. Without TLS, small messages also go past paho.
    """

    def __init__(
        self,
        address: BrokerAddress,
        on_message: OnMessage,
        timeout_s: float,
        will: aiomqtt.Will | None = None,
        *,
        takes_retained: bool = False,
    ) -> None:
        self._last_error = _LastError("paho", logging.ERROR)
        super().__init__(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls,
            identifier=f"mmchil{uuid.uuid4().hex[:17]}",
            keepalive=_KEEPALIVE_S,
            timeout=timeout_s,
            will=will,
            logger=self._last_error,
            max_queued_outgoing_messages=_MAX_UNSENT_ALARMS,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._client.connect_timeout = timeout_s
        self._client.on_publish = None  # only `publish` needs it, and it is slow to call
        self._read_packet = self._client.loop_read
        self._client.loop_read = self._read_and_deliver  # type: ignore[method-assign]
        self._deliver, self._takes_retained = on_message, takes_retained
        self._arrived: list[tuple[str, bytes]] = []
        self._owes_ack = False
        self._writing = False
        self._unsent_bytes = 0

    def send(self, topic: str, payload: bytes, qos: int = 0, *, retain: bool = False) -> bool:
        """Never waits. Returns false if the message was dropped."""
        paho = self._client
        behind = paho.want_write()
        self._unsent_bytes = self._unsent_bytes + len(payload) if behind else 0
        if self._unsent_bytes > _MAX_UNSENT_BYTES:
            return False
        self._owes_ack = False
        if not (behind or qos or retain) and self._send_small(topic, payload):
            return True
        self._writing = not behind
        try:
            if paho.publish(topic, payload, qos, retain).rc or (
                self._writing and paho.loop_write()
            ):
                return False
        finally:
            self._writing = False
        if not behind and paho.want_write() and (sock := paho.socket()):
            self._write_when_possible(sock)
        return True

    def _send_small(self, topic: str, payload: bytes) -> bool:
        sock = self._client.socket()
        if type(sock) is not socket.socket or len(topic) + len(payload) > small_packets.MAX_BYTES:
            return False
        packet = small_packets.head(topic, len(payload)) + payload
        try:
            written = sock.send(packet)
        except OSError:  # paho meets it again, and knows what to do
            return False
        if written < len(packet):
            self._client._packet_queue(0, packet[written:], 0, 0)
        return True

    def _read_small(self) -> bool:
        sock = self._client.socket()
        if type(sock) is not socket.socket or self._client._in_packet["command"]:
            return False
        try:
            found = small_packets.first_in(sock.recv(small_packets.MAX_BYTES, socket.MSG_PEEK))
            if found is None:
                return False
            sock.recv(found[2])
        except OSError as error:
            self._last_error.text = str(error)  # a socket reports its error only once
            return False
        self._arrived.append(found[:2])
        return True

    async def lost(self) -> None:
        """Wait until the connection breaks."""
        await asyncio.wait([self._disconnected])

    def abort(self) -> None:
        """Free the socket, which aiomqtt leaves open after a failed attempt."""
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # or asyncio logs it as never retrieved

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:  # noqa: ANN401
        if not self._connected.done():  # aiomqtt would wait out its timeout, and lose the cause
            cause = self._last_error.text or "it closed the connection without an answer"
            self._connected.set_exception(aiomqtt.MqttError(cause))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **keywords)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:  # noqa: ANN401
        if not self._writing:
            self._loop.call_soon_threadsafe(self._write_when_possible, sock)

    def _write_when_possible(self, sock: Any) -> None:  # noqa: ANN401
        # aiomqtt's own version fails if the socket has closed since it was scheduled.
        still_open = self._client.socket() is sock
        if still_open and self._client.want_write():
            self._loop.add_writer(sock.fileno(), self._client.loop_write)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:  # noqa: ANN401
        if not self._writing:
            super()._on_socket_unregister_write(client, userdata, sock)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:  # noqa: ANN401
        if self._takes_retained or not message.retain:  # a retained frame is a leftover
            self._arrived.append((message.topic, message.payload))

    def _read_and_deliver(self, max_packets: int = 1) -> Any:  # noqa: ANN401
        """Messages are handed on after paho's callback, which holds a lock that sending needs."""
        status = 0 if self._read_small() else self._read_packet(max_packets)
        while self._arrived:
            message, self._owes_ack = self._arrived.pop(0), True
            try:
                self._deliver(*message)
            except Exception as error:  # aiomqtt would take it for a broken connection
                self._loop.call_exception_handler({"message": "on a message", "exception": error})
        if self._owes_ack and _QUICK_ACK:
            self._loop.call_soon(self._acknowledge, _QUICK_ACK)
        return status

    def _acknowledge(self, option: int) -> None:
        """A broker with Nagle's algorithm on holds its next message for our delayed ACK."""
        if self._owes_ack and isinstance(sock := self._client.socket(), socket.socket):
            self._owes_ack = False
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, option, 1)
