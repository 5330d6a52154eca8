import asyncio
import json

import numpy as np

from orchestrator import CoSimulation
from orchestrator.engine.notices import Notices
from orchestrator.testing import Node
from tests.nodes import outsider
from tests.orchestrator.plants.rig import rigs
from tests.processes import started, until

TROUBLED = "tests.own_estimators:Troubled"


def test_an_alarm_is_printed_while_the_run_goes_on(lab, tmp_path):
    event = 'events=[{time_s=0.2, arm="lower", voltage_sensor="frozen"}]'
    with started(
        *("run", "--broker", lab["broker"], "--node", lab["node"], "--out", tmp_path),
        *("--realtime", "--set", "duration_s=inf", "--set", event),
    ) as process:
        line = process.stdout.readline()
        assert line.startswith("alarm: ")
        assert "lower arm" in line
        assert process.poll() is None


async def test_a_slow_sensor_is_named_in_the_terminal_and_on_mqtt_meanwhile(lab, tmp_path):
    slow_sensor = ("--set", "truth.voltage_sensor.first_order_hz=5000.0")
    async with outsider(lab["broker"]) as client:
        for channel in ("alarms", "summary"):
            await client.subscribe(f"mmc-hil/v1/{channel}/{lab['node']}/+")
        with started(
            *("run", "--broker", lab["broker"], "--node", lab["node"], "--out", tmp_path),
            *("--realtime", "--set", "duration_s=inf", *slow_sensor),
        ) as process:
            line = await asyncio.to_thread(process.stdout.readline)
            ours = json.loads((tmp_path / "summary.json").read_text())["run"]
            heard = {}
            async for message in client.messages:
                content = json.loads(message.payload)
                alarms = content.get("alarms", [content])
                if content["run"] == ours and alarms:
                    heard.setdefault(message.topic.value.split("/")[2], alarms[0])
                if len(heard) == 2:
                    break
            assert process.poll() is None
    assert line.startswith("alarm: untrusted")
    for alarm in heard.values():
        assert alarm["kind"] == "untrusted"
        assert "mmc-hil calibrate" in alarm["cause"]
    assert heard["alarms"]["cause"] in line


async def test_the_alarm_in_a_rigs_last_samples_is_told_while_it_is_silent(lab, tmp_path):
    scenario = rigs.scenario_of(
        np.inf,
        estimator__names=[TROUBLED],
        estimator__options={TROUBLED: {"sleep_s": 0.3}},  # the reply comes well into the silence
        link__block_samples=200,
        rig__silence_timeout_s=1000.0,
    )
    url, lines = rigs.free_url("udp", "format=labview"), []
    rows = np.array([rigs.sample(k) for k in range(200)])
    rows[:, 1] = np.nan
    options = {"broker": lab["broker"], "node": "tripped", "out": tmp_path, "report": False}
    async with (
        Node(lab["broker"], "tripped", estimators=[TROUBLED]),
        CoSimulation(scenario, plant=url, on_notice=lines.append, **options) as simulation,
    ):
        stepping = asyncio.create_task(simulation.step(400))
        with rigs.udp_rig(url) as rig:
            rig.send(b"".join(rigs.labview(0, row) for row in rows))
        await until(lambda: stepping.done() or any("voltage-sensor" in each for each in lines))
        assert stepping.cancel(), stepping.exception()
        await asyncio.wait([stepping])


async def test_a_commanded_rig_that_is_stopped_keeps_its_last_estimates(lab, tmp_path):
    scenario = rigs.scenario_of(
        np.inf,
        "closed-loop",
        estimator__names=[TROUBLED],
        estimator__options={TROUBLED: {"sleep_s": 0.2}},
        link__block_samples=200,
        rig__silence_timeout_s=1000.0,
    )
    url, taken = rigs.free_url("udp", "format=labview"), asyncio.Event()
    options = {"broker": lab["broker"], "node": "stopped", "out": tmp_path, "report": False}
    options |= {"allow_commands": True, "on_progress": lambda *_: taken.set()}
    simulation = CoSimulation(scenario, plant=url, **options)
    async with Node(lab["broker"], "stopped", estimators=[TROUBLED]), simulation:
        stepping = asyncio.create_task(simulation.step(400))
        with rigs.udp_rig(url) as rig:
            rig.send(rigs.simulated_datagrams(200, each=200)[0])
        await taken.wait()
        stepping.cancel()
        await asyncio.wait([stepping])
    summary = simulation.result.summary
    assert (summary["status"], summary["unestimated_samples"]) == ("complete", 0)


async def test_listeners_hear_how_late_a_paced_run_really_is(lab, tmp_path):
    slow = ("--estimator", TROUBLED, "--set", f"estimator.options.{TROUBLED}.sleep_s=0.05")
    async with (
        Node(lab["broker"], "slow", estimators=[TROUBLED]),
        outsider(lab["broker"]) as client,
    ):
        await client.subscribe("mmc-hil/v1/status/slow/+")
        with started(
            *("run", "--broker", lab["broker"], "--node", "slow", "--out", tmp_path),
            *("--realtime", "--set", "duration_s=inf", *slow),
        ):
            async for message in client.messages:
                if (status := json.loads(message.payload))["late"]:
                    break
    assert status["behind_s"] > 1


def test_a_flood_of_one_kind_does_not_hide_another():
    lines = []
    notices = Notices(lines.append)
    alarm = {"arm": "upper", "time_s": 1, "active": True, "value": None, "limit": None}
    for module in range(1, 400):
        notices.alarm(alarm | {"kind": "over-voltage", "module": module})
    notices.alarm(alarm | {"kind": "untrusted", "module": None, "cause": "a slow sensor"})
    assert len(lines) == 10
    assert "alarms.jsonl" in lines[-2]
    assert "untrusted" in lines[-1]
    assert "a slow sensor" in lines[-1]
