import json
import random
import sys
import uuid

import numpy as np
import pytest

from estimator_node.protocol.frames import Kind, Message, decode, encode
from estimator_node.protocol.topics import topic
from orchestrator import InputError, RunError, load_scenario
from orchestrator.testing import assert_same_estimates
from tests.nodes import SHORT, outsider, serving, simulation
from tests.processes import Mosquitto, until


def malformed_frames(run, count):
    """Noise, damaged frames, and sound frames whose content is wrong, aimed at a live run."""
    chance = random.Random(1)
    good = {
        "v_arm": np.zeros((5, 2)),
        "i_arm": np.zeros((5, 2)),
        "gates": np.zeros((5, 2, 8), "i1"),
    }
    wrong_arrays = [
        {},
        good | {"gates": np.zeros((5, 2, 9), "i1")},
        good | {"gates": np.full((5, 2, 8), 7, "i1")},
        good | {"i_arm": np.zeros((4, 2))},
        good | {"v_arm": np.zeros(())},
        good | {"v_cap": np.zeros((5, 2, 8))},
        {name: array[:0] for name, array in good.items()},
    ]
    for number in range(count):
        sound = encode(Message(Kind.SAMPLES, run, number % 6, {}, good))
        yield chance.choice(
            [
                chance.randbytes(chance.randrange(200)),
                sound[: chance.randrange(len(sound))],
                sound[:50] + chance.randbytes(8) + sound[58:],
                encode(Message(Kind.SAMPLES, run, number % 6, {}, chance.choice(wrong_arrays))),
                encode(Message(Kind.ESTIMATES, run, number % 6)),
                encode(Message(Kind.CLOSE, uuid.uuid4().hex)),
                encode(Message(Kind.OPEN, run, 10**6, {"window": "wide"})),
            ]
        )


@pytest.mark.slow
async def test_ten_thousand_malformed_messages_leave_a_run_correct(tmp_path, in_process):
    async with (
        Mosquitto(tmp_path) as broker,
        serving(broker.url) as node,
        outsider(broker.url) as client,
        simulation(broker.url, tmp_path / "run") as running,
    ):
        await running.step(1000)
        (run,) = node.runs
        for number, frame in enumerate(malformed_frames(run, 10_000)):
            await client.publish(topic("requests", "here", run), frame)
            if number % 500 == 499:  # Mosquitto drops what a client is too slow for
                await until(lambda number=number: node.malformed == number + 1)
        result = await running.run()
    assert node.malformed == 10_000
    assert_same_estimates(result, in_process("realistic", SHORT))


async def test_retained_messages_of_an_older_run_are_ignored(tmp_path, in_process):
    old, job = uuid.uuid4().hex, load_scenario().job_settings().model_dump()
    opening = encode(Message(Kind.OPEN, old, 0, {"job": job, "window": 4, "answered": 0}))
    async with Mosquitto(tmp_path) as broker, outsider(broker.url) as client:
        await client.publish(topic("requests", "here", old), opening, qos=1, retain=True)
        async with serving(broker.url) as node, simulation(broker.url, tmp_path / "run") as running:
            assert old not in node.runs
            result = await running.run()
            await client.publish(topic("requests", "here", old), opening)
            await until(lambda: old in node.runs)  # the same message, when fresh, does open it
    assert_same_estimates(result, in_process("realistic", SHORT))


async def test_a_node_frees_idle_and_closed_runs_and_an_idle_one_can_return(
    mmc_broker, tmp_path, in_process
):
    longer = {"duration_s": 1.5}
    async with serving(mmc_broker.url, abandoned_after_s=0.3) as node:
        async with simulation(mmc_broker.url, tmp_path / "a", longer) as running:
            await running.step(12_000)
            await until(lambda: not node.runs)
            result = await running.run()
        assert result.summary["link"]["resumed"] >= 1
    async with serving(mmc_broker.url, abandoned_after_s=1e9) as node:
        async with simulation(mmc_broker.url, tmp_path / "b"):
            assert len(node.runs) == 1
        await until(lambda: not node.runs)
    assert_same_estimates(result, in_process("realistic", longer))


async def test_a_name_from_the_wire_is_never_imported(mmc_broker, tmp_path, monkeypatch):
    (tmp_path / "not_offered.py").write_text("from tests.own_estimators import Blind\n")
    monkeypatch.syspath_prepend(tmp_path)
    async with serving(mmc_broker.url):
        for key in ("estimator.names", "balancer.controller"):
            with pytest.raises(InputError, match="operator must name it"):
                async with simulation(mmc_broker.url, tmp_path / "run", {key: "not_offered:Blind"}):
                    pass
    assert "not_offered" not in sys.modules
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "kind", "cause"),
    [("Failing", RunError, "my mistake"), ("Misshapen", InputError, r"shape \(3,\)")],
)
async def test_a_bad_estimator_fails_its_own_run_alone(lab, tmp_path, name, kind, cause):
    bad = simulation(
        lab["broker"], tmp_path / "bad", node="lab", estimators=[f"tests.own_estimators:{name}"]
    )
    async with simulation(lab["broker"], tmp_path / "good", node="lab") as good:
        with pytest.raises(kind, match=cause):
            async with bad:
                await bad.run()
        assert (await good.run()).summary["status"] == "complete"
    assert bad.result.summary["status"] == "failed"


async def test_what_goes_over_the_wire(tmp_path):
    """No true value reaches the node, nothing is retained, and tools get JSON."""
    fault = {"time_s": 0.3, "arm": "lower", "module": 3, "leakage_ohm": 50.0}
    seen = {}
    async with Mosquitto(tmp_path) as broker, serving(broker.url), outsider(broker.url) as client:
        await client.subscribe("mmc-hil/#")
        async with simulation(broker.url, tmp_path / "run", {"events": [fault]}) as running:
            result = await running.run()
        async for message in client.messages:
            seen.setdefault(message.topic.value.split("/")[2], []).append(message.payload)
            if "requests" in message.topic.value and decode(message.payload).kind is Kind.CLOSE:
                break
        async with outsider(broker.url) as late:
            await late.subscribe("mmc-hil/#")
            await late.publish("mmc-hil/end", b"")
            assert (await anext(late.messages)).topic.value == "mmc-hil/end"

    requests = list(map(decode, seen["requests"]))
    assert {name for each in requests for name in each.arrays} == {
        "v_arm",
        "i_arm",
        "gates",
        "duty",
    }
    told = json.dumps(requests[0].fields)
    for secret in ("truth", '"load', "leakage_ohm", "events", "0.0051", "current_offset_a", "seed"):
        assert secret not in told
    for unused in ("voltage_groups", "learnt", "driver_delay_s"):  # an older node would refuse it
        assert unused not in told

    names = {"node": "here", "run": result.summary["run"]}
    assert list(map(json.loads, seen["alarms"])) == [names | a for a in result.summary["alarms"]]
    assert any(alarm["kind"] == "leakage" for alarm in result.summary["alarms"])
    summary = json.loads(seen["summary"][-1])
    sample = round(summary["time_s"] * 10_000) - 1
    recorded_v = result.read(sample, sample + 1).estimates["edge-aware"].voltage_v[0, 1]
    np.testing.assert_allclose(summary["arms"]["lower"]["voltage_v"], recorded_v, rtol=1e-5)
    assert json.loads(seen["status"][-1])["status"] == "complete"
