"""A rig that publishes to a real Mosquitto."""

import asyncio
import contextlib
import json
import os
import queue
import shutil
import signal
import struct
import subprocess
import sys

import numpy as np
import pytest
import pytest_asyncio
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from orchestrator import CoSimulation
from orchestrator.plants.rig.opening import open_rig
from orchestrator.plants.simulated.simulation import simulate
from plant_models.errors import InputError, RunError
from tests.needs import ROOT, need_program, needs_signals
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.command.test_safety import COMMANDING
from tests.orchestrator.plants.rig.rigs import (
    SAFE,
    assert_samples,
    listening,
    read_all,
    sample,
    scenario_of,
)
from tests.processes import Mosquitto, free_port


@pytest_asyncio.fixture
async def broker(tmp_path):
    async with Mosquitto(tmp_path) as running:
        yield running


class Publisher:
    """The rig: it publishes to lab/mmc, and hears all other topics."""

    def __init__(self, broker):
        self._heard, subscribed = queue.SimpleQueue(), queue.SimpleQueue()
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = lambda _client, _data, message: self._heard.put(message)
        client.on_subscribe = lambda *_: subscribed.put(True)
        client.connect("127.0.0.1", broker.port)
        client.subscribe("lab/+/+")
        client.loop_start()
        subscribed.get(timeout=30)

    def send(self, frame, retain=False):
        self.client.publish("lab/mmc", frame, qos=1, retain=retain).wait_for_publish(30)

    def command(self, timeout_s=30):
        return self._heard.get(timeout=timeout_s)

    def commands(self):
        """All of them, until a silence."""
        found = []
        with contextlib.suppress(queue.Empty):
            while True:
                found.append(self.command(0.3))
        return found

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


@pytest.fixture
def rig(broker):
    with contextlib.closing(Publisher(broker)) as publisher:
        yield publisher


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("villas-binary", rigs.villas, lambda data: struct.unpack(">16x19f", data)),
        ("json", rigs.villas_json, lambda data: json.loads(data)[0]["data"]),
        ("json", lambda k, _: json.dumps(rigs.named(k)), lambda data: [*json.loads(data).values()]),
    ],
)
async def test_samples_come_and_commands_go_under_the_same_guards(broker, rig, name, write, read):
    rig.send(write(900, sample(900)), retain=True)  # a leftover of an earlier experiment
    url = f"{broker.url}/lab/mmc?format={name}"
    async with open_rig(url, scenario_of(30), allow_commands=True) as plant:
        for k in (*range(10), 9, *range(11, 30)):
            rig.send(write(k, sample(k)))
        assert_samples(await read_all(plant), [*range(10), np.nan, *range(11, 30)])
        plant.set_inputs({"signed_offset_lower_8": 7.0})
        first = rig.command()
    assert (first.topic, read(first.payload)[1:]) == (
        "lab/mmc/commands",
        pytest.approx([*SAFE[1:-1], 0.1]),
    )
    assert all(isinstance(value, float) for value in read(first.payload))  # as VILLASnode demands
    while read(rig.command().payload) != pytest.approx(SAFE):
        pass
    assert all(read(each.payload) == pytest.approx(SAFE) for each in rig.commands())
    with contextlib.closing(Publisher(broker)) as restarted:
        assert restarted.commands() == []  # none was retained


async def test_nothing_is_published_without_the_opt_in(broker, rig):
    async with listening(
        f"{broker.url}/lab/mmc?format=raw", scenario_of(30, "closed-loop")
    ) as plant:
        rig.send(rigs.raw(0, sample(0)))
        await plant.read(1)
        with pytest.raises(InputError, match="--allow-commands"):
            plant.set_inputs({"index": 0.5})
        rigs.pump_of(os.getpid()).kill()
    assert rig.commands() == []


@needs_signals
@pytest.mark.slow
@pytest.mark.parametrize("victims", ["group", "pump", "both"])
def test_a_killed_run_leaves_the_rig_safe(broker, rig, victims):
    url = f"{broker.url}/lab/mmc?format=labview&command_topic=lab/plc/in"
    words = [sys.executable, "-c", COMMANDING, url]
    with subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, process_group=0) as job:
        try:
            job.stdout.readline()
            rig.send(rigs.labview(0, sample(0)))
            assert rig.command().topic == "lab/plc/in"
            pump = rigs.pump_of(job.pid)
            if victims == "both":
                job.send_signal(signal.SIGSTOP)  # so that neither can stand in for the other
            if victims != "group":
                pump.kill()
            if victims != "pump":
                os.killpg(job.pid, signal.SIGKILL)
            while rig.command().payload != rigs.labview(0, SAFE):
                pass
            assert {each.payload for each in rig.commands()} <= {rigs.labview(0, SAFE)}
        finally:
            job.kill()


