"""The guards on commands, where a user meets them: in `CoSimulation` and in `mmc-hil run`."""

import asyncio
import contextlib

import numpy as np
import pytest

from orchestrator import CoSimulation, InputError
from orchestrator.engine import cosimulation
from orchestrator.link.local import LocalLink
from orchestrator.plants.rig.plant import RigPlant
from orchestrator.plants.simulated.simulation import simulate
from tests.orchestrator.plants.rig.rigs import (
    SAFE,
    default_frames,
    free_url,
    heard,
    labview,
    labview_command,
    sample,
    scenario_of,
    send_simulated,
    udp_rig,
)
from tests.processes import started, until

OFFSET = {"signed_offset_upper_1": 0.05}


def send(rig, steps, *echo):
    frames = [labview(k, [*sample(k), *echo]) for k in steps]
    for start in range(0, len(frames), 100):
        rig.send(b"".join(frames[start : start + 100]))


@pytest.fixture
def on_rig(tmp_path):
    """A co-simulation of `closed-loop`, and the socket of its rig."""

    @contextlib.asynccontextmanager
    async def opened(samples, keys=None, **options):
        scenario = scenario_of(samples, "closed-loop", rig__silence_timeout_s=60.0, **keys or {})
        url = free_url("udp", "format=labview")
        options |= {"plant": url, "in_process": True, "report": False, "out": tmp_path}
        with udp_rig(url) as rig:
            async with CoSimulation(scenario, **options) as simulation:
                yield simulation, rig

    return opened


@pytest.mark.parametrize("options", [{}, {"allow_commands": False}, {"allow_commands": True}])
async def test_the_balancer_reaches_a_rig_only_with_the_opt_in(on_rig, options):
    allowed = options.get("allow_commands", False)
    async with on_rig(2000, {"balancer__stale_after_s": 60.0}, **options) as (simulation, rig):
        send_simulated(rig, 2000)
        await simulation.step(1900)
        with contextlib.nullcontext() if allowed else pytest.raises(InputError, match="allow-comm"):
            simulation.set_inputs({"index": 0.85})
        await asyncio.sleep(0.02)  # a command may have to wait for its turn
        run = await simulation.run()
        sent = list(map(labview_command, heard(rig)))
    assert any("the loop is open" in each for each in run.summary["warnings"]) != allowed
    assert (bool(sent), any(any(each[3:]) for each in sent)) == (allowed, allowed)
    assert sent[-1:] == [SAFE] * allowed


@pytest.mark.slow
def test_the_command_sends_nothing_without_its_flag(tmp_path):
    url = free_url("udp", "format=labview")
    keys = ("--set", "duration_s=0.2", "--set", "balancer.stale_after_s=60")
    with (
        udp_rig(url) as rig,
        started("run", "closed-loop", "--plant", url, *keys, "--out", tmp_path) as run,
    ):
        assert "ready" in run.stdout.readline()
        send_simulated(rig, 2000)
        assert "without --allow-commands" in "".join(run.communicate())
        assert (run.returncode, heard(rig)) == (0, [])


@pytest.mark.parametrize(("stale_after_s", "expected"), [(60.0, 0.05), (0.5, 0)])
async def test_a_command_is_as_old_as_the_samples_that_wait_unread(
    on_rig, monkeypatch, stale_after_s, expected
):
    waiting = 6000
    plants, read = [], RigPlant.read  # only to see when all the samples have come
    monkeypatch.setattr(
        RigPlant, "read", lambda self, most: plants.append(self) or read(self, most)
    )
    async with on_rig(np.inf, {"balancer__stale_after_s": stale_after_s}, allow_commands=True) as (
        simulation,
        rig,
    ):
        send(rig, range(1 + waiting))
        await simulation.step(1)
        await until(lambda: plants[0].unread == waiting)
        simulation.set_inputs(OFFSET | {"index": 0.85})
        first = labview_command(rig.recv(999))
    assert (first[1], first[3]) == (0.85, expected)  # no estimate is behind an index


async def test_limits_hold_and_the_run_folder_has_what_the_rig_echoed(on_rig):
    keys = {
        "balancer__stale_after_s": 60.0,
        "balancer__max_offset": 0.03,
        "rig__extra": ["command"],
    }
    async with on_rig(3, keys, allow_commands=True) as (simulation, rig):
        send(rig, [0], 0)
        await simulation.step(1)
        simulation.set_inputs(
            {"signed_offset_lower_2": -5.0, "level_adjustment": 5.0, "index": 5.0}
        )
        number, *inputs = labview_command(rig.recv(999))
        send(rig, [1], 0)
        send(rig, [2], number)
        run = await simulation.run()
    assert inputs == [1, 0.1, *[0] * 9, -0.03, *[0] * 6]
    assert run.read().signed_offset[:, 1, 1] == pytest.approx([0, 0, -0.03])
    assert run.read().level_adjustment == pytest.approx([0.02, 0.02, 0.1])
    assert run.summary["plant_counters"]["commands_clipped"] == 1


ESTIMATES = ["command", "estimate_time", "trusted_*", "v_est_*", "v_std_*"]


def estimate_frames(rig):
    return [np.frombuffer(each, ">f8", offset=4) for each in heard(rig)]


