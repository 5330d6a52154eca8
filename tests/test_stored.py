"""What a release wrote must stay readable. Never change these files: add newer ones beside them."""

import asyncio
import json
import shutil

import aiomqtt
import numpy as np
import pytest

from estimator_node.mqtt.address import parse_broker
from estimator_node.protocol.frames import Kind, decode, encode
from estimator_node.protocol.topics import topic
from orchestrator import export_run, open_run
from orchestrator.report.building import write_report
from tests.needs import ROOT
from tests.processes import PATIENCE_S

STORED = ROOT / "tests" / "stored"


def test_a_run_folder_of_format_1_opens_exports_reports_and_replays(tmp_path, in_process):
    run = open_run(shutil.copytree(STORED / "run-v1", tmp_path / "run"))
    block = run.read()
    assert (run.samples, run.arms, run.times(block)[-1]) == (200, ("upper", "lower"), 0.02)
    assert (run.scenario.events[0].index, run.scenario.balancer.period_s) == (0.8, 0.001)
    assert len(block.arrays()) == 10
    assert block.gates.sum() == 418
    assert block.v_arm[0].tolist() == [59.60735996308345, 45.30102224503449]
    assert block.v_cap[-1, 1, 1] == 35.346136959623294
    assert block.estimates["edge-aware"].voltage_v[-1, 1, 1] == 35.33255730769595
    assert block.estimates["conventional"].voltage_v[0, 0, 0] == 51.21099679725709
    assert run.summary["estimators"]["edge-aware"]["max_error_pct"] == 0.7629897038526214
    assert [alarm["time_s"] for alarm in run.alarms()] == [0.001, 0.001, 0.0024, 0.0091]
    export_run(run, tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 201
    assert "stored example" in write_report([run])[0].read_text("utf-8")
    replayed = in_process(run.path, plant=run.path).read().estimates["conventional"]
    np.testing.assert_allclose(replayed.voltage_v, block.estimates["conventional"].voltage_v)


async def test_a_node_answers_the_frames_of_version_1(lab):
    stored = json.loads((STORED / "exchange-v1.json").read_text())
    opening, *requests, closing = map(bytes.fromhex, stored["requests"])
    replies = list(map(bytes.fromhex, stored["replies"]))
    assert [encode(decode(frame)) for frame in replies] == replies
    run, address = decode(opening).run, parse_broker(lab["broker"])
    async with aiomqtt.Client(address.host, address.port) as client, asyncio.timeout(PATIENCE_S):
        await client.subscribe(f"mmc-hil/v1/replies/lab/{run}")
        await client.publish(f"mmc-hil/v1/requests/lab/{run}", opening)
        for request, expected in zip(requests, map(decode, replies), strict=True):
            await client.publish(topic("requests", "lab", run), request)
            reply = decode((await anext(client.messages)).payload)
            assert (reply.kind, reply.sequence) == (expected.kind, expected.sequence)
            assert reply.fields.keys() >= expected.fields.keys()
            for name, array in expected.arrays.items():
                assert reply.arrays[name] == pytest.approx(array)
        assert (reply.kind, reply.fields["done"]) == (Kind.STATE, 2)
        await client.publish(topic("requests", "lab", run), closing)