@needs_signals
async def test_a_frozen_broker_holds_one_command_at_most(broker, rig):
    """That one left on its answer to a probe, which it gave just before it froze."""
    url = f"{broker.url}/lab/mmc?format=labview&commands=command,reference_*&stale_after_s=600"
    async with open_rig(url, scenario_of(10), allow_commands=True) as plant:
        rig.send(rigs.labview(0, sample(0)))
        await plant.read(1)
        plant.set_inputs({"reference_upper": 0.25, "reference_lower": 0.25})
        rig.command()
        with broker.frozen():
            for _ in range(5):
                plant.set_inputs({"reference_upper": 0.375, "reference_lower": 0.375})
                await asyncio.sleep(0.02)
            plant.set_inputs({"reference_upper": 0.75, "reference_lower": 0.75})
            await asyncio.sleep(0.5)
        references = iter(lambda: struct.unpack(">4x3d", rig.command().payload)[1], 0.75)
        assert list(references).count(0.375) <= 1


async def test_a_restart_of_the_broker_is_a_gap(broker):
    url = f"{broker.url}/lab/mmc?format=raw&silence_timeout_s=60"
    async with listening(url, scenario_of(30)) as plant:
        with contextlib.closing(Publisher(broker)) as rig:
            rig.send(b"".join(rigs.raw(k, sample(k)) for k in range(10)))
        first = await plant.read(10)
        broker.kill()
        await asyncio.sleep(0.05)
        await broker.start()
        with contextlib.closing(Publisher(broker)) as rig:
            while not plant.unread:
                rig.send(b"".join(rigs.raw(k, sample(k)) for k in range(20, 30)))
                await asyncio.sleep(0.05)
        block = await read_all(plant, blocks=[first])
    assert_samples(block, [*range(10), *[np.nan] * 10, *range(20, 30)])


async def test_a_run_on_the_emulator_through_the_broker(broker, tmp_path):
    scenario, url = scenario_of(500), f"{broker.url}/lab/mmc?format=json&extra=v_cap_*"
    options = {"in_process": True, "report": False, "out": tmp_path / "run"}
    async with CoSimulation(scenario, plant=url, **options) as simulation:
        with rigs.emulator_thread(scenario, url, samples_per_frame=10):
            block = (await simulation.run()).read()
    true = simulate(scenario)
    for name in ("v_arm", "i_arm", "gates", "v_cap"):
        np.testing.assert_array_equal(getattr(block, name), getattr(true, name))


@pytest.mark.slow
async def test_over_tls_with_a_password(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples" / "mosquitto", tmp_path / "lab broker")
    need_program("openssl")
    login = [need_program("mosquitto_passwd"), "-c", "-b", "passwords", "rig", "sesame"]
    for words in (["sh", "make-certificates.sh", "127.0.0.1"], login):
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
    monkeypatch.setenv("MMC_HIL_USERNAME", "rig")
    monkeypatch.setenv("MMC_HIL_PASSWORD", "sesame")
    lines = (folder / "mosquitto.conf").read_text().splitlines()
    async with Mosquitto(folder, "\n".join(x for x in lines if "acl_file" not in x)) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}/lab/mmc?format=labview&extra=command"
        scenario = scenario_of(20_000)
        with pytest.raises(RunError, match="certificate verify failed"):
            async with listening(url, scenario):
                pass
        url += f"&ca={folder}/ca.pem&cert={folder}/client.pem&key={folder}/client.key"
        async with open_rig(url, scenario, allow_commands=True) as plant:
            plant.set_inputs({"index": 0.85})
            with rigs.emulator_thread(scenario, url, samples_per_frame=20) as emulator:
                await read_all(plant, 1000)
    assert plant.report().counters["lost_samples"] == 0
    assert emulator.counters["commands_received"] > 0


async def test_a_silent_topic_a_closed_port_and_a_refusal_are_explained(broker, tmp_path):
    async with listening(
        f"{broker.url}/a?format=raw&connect_timeout_s=0.1", scenario_of(9)
    ) as plant:
        with pytest.raises(RunError, match="nothing was published to a; check the topic"):
            await plant.read(1)
    async with Mosquitto(tmp_path, "listener 8883 127.0.0.1\nallow_anonymous false") as strict:
        for port, cause in ((free_port(), "Connection refused"), (strict.port, "Not authorized")):
            with pytest.raises(RunError, match=f"cannot subscribe there: .*{cause}"):
                async with listening(f"mqtt://127.0.0.1:{port}/a?format=raw", scenario_of(9)):
                    pass


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mqtt://127.0.0.1:{}?format=json", "expected .*mqtt://HOST:PORT/TOPIC"),
        ("mqtt://127.0.0.1:{}/lab/#?format=json", "no wildcard"),
        ("mqtt://127.0.0.1:{}/a?format=json&command_topic=a", "must differ"),
        ("mqtt://127.0.0.1:{}/a?format=json&types=int16", "means nothing in JSON"),
        ("mqtts://127.0.0.1:{}/a?format=json&ca=absent.pem", "ca=absent.pem: no such file"),
        ("mqtt://me:secret@127.0.0.1:{}/a?format=json", "^(?!.*secret).*credentials"),
    ],
)
async def test_a_bad_url_is_named(url, cause):
    with pytest.raises(InputError, match=cause):
        async with listening(url.format(free_port()), scenario_of(9)):
            pass
