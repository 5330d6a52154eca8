"""The short path for small packets, among large ones and on a socket that is full."""

import asyncio
import random

import psutil
import pytest

from estimator_node.mqtt import small_packets
from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.connection import Connection
from tests.processes import Mosquitto, until


@pytest.mark.parametrize("size", [0, 1, 122, 123, 124, 125, 8000])
def test_a_packet_is_read_only_when_it_is_all_there(size):
    packet = small_packets.head("é/", size) + bytes(size)
    assert small_packets.first_in(packet + b"\x30next") == ("é/", bytes(size), len(packet))
    assert small_packets.first_in(packet[:-1]) is None
    assert small_packets.first_in(b"\x31" + packet[1:]) is None  # retained


async def test_messages_of_every_size_arrive_whole_and_in_order(tmp_path):
    chance, heard = random.Random(0), []
    sent = [chance.randbytes(7000) for _ in range(2000)]  # more than the kernel buffers
    sent += [chance.randbytes(size) for size in (0, 124, 125, 8100, 8200, 16_400, 70_000, 3) * 5]
    async with Mosquitto(tmp_path, further="max_queued_messages 10000") as broker:
        connection = Connection(parse_broker(broker.url), ["t"], lambda _, p: heard.append(p))
        async with connection.kept_up():
            process = psutil.Process(broker._process.pid)
            await asyncio.sleep(0)
            process.suspend()
            for payload in sent:
                connection.send("t", payload)
            process.resume()
            await until(lambda: len(heard) == len(sent) or connection.reconnects)
    assert heard == sent
