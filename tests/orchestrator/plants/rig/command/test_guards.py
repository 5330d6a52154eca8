"""The guards on commands, where a user meets them: in `CoSimulation` and in `mmc-hil run`."""

import asyncio
import contextlib

import numpy as np
import pytest

from orchestrator import CoSimulation, InputError
from orchestrator.plants.rig.plant import RigPlant
from tests.orchestrator.plants.rig.rigs import (
    SAFE,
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


@pytest.mark.parametrize(("waiting", "expected"), [(0, 0.05), (6000, 0)])
async def test_a_command_is_as_old_as_the_samples_that_wait_unread(
    on_rig, monkeypatch, waiting, expected
):
    plants, read = [], RigPlant.read  # only to see when all the samples have come
    monkeypatch.setattr(
        RigPlant, "read", lambda self, most: plants.append(self) or read(self, most)
    )
    async with on_rig(np.inf, {"balancer__stale_after_s": 0.5}, allow_commands=True) as (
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
