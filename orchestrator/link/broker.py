"""The embedded MQTT broker."""

import asyncio
import functools
import logging
import warnings
from collections.abc import Callable

from plant_models.errors import RunError

LOOPBACK = "127.0.0.1"
_LISTENER = "default"


async def serve_broker(host: str, port: int, on_listening: Callable[[str], object]) -> None:
    """Serve anyone who can reach `host`, until cancelled. Port 0 picks a free one."""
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
    await broker.start()
    connected = functools.partial(broker.stream_connected, listener_name=_LISTENER)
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
