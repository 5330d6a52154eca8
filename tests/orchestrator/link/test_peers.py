"""Peers that are not one healthy node of this release."""

import asyncio
import contextlib
import dataclasses
import json

import numpy as np
import pytest

from estimator_node.protocol.frames import Kind, decode, encode
from orchestrator import InputError, RunError, open_run
from orchestrator.testing import assert_same_estimates
from tests.needs import lacking
from tests.nodes import outsider, serving, simulation
from tests.processes import PATIENCE_S, mmc_hil, started
from tests.release import FIRST_RELEASE, unpack_release

SHORT = {"duration_s": 0.05}


async def test_a_run_keeps_to_one_of_two_nodes_of_a_name_and_says_so(lab, tmp_path, in_process):
    url, notices = lab["broker"], []
    async with (
        serving(url, name="twice") as one,
        serving(url, name="twice") as other,
        simulation(url, tmp_path / "run", SHORT, "twice", on_notice=notices.append) as running,
    ):
        await running.step(200)
        while not notices:
            await asyncio.sleep(0.05)
        (chosen,) = [node for node in (one, other) if node.runs]
        result = await running.run()
    (warning,) = result.summary["warnings"]
    assert f"keeps to {chosen.instance}" in warning
    assert one.instance in warning
    assert other.instance in warning
    assert notices == [f"warning: {warning}"]
    assert_same_estimates(result, in_process("realistic", SHORT))


@contextlib.asynccontextmanager
async def altered(url, name, request=lambda frame: frame, reply=lambda frame: frame):
    """Under `name`, a real node whose frames are changed on their way."""
    other = f"{name}-behind"

    async def relay():
        async for message in client.messages:
            *_, channel, _, run = message.topic.value.split("/")
            to, change = (other, request) if channel == "requests" else (name, reply)
            await client.publish(f"mmc-hil/v1/{channel}/{to}/{run}", change(message.payload))

    async with serving(url, name=other), outsider(url) as client:
        await client.subscribe(f"mmc-hil/v1/requests/{name}/+")
        await client.subscribe(f"mmc-hil/v1/replies/{other}/+")
        task = asyncio.create_task(relay())
        try:
            yield
        finally:
            task.cancel()


def of_version_2(frame):
    return frame[:4] + b"\2" + frame[5:]


def with_bad_checksum(*kinds):
    return lambda frame: frame[:-4] + bytes(4) if not kinds or frame[5] in kinds else frame


def with_fields(kind, change):
    def changed(frame):
        message = decode(frame)
        if message.kind is not kind:
            return frame
        return encode(dataclasses.replace(message, fields=change(dict(message.fields))))

    return changed


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reply": of_version_2}, "its answer cannot be read: .*protocol version 2"),
        ({"request": of_version_2}, "node cannot read .*protocol version 2"),
        slow({"reply": with_bad_checksum()}, "no answer that can be read.*checksum is wrong"),
        ({"request": with_bad_checksum()}, "node cannot read .*checksum is wrong"),
        slow({"reply": with_bad_checksum(Kind.ESTIMATES)}, "reply cannot be read: its checksum"),
        slow({"request": with_bad_checksum(Kind.SAMPLES)}, "cannot read our request: its checksum"),
        ({"reply": with_fields(Kind.HEALTH, lambda f: f | {"health": {"a": 1}})}, "its health"),
        ({"reply": with_fields(Kind.ESTIMATES, lambda f: f | {"alarms": [1]})}, "alarms are not"),
    ],
    ids=range(8),
)
async def test_an_unreadable_peer_is_called_neither_silent_nor_slow(lab, tmp_path, change, cause):
    limits = SHORT | {"link.dead_timeout_s": 3 if "no answer" in cause else 100}
    running = simulation(lab["broker"], tmp_path / "run", limits, tmp_path.name)
    async with altered(lab["broker"], tmp_path.name, **change):
        with pytest.raises(RunError, match=cause):
            async with running:
                await running.run()


