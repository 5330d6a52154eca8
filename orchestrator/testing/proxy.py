"""A bad network between MQTT clients and their broker."""

import asyncio
import contextlib
import random
from collections import Counter
from typing import Self

from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.small_packets import PUBLISH_AT_QOS_0
from orchestrator.link.broker import LOOPBACK, TYPE_AND_QOS


class FaultyProxy:
    """Drops, repeats and reorders these shares of the messages, both ways. Connect to `url`.

    It reads MQTT's packets, so the broker must be a plain mqtt:// one.
    """

    def __init__(
        self, broker: str, *, drop: float = 0, repeat: float = 0, reorder: float = 0, seed: int = 0
    ) -> None:
        self._broker = parse_broker(broker)
        self._shares = {"dropped": drop, "repeated": repeat, "reordered": reorder}
        self._random = random.Random(seed)
        self._writers: set[asyncio.StreamWriter] = set()
        self._relays: set[asyncio.Task[None]] = set()
        self.url = ""
        self.counts: Counter[str] = Counter()
        """How many messages were `dropped`, `repeated` and `reordered`."""

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, LOOPBACK, 0)
        self.url = f"mqtt://{LOOPBACK}:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.cut()
        await asyncio.gather(*self._relays)

    def cut(self) -> None:
        """Break every connection. Clients may connect again."""
        for writer in self._writers:
            writer.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(writer)
        relay = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(relay)
        relay.add_done_callback(self._relays.discard)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            upstream = await asyncio.open_connection(self._broker.host, self._broker.port)
            await asyncio.gather(self._pump(reader, upstream[1]), self._pump(upstream[0], writer))
        self._writers.discard(writer)

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        held: list[bytes] = []
        with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
            while True:
                packets = [await _read_packet(reader)]
                if packets[0][0] & TYPE_AND_QOS == PUBLISH_AT_QOS_0:
                    if self._strikes("dropped"):
                        continue
                    packets *= 1 + self._strikes("repeated")
                    if self._strikes("reordered"):
                        held += packets
                        continue
                    packets, held = packets + held, []
                writer.write(b"".join(packets))
                await writer.drain()

    def _strikes(self, fault: str) -> bool:
        struck = self._random.random() < self._shares[fault]
        self.counts[fault] += struck
        return struck


async def _read_packet(reader: asyncio.StreamReader) -> bytes:
    head = await reader.readexactly(2)
    while head[-1] & 0x80:  # the length takes seven bits a byte, least first
        head += await reader.readexactly(1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head + await reader.readexactly(length)