async def test_estimates_go_back_with_the_rigs_own_time_until_a_sensor_dies(on_rig):
    keys = {"rig__commands": ESTIMATES, "rig__stale_after_s": 600.0, "link__block_samples": 500}
    dead = [{"time_s": 0.2, "arm": "lower", "current_sensor": "frozen"}]
    rows = default_frames(simulate(scenario_of(2500, "closed-loop", events=dead, balancer=None)))
    rows[:, 0] += 250  # the rig has run for a while

    async def sent_after(part):
        for start in range(0, len(part), 100):
            rig.send(b"".join(labview(0, row) for row in part[start : start + 100]))
        estimates = (await simulation.step(len(part))).estimates["edge-aware"]
        while abs((frame := np.frombuffer(rig.recv(999), ">f8", offset=4))[1] - part[-1, 0]) > 1e-9:
            pass
        assert frame[4:].tolist() == [
            *estimates.voltage_v[-1].ravel(),
            *estimates.std_v[-1].ravel(),
        ]
        return frame[2:4].tolist()

    async with on_rig(np.inf, keys, allow_commands=True) as (simulation, rig):
        assert await sent_after(rows[:2000]) == [1, 1]
        assert await sent_after(rows[2000:]) == [1, 0]
        await simulation.__aexit__(None, None, None)
        assert estimate_frames(rig)[-1].tolist() == [0, 0, 0, 0, *[1200] * 32]


async def test_estimates_are_late_by_the_networks_delay_and_a_lack_of_trust_is_named(on_rig):
    keys = {
        "rig__commands": ["command", "estimate_time", "v_est_*"],
        "rig__stale_after_s": 600.0,
        "link__block_samples": 10,
        "network__delay_s": 0.002,
    }
    async with on_rig(np.inf, keys, allow_commands=True) as (simulation, rig):
        for start in (0, 10, 20):
            assert heard(rig) == []
            send(rig, range(start, start + 10))
            await simulation.step(10)
        rig.settimeout(30)
        assert np.frombuffer(rig.recv(999), ">f8", offset=4)[1] == pytest.approx(0.001)
    assert any("not every `trusted_ARM`" in each for each in simulation.result.summary["warnings"])


async def test_no_estimates_go_back_without_the_opt_in(on_rig):
    async with on_rig(100, {"rig__commands": ESTIMATES}) as (simulation, rig):
        send(rig, range(100))
        await simulation.run()
        assert heard(rig) == []


async def test_a_command_is_as_old_as_its_samples_by_the_rigs_clock(on_rig):
    async with on_rig(np.inf, {"balancer__stale_after_s": 0.3}, allow_commands=True) as (
        simulation,
        rig,
    ):
        send(rig, [0])
        await simulation.step(1)
        await asyncio.sleep(0.4)  # the next sample is held up on its way
        send(rig, [1])
        await simulation.step(1)
        simulation.set_inputs(OFFSET | {"index": 0.85})
        while (command := labview_command(rig.recv(999)))[1] != 0.85:
            pass
    assert command[3] == 0
    assert any("later than its own clock" in each for each in simulation.result.summary["warnings"])


async def test_two_rigs_are_named_and_get_no_offsets(on_rig):
    async with on_rig(np.inf, {"balancer__stale_after_s": 60.0}, allow_commands=True) as (
        simulation,
        rig,
    ):
        rig.send(labview(0, sample(0)) + labview(0, [1e-4, *sample(7)[1:]]) + labview(0, sample(1)))
        await simulation.step(2)
        simulation.set_inputs(OFFSET | {"index": 0.85})
        assert labview_command(rig.recv(999))[1:4:2] == [0.85, 0]
    assert any("two rigs send here" in each for each in simulation.result.summary["warnings"])


@pytest.mark.parametrize("ending", ["its samples", "its block", "an error"])
async def test_the_safe_values_do_not_wait_for_the_node(on_rig, monkeypatch, ending):
    """The node takes the last samples and the request for its report, and answers neither."""
    silent, take_reply = asyncio.Event(), LocalLink.take_reply
    monkeypatch.setattr(cosimulation, "_PARTING_S", 600)
    monkeypatch.setattr(LocalLink, "wait", lambda _: asyncio.sleep(0.01))
    monkeypatch.setattr(
        LocalLink, "take_reply", lambda link: None if silent.is_set() else take_reply(link)
    )
    rigs, said = [], []

    async def commanding():
        async with on_rig(2, allow_commands=True) as (simulation, rig):
            send(rig, [0])
            await simulation.step(1)
            simulation.set_inputs({"index": 0.85})
            assert labview_command(rig.recv(999))[1] == 0.85
            rigs.append(rig)
            silent.set()
            if ending == "an error":
                raise ZeroDivisionError
            if ending == "its samples":
                send(rig, [1])
                await simulation.run()

    task = asyncio.create_task(commanding())
    await until(lambda: task.done() or silent.is_set())
    async with asyncio.timeout(20):
        await until(lambda: [labview(0, SAFE)] * 2 == (said.extend(heard(rigs[0])) or said[-2:]))
    assert not task.done()
    silent.clear()
    with contextlib.suppress(ZeroDivisionError):
        await task
