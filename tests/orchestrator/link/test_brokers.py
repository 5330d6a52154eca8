"""Brokers as labs have them: with limits, with habits, and with frozen subscribers."""

import asyncio
import contextlib
import os
import socket

import aiomqtt
import psutil
import pytest

from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.connection import Connection
from orchestrator import RunError
from orchestrator.testing import FaultyProxy, assert_same_estimates
from tests.nodes import SHORT, outsider, serving, simulation
from tests.processes import Mosquitto, started, until

pytestmark = pytest.mark.slow

LIMIT = 16_384


async def test_no_message_passes_the_limit_and_a_split_checkpoint_resumes(tmp_path, in_process):
    fault = {"time_s": 0.3, "arm": "lower", "module": 3, "leakage_ohm": 50.0}
    common = {"duration_s": 1.3, "events": [fault]}
    limited = common | {"link.max_message_bytes": 4096, "link.dead_timeout_s": 120}
    async with (
        Mosquitto(tmp_path, further="max_packet_size 4096") as broker,
        serving(broker.url) as node,
        simulation(broker.url, tmp_path / "run", limited) as running,
    ):
        await running.step(11_000)
        node.runs.clear()  # as after a restart
        result = await running.run()
        assert node._connection.reconnects == 0
    assert (result.summary["link"]["resumed"], result.summary["link"]["reconnects"]) == (1, 0)
    assert_same_estimates(result, in_process("realistic", common))


@pytest.mark.parametrize(
    ("setting", "block_samples", "what"),
    [
        ("max_packet_size", 100, "its reply"),
        ("max_packet_size", 1000, "our request"),
        ("message_size_limit", 100, "its reply"),  # in silence
    ],
)
async def test_a_brokers_limit_is_named_with_the_size(tmp_path, setting, block_samples, what):
    overrides = {"link.block_samples": block_samples, "link.slow_timeout_s": 100}
    async with (
        Mosquitto(tmp_path, further=f"{setting} {LIMIT}") as broker,
        serving(broker.url),
        simulation(broker.url, tmp_path / "run", overrides) as running,
    ):
        with pytest.raises(RunError, match=rf"{what}, a message of \d+ bytes.*max_message_bytes"):
            await running.run()


async def test_heavy_loss_of_parts_is_not_taken_for_a_limit(lab, tmp_path, in_process):
    limited = SHORT | {"link.max_message_bytes": LIMIT, "link.dead_timeout_s": 120}
    async with (
        FaultyProxy(lab["broker"], drop=0.4, repeat=0.2, reorder=0.2) as proxy,
        simulation(proxy.url, tmp_path / "run", limited, lab["node"]) as running,
    ):
        assert_same_estimates(await running.run(), in_process("realistic", SHORT))


@contextlib.asynccontextmanager
async def before(url, relay):
    """A server on loopback that hands each client to `relay`, with the broker's address."""
    address = parse_broker(url)

    async def accept(reader, writer):
        with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
            await relay(reader, writer, address)

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def pipe(reader, writer, change=lambda data: data):
    with contextlib.closing(writer):
        while data := await reader.read(2**20):
            writer.write(change(data))


async def test_server_unavailable_is_waited_out(lab):
    refusals, writers = [0], []

    async def relay(reader, writer, address):
        if refusals[0]:
            refusals[0] -= 1
            await reader.read(1000)
            writer.write(bytes([0x20, 2, 0, 3]))  # CONNACK, with return code 3
            return
        writers.append(writer)
        upstream = await asyncio.open_connection(address.host, address.port)
        await asyncio.gather(pipe(reader, upstream[1]), pipe(upstream[0], writer))

    async with before(lab["broker"], relay) as url:
        connection = Connection(parse_broker(url), ["a"], print, timeout_s=100)
        refusals[0] = 1
        async with connection.kept_up():
            refusals[0] = 6
            writers[0].transport.abort()
            await until(lambda: connection.reconnects or connection.failure)
            assert (connection.failure, refusals) == (None, [0])


@pytest.mark.parametrize(
    ("habit", "spelt"), [(None, "lab.7"), ("slash", "lab~7"), ("refusal", "lab~7")]
)
async def test_a_name_with_a_dot_works_on_every_broker(lab, tmp_path, habit, spelt):
    """RabbitMQ delivers a dot as a slash, and NATS 2.9 refuses a subscription that has one."""

    async def relay(reader, writer, address):
        def up(data):
            if habit == "refusal" and b"/lab.7/" in data:
                assert data[0] == 0x82, "NATS would close the connection"
                writer.write(bytes([0x90, 3, *data[2:4], 0x80]))
                return b""
            return data

        def down(data):
            return data.replace(b"/lab.7/", b"/lab/7/") if habit == "slash" else data

        upstream = await asyncio.open_connection(address.host, address.port)
        await asyncio.gather(pipe(reader, upstream[1], up), pipe(upstream[0], writer, down))

    async with (
        before(lab["broker"], relay) as url,
        serving(url, name="lab.7"),
        outsider(lab["broker"]) as viewer,
    ):
        await viewer.subscribe(f"mmc-hil/v1/summary/{spelt}/+")
        async with simulation(url, tmp_path / "run", {"duration_s": 0.01}, "lab.7") as running:
            assert (await running.run()).estimated_samples == 100
        assert b'"node": "lab.7"' in (await anext(viewer.messages)).payload


@pytest.mark.parametrize("qos", [0, 1])
async def test_the_embedded_broker_keeps_little_for_a_frozen_subscriber(qos):
    with started("broker", "--port", 0) as process, socket.socket() as frozen:
        address = parse_broker(process.stdout.readline().split()[-1])
        frozen.connect((address.host, address.port))
        frozen.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01f")
        frozen.recv(4)
        frozen.sendall(b"\x82\x06\x00\x01\x00\x01#" + bytes([qos]))
        frozen.recv(5)
        broker = psutil.Process(process.pid)
        async with aiomqtt.Client(address.host, address.port, timeout=100) as client:
            await client.subscribe("done")
            before_bytes, payload = broker.memory_info().rss, os.urandom(100_000).hex()
            for _ in range(500):  # 100 MB
                await client.publish("t", payload, qos=1)
            await client.publish("done", b"")
            await anext(client.messages)  # others are still served
        assert broker.memory_info().rss - before_bytes < 60e6
