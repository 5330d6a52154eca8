"""The commands that are left running: their order, restarts, logs, status and ending."""

import asyncio
import contextlib
import json
import logging
import re
import shlex
import signal
import time
import tomllib
from datetime import datetime

import psutil
import pytest
import typer

from estimator_node import flat_records
from estimator_node.node_log import _Lines
from estimator_node.protocol.frames import Kind, Message, decode, encode
from estimator_node.protocol.topics import node_status_topic, topic
from orchestrator.cli import app
from tests.needs import ROOT, needs_signals
from tests.nodes import outsider, serving, simulation
from tests.processes import PATIENCE_S, Mosquitto, free_port, started

LEAK = {"time_s": 0.2, "arm": "lower", "module": 3, "leakage_ohm": 50.0}
FAULTY = {"duration_s": 0.6, "events": [LEAK], "link.dead_timeout_s": PATIENCE_S}
FAULTY |= {"link.connect_timeout_s": PATIENCE_S}


async def line_of(stream):
    return await asyncio.to_thread(stream.readline)


async def stop(process, number=signal.SIGTERM):
    """It must end by itself within three seconds, and say nothing of its insides."""
    process.send_signal(number)
    began_s = time.monotonic()
    _, errors = await asyncio.to_thread(process.communicate)
    assert time.monotonic() - began_s < 3
    assert process.returncode == 130
    assert "Traceback" not in errors
    return errors


async def next_status(client, state):
    async with asyncio.timeout(PATIENCE_S):
        async for message in client.messages:
            if json.loads(message.payload)["state"] == state:
                return message
    return None


@pytest.mark.slow
@needs_signals
async def test_runs_are_served_and_logged_through_a_restart_of_each_server(tmp_path):
    port = free_port()
    url, runs = f"mqtt://127.0.0.1:{port}", []
    node_command = ("node", "--broker", url, "--name", "here", "--log-format", "json")
    with contextlib.ExitStack() as stack:

        def start(*command):
            return stack.enter_context(started(*command))

        node = start(*node_command)
        assert "cannot reach the broker" in json.loads(await line_of(node.stderr))["text"]
        await asyncio.sleep(5.5)  # past the time for which a run would wait
        broker = start("broker", "--port", port)
        assert "ready" in await line_of(node.stdout)
        watch = start("watch", "--broker", url)
        await line_of(watch.stdout)

        async with simulation(url, tmp_path / "first", FAULTY) as running:
            await running.step(1000)
            finishing = asyncio.create_task(running.run())
            await stop(broker)
            broker = start("broker", "--port", port)
            runs.append(await finishing)
        async with simulation(url, tmp_path / "second", FAULTY) as running:
            await running.step(4500)
            log = await stop(node, signal.SIGINT)
            node = start(*node_command)
            running.set_inputs({"leakage_ohm_upper_1": 5.0})
            runs.append(await running.run())
        await stop(watch)
        await stop(broker)
        log += await stop(node)

    lines = [json.loads(line) for line in log.splitlines()]
    assert all(datetime.fromisoformat(line["time"]).tzinfo for line in lines)
    assert [run.summary["status"] for run in runs] == ["complete"] * 2
    for run in runs:
        own = [line for line in lines if line.get("run") == run.summary["run"]]
        alarms = list(run.alarms())
        assert alarms
        assert own[0]["state"] == "opened"
        assert [a for a in alarms if not any(a.items() <= line.items() for line in own)] == []
    assert {alarm["arm"] for alarm in runs[1].alarms()} == {"upper", "lower"}


@pytest.mark.slow
@needs_signals
@pytest.mark.parametrize("kind", ["embedded", "mosquitto"])
async def test_the_status_is_retained_and_the_will_replaces_it(kind, tmp_path, mmc_broker):
    async with contextlib.AsyncExitStack() as stack:
        broker = mmc_broker
        if kind == "mosquitto":
            broker = await stack.enter_async_context(Mosquitto(tmp_path))
        listener = await stack.enter_async_context(outsider(broker.url))
        await listener.subscribe(node_status_topic())
        for number, state in ((signal.SIGTERM, "stopped"), (signal.SIGKILL, "lost")):
            with started("node", "--broker", broker.url, "--name", "lab.7") as node:
                await next_status(listener, "online")
                node.send_signal(number)
                await next_status(listener, state)
                await asyncio.to_thread(node.wait)
            async with outsider(broker.url) as late:
                await late.subscribe("mmc-hil/#")
                message = await anext(late.messages)
            assert (message.topic.value, message.retain) == ("mmc-hil/v1/node/lab~7/status", True)
            assert json.loads(message.payload).items() >= {"state": state, "online": 0}.items()
        async with outsider(broker.url) as other:  # it gets only what it has asked for
            await other.subscribe("own")
            await other.publish("own", b"")
            assert (await anext(other.messages)).topic.value == "own"


