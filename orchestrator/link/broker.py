"""The embedded MQTT broker."""

import asyncio
import logging
import warnings
from collections.abc import Callable
from typing import Any

from estimator_node.mqtt.small_packets import PUBLISH_AT_QOS_0
from plant_models.errors import RunError

LOOPBACK = "127.0.0.1"
TYPE_AND_QOS = 0xF6
"""The bits of an MQTT packet's first byte that tell its type and QoS."""

_LISTENER = "default"
_MAX_QUEUED_BYTES = 2**23
_CLOSING_S = 1.0


class _Unprinted(bytes):
    """amqtt formats every payload for its debug log, which would take most of its time."""

    def __repr__(self) -> str:
        return f"<{len(self)} bytes>"


class _ClientWriter:
    """Writes to one client, in place of amqtt's adapter, which queues without limit.

    A client that has fallen behind loses messages at QoS 0, as it would on Mosquitto. If it has
    asked for more than that, it loses its connection.
    """

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer

    def write(self, packet: bytes) -> None:
        transport = self._writer.transport
        if transport.is_closing():
            return
        if transport.get_write_buffer_size() <= _MAX_QUEUED_BYTES or len(packet) <= 4:
            transport.write(packet)  # the shortest packets are acknowledgements
        elif packet[0] & TYPE_AND_QOS != PUBLISH_AT_QOS_0:
            transport.abort()

    async def drain(self) -> None:
        """It never waits, since amqtt would keep every message that came meanwhile."""

    def get_peer_info(self) -> tuple[str, int] | None:
        peer = self._writer.get_extra_info("peername")
        return (peer[0], peer[1]) if peer else None

    def get_ssl_info(self) -> None:
        return None

    async def close(self) -> None:
        if self._writer.transport.get_write_buffer_size():
            self._writer.transport.abort()
        self._writer.close()


def _send_retained_to_subscribers_alone(broker: Any) -> None:  # noqa: ANN401
    """amqtt sends a new client the retained messages of every other client's subscriptions."""
    send = broker._publish_retained_messages_for_subscription

    async def checked(subscription: tuple[str, int], session: Any) -> None:  # noqa: ANN401
        subscribers = broker._subscriptions.get(subscription[0], ())
        if any(each.client_id == session.client_id for each, _ in subscribers):
            await send(subscription, session)

    broker._publish_retained_messages_for_subscription = checked


async def serve_broker(host: str, port: int, on_listening: Callable[[str], object]) -> None:
    """Serve anyone who can reach `host`, until cancelled. Port 0 picks a free one."""
    from amqtt.adapters import StreamReaderAdapter
    from amqtt.broker import Broker

    for name in ("amqtt", "transitions"):  # they log every client that leaves as an error
        logging.getLogger(name).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="amqtt")
    broker = Broker(
        {
            # We own the socket, so that we can tell which port it got.
            "listeners": {_LISTENER: {"type": "external", "bind": f"{LOOPBACK}:0"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    broadcast = broker._broadcast_message
    broker._broadcast_message = lambda session, topic, data, *qos: broadcast(
        session, topic, _Unprinted(data or b""), *qos
    )
    _send_retained_to_subscribers_alone(broker)
    await broker.start()
    clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        session = broker.external_connected(
            StreamReaderAdapter(reader), _ClientWriter(writer), _LISTENER
        )
        task = asyncio.create_task(session)
        clients[task] = writer
        task.add_done_callback(lambda done: clients.pop(done).close())

    try:
        server = await asyncio.start_server(connected, host, port, limit=2**20)
    except OSError as error:
        raise RunError(f"the broker cannot listen on {host}:{port}: {error.strerror}") from error
    try:
        shown = f"[{host}]" if ":" in host else host
        on_listening(f"mqtt://{shown}:{server.sockets[0].getsockname()[1]}")
        await asyncio.Future()
    finally:
        server.close()
        # amqtt's sessions end when their sockets do, but outlast a cancellation of their tasks.
        for writer in clients.values():
            writer.transport.abort()
        if clients:
            await asyncio.wait(clients, timeout=_CLOSING_S)