async def test_what_a_later_release_adds_is_ignored_and_named(lab, tmp_path):
    alarm = {"arm": "upper", "module": 1, "time_s": 0.01, "active": True}
    alarm |= {"kind": "leakage", "value": 1.0, "limit": 0.5, "unit": "A"}

    def later_job(fields):
        fields["job"]["converter"]["colour"] = "red"
        return fields | {"priority": 1}

    def later_alarms(fields):
        return fields | {"alarms": [alarm | {"severity": 3}, alarm | {"kind": "smoke"}]}

    request, reply = with_fields(Kind.OPEN, later_job), with_fields(Kind.ESTIMATES, later_alarms)
    async with (
        altered(lab["broker"], "later", request, reply),
        simulation(lab["broker"], tmp_path / "run", SHORT, "later") as running,
    ):
        summary = (await running.run()).summary
    assert (summary["status"], summary["alarms"]) == ("complete", [alarm])
    for named in ("job.converter.colour", "'smoke'"):
        assert sum(named in warning for warning in summary["warnings"]) == 1


@pytest.fixture(scope="module")
def first_release(request):
    """How to start its command. It stays in pytest's cache, with the filters that it compiles."""
    folder = request.config.cache.mkdir(f"release-{FIRST_RELEASE}")
    if not ((folder / "orchestrator").exists() or unpack_release(folder)):
        lacking(f"git's history does not hold release {FIRST_RELEASE}")
    options = {"cwd": folder, "env": {"PYTHONPATH": str(folder)}}
    assert "--in-process" not in mmc_hil("run", "--help", **options).stdout  # it is the old one
    return options


@pytest.mark.slow
async def test_the_first_releases_node_serves_todays_orchestrator(
    first_release, lab, tmp_path, in_process
):
    url, common = lab["broker"], {"duration_s": 1.2, "estimator.names": ["compensated"]}
    with started("node", "--broker", url, "--name", "old", **first_release) as node:
        assert "ready" in node.stdout.readline()

        async def on_old_node(overrides, out, **options):
            overrides = common | {"link.dead_timeout_s": PATIENCE_S} | overrides
            async with simulation(url, tmp_path / out, overrides, "old", **options) as running:
                return await running.run()

        loop_closed = {"balancer.period_s": 0.02, "balancer.max_std_pct": 100.0}
        result = await on_old_node(loop_closed, "closed")
        here = in_process("realistic", common | loop_closed)
        assert result.summary["warnings"] == here.summary["warnings"]
        np.testing.assert_allclose(
            *(each.read().estimates["compensated"].voltage_v for each in (result, here))
        )

        lines = ["time,v_arm_upper,i_arm_upper,reference_upper"]
        lines[0] += "".join(f",gate_upper_{j}" for j in range(1, 9))
        lines += [f"{k / 1e4},4800,1,0.5" + ",1,0" * 4 for k in range(1, 101)]
        (tmp_path / "rec.csv").write_text("\n".join(lines))
        result = await on_old_node({}, "recording", plant=tmp_path / "rec.csv")
        assert result.estimated_samples == 100
        assert any("without the signal reference" in each for each in result.summary["warnings"])

        newer = {"converter.driver_delay_s": 1e-6, "sensors.voltage_groups": 2}
        for key, value in (newer | {"link.max_message_bytes": 10**5}).items():
            with pytest.raises(InputError, match=f"{key}.*older release"):
                await on_old_node({key: value}, "refused")
        with pytest.raises(InputError, match=r"converter.bridge.*older release"):
            await on_old_node({"converter.bridge": "full", "converter.clamps": False}, "refused")


@pytest.mark.slow
def test_todays_node_serves_the_first_releases_orchestrator(first_release, lab, tmp_path):
    events = [
        '{time_s=0.4, arm="upper", module=2, leakage_ohm=100.0}',
        '{time_s=1.1, arm="lower", voltage_sensor="frozen"}',
    ]
    done = mmc_hil(
        *("run", "--broker", lab["broker"], "--node", lab["node"], "--out", tmp_path),
        *("--set", "duration_s=1.2", "--set", f"events=[{', '.join(events)}]"),
        *("--set", "balancer.period_s=0.02", "--set", "balancer.options.gain=1.0"),
        **first_release,
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {"leakage", "voltage-sensor"} <= {alarm["kind"] for alarm in summary["alarms"]}
    block = open_run(tmp_path).read(2000, 4000)
    assert abs(block.estimates["edge-aware"].voltage_v - block.v_cap).max() < 12  # 1 %