@pytest.mark.slow
async def test_a_nodes_memory_is_flat_over_200_runs(mmc_broker, tmp_path, in_process):
    """The frames are sent by hand, since 200 whole runs would take a minute."""
    recorded = in_process("realistic", {"duration_s": 0.1})
    signals = {name: getattr(recorded.read(), name) for name in ("v_arm", "i_arm", "gates")}
    opening = {"job": recorded.scenario.job_settings().model_dump(), "window": 4, "answered": 0}
    used = []
    with (
        (tmp_path / "log").open("w") as log,
        started("node", "--broker", mmc_broker.url, "--name", "here", stderr=log) as node,
    ):
        await line_of(node.stdout)
        async with outsider(mmc_broker.url) as client:
            await client.subscribe(topic("replies"))
            for run in (f"{number:032x}" for number in range(200)):
                requests = topic("requests", "here", run)
                await client.publish(requests, encode(Message(Kind.OPEN, run, 0, opening)))
                await client.publish(requests, encode(Message(Kind.SAMPLES, run, 0, {}, signals)))
                assert decode((await anext(client.messages)).payload).kind is Kind.ESTIMATES
                await client.publish(requests, encode(Message(Kind.CLOSE, run)))
                used.append(psutil.Process(node.pid).memory_info().rss)
    assert min(used[-20:]) - max(used[20:40]) < 4e6  # 25 kB a run, less than its samples


async def test_the_records_are_what_telegrafs_example_expects(mmc_broker, tmp_path):
    """Its JSON parser takes a list of objects, and keeps numbers and the texts named to it."""
    example = tomllib.loads((ROOT / "examples" / "telegraf.conf").read_text())
    records = {}
    async with serving(mmc_broker.url), outsider(mmc_broker.url) as client:
        await client.subscribe("mmc-hil/#")
        began = datetime.now().astimezone()
        async with simulation(mmc_broker.url, tmp_path / "run", FAULTY) as running:
            run = await running.run()
        async for message in client.messages:
            for table in example["inputs"]["mqtt_consumer"]:
                if not message.topic.matches(table["topics"][0]):
                    continue
                texts = [*table["tag_keys"], *table["json_string_fields"], "record"]
                texts.append(table.get("json_time_key"))
                content = json.loads(message.payload)
                for record in content if isinstance(content, list) else [content]:
                    assert {type(v) for k, v in record.items() if k not in texts} <= {int, float}
                    records.setdefault(record["record"], []).append(record)
            at_the_end = [each for each in records.get("module", ()) if each["time_s"] > 0.5999]
            if len(at_the_end) == 16 and "node" in records:
                break

    last = run.read(-1).estimates["edge-aware"]
    assert [each["voltage_v"] for each in at_the_end] == pytest.approx(last.voltage_v.ravel(), 1e-5)
    alarmed = [(each["arm"], each["module"]) for each in at_the_end if each["alarms"]]
    assert ("lower", 3) in alarmed
    assert [each["time_s"] for each in records["alarm"]] == [a["time_s"] for a in run.alarms()]
    for record in (*records["alarm"], *records["module"]):
        assert began < datetime.fromisoformat(record["time"]) < datetime.now().astimezone()
    assert topic("records") == example["inputs"]["mqtt_consumer"][0]["topics"][0]


def test_records_are_split_to_fit_a_brokers_limit():
    records = [{"module": j, "std_v": None} for j in range(1000)]
    messages = list(flat_records.messages(records, 500))
    assert 480 < max(map(len, messages)) <= 500
    assert [r for each in messages for r in json.loads(each)] == [
        {"module": j} for j in range(1000)
    ]


def test_text_from_the_wire_stays_on_its_line_of_the_log():
    record = logging.makeLogRecord({"msg": "a\nb\x1b[2J"})
    assert re.fullmatch(
        r"\d{4}-\S+[+-]\d\d:\d\d a\\nb\\x1b\[2J", _Lines("n", "text").format(record)
    )


def test_the_systemd_units_give_valid_commands():
    commands, named = typer.main.get_command(app).commands, []
    for unit in sorted((ROOT / "examples" / "systemd").iterdir()):
        (line,) = re.findall(r"^ExecStart=\S+/mmc-hil (.*)", unit.read_text(), re.MULTILINE)
        assert all(f"{name}=" in unit.read_text() for name in re.findall(r"\$\{(\w+)\}", line))
        name, *arguments = shlex.split(line)
        commands[name].make_context(name, arguments)
        named.append(name)
    assert named == ["broker", "node", "watch"]
