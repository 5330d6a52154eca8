import asyncio
import contextlib
import socket
import struct
import subprocess
import sys

import numpy as np
import pytest

from orchestrator.rig.command_frame import CommandFrame
from orchestrator.rig.commands import Governor
from orchestrator.rig.opening import open_rig
from plant_models.errors import InputError
from tests.needs import ROOT
from tests.orchestrator.rig import rigs
from tests.orchestrator.rig.rigs import free_url, opal, sample, scenario_of, udp_rig

SAFE = [0, 0.9, 0.02, *[0] * 16]
BALANCING = {"level_adjustment": 0.0, "signed_offset_upper_1": 0.05}


def governor_of(stale_after_s=None, **keys):
    scenario = scenario_of(10, **keys)
    frame = CommandFrame(scenario, scenario.rig, scenario.converter.arms)
    return Governor(frame, scenario.rig.max_command_hz, stale_after_s)


def commands_until(governor, start_s, stop_s):
    every = (governor.next(now_s) for now_s in np.arange(start_s, stop_s, 1e-4))
    return list(filter(None, every))


def test_nothing_is_sent_before_it_is_asked_for():
    assert commands_until(governor_of(), 0, 0.1) == []


def test_a_command_is_limited_in_range_and_slope_and_then_repeated():
    governor = governor_of(rig__limits={"index": {"min": 0.5, "max": 0.95, "per_s": 4.0}})
    governor.request({"index": 0.0}, 0)
    sent = commands_until(governor, 0, 0.3)
    times_s, index = np.array([(each.sent_s, each.values[1]) for each in sent]).T
    assert (index[0], index[-1]) == (pytest.approx(0.86), 0.5)
    assert (-np.diff(index) / np.diff(times_s)).max() == pytest.approx(4)
    assert 0.0005 - 1e-9 < np.diff(times_s).min() < np.diff(times_s).max() < 0.0102
    assert sent[-1].number == sent[-2].number == len(set(index))
    assert governor.counters["commands_clipped"] == 1


def test_a_flood_of_requests_is_thinned_to_the_newest():
    governor, sent = governor_of(rig__max_command_hz=100.0), []
    for k in range(1000):
        governor.request({"signed_offset_upper_1": k * 1e-5}, k * 1e-4)
        sent += [(k, each.values[3]) for each in [governor.next(k * 1e-4)] if each]
    assert len(sent) == 10
    assert all(value == k * 1e-5 for k, value in sent)


def test_stale_offsets_give_way_at_once_and_never_come_back():
    slow = {"signed_offset": {"min": -0.1, "max": 0.1, "per_s": 3.0}}
    governor = governor_of(0.02, rig__limits=slow)
    governor.request(BALANCING, 0)
    assert commands_until(governor, 0, 0.0195)[-1].values[2:4].tolist() == [0, 0.05]
    fallback = commands_until(governor, 0.0201, 0.021)[0]
    assert (fallback.number, fallback.values.tolist()) == (0, SAFE)
    governor.request({"index": 0.8}, 0.03)
    assert commands_until(governor, 0.03, 0.2)[-1].values.tolist() == [0, 0.8, *SAFE[2:]]
    assert governor.counters["stale_commands"] == 1


def test_a_command_from_old_samples_is_never_sent():
    governor = governor_of(0.02)
    governor.request(BALANCING, 0, age_s=0.03)
    assert {each.number for each in commands_until(governor, 0, 0.05)} == {0}


def test_the_command_in_force_is_found_by_number_or_by_time():
    governor = governor_of()
    for now_s, offset in ((1, 0.01), (2, 0.02)):
        governor.request({"signed_offset_upper_1": offset}, now_s)
        governor.next(now_s)
    assert governor.by_number(np.array([0, 2, 1, 77.0]))[:, 3].tolist() == [0, 0.02, 0.01, 0]
    assert governor.counters["unknown_echo_samples"] == 1
    assert governor.by_time(np.array([0.5, 1.5, 2.5]))[:, 3].tolist() == [0, 0.01, 0.02]


@pytest.mark.parametrize("wrong", [{"level_adjustment": float("nan")}, {"dc_link_v": 1.0}])
def test_a_refused_request_changes_nothing(wrong):
    governor = governor_of()
    with pytest.raises(InputError, match=next(iter(wrong))):
        governor.request({"index": 0.5} | wrong, 0)
    assert governor.next(1) is None


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rig__commands": ["indx"]}, "did you mean index"),
        ({"rig__commands": ["dc_link_v"]}, "set rig.limits.dc_link_v"),
        ({"rig__commands": ["index"]}, "the balancer sets level_adjustment"),
        ({"rig__limits": {"index": {"min": 0, "max": 0.5, "per_s": 1}}}, "the safe value, 0.9"),
        ({"rig__command_types": "int32"}, "int32 cannot carry index"),
    ],
)
async def test_unsafe_settings_are_refused_before_the_run(keys, cause):
    scenario = scenario_of(10, "closed-loop", **keys)
    with pytest.raises(InputError, match=cause):
        async with open_rig(free_url("udp", "format=raw"), scenario, allow_commands=True):
            pass


def heard(rig):
    """Every datagram that is waiting."""
    rig.setblocking(False)
    found = []
    with contextlib.suppress(BlockingIOError):
        while True:
            found.append(rig.recv(65_536))
    return found


async def test_nothing_is_sent_without_the_opt_in():
    url = free_url("udp", "format=opal-asyncip")
    with udp_rig(url) as rig:
        async with open_rig(url, scenario_of(10, "closed-loop"), allow_commands=False) as plant:
            rig.send(opal(0, sample(0)))
            block = await plant.read(1)
            with pytest.raises(InputError, match="--allow-commands"):
                plant.set_inputs(BALANCING)
        assert (heard(rig), plant.takes_inputs) == ([], False)
    assert (block.level_adjustment[0], block.signed_offset.any()) == (pytest.approx(0.02), False)


@pytest.mark.parametrize(
    ("name", "write", "layout"),
    [
        ("opal-asyncip", rigs.opal, "<8x19d"),
        ("opal-asyncip", rigs.opal_padded, "<16x19d"),
        ("villas-binary", rigs.villas, ">16x19f"),
        ("raw", rigs.raw, "<19f"),
        ("raw", rigs.raw_doubles, "<19d"),
        ("labview", rigs.labview, ">4x19d"),
    ],
)
async def test_commands_go_in_the_rigs_format_and_end_safe_after_an_error(name, write, layout):
    url = free_url("udp", f"format={name}")
    with udp_rig(url) as rig:
        with contextlib.suppress(ZeroDivisionError):
            async with open_rig(url, scenario_of(10), allow_commands=True) as plant:
                rig.send(write(0, sample(0)))
                await plant.read(1)
                plant.set_inputs({"signed_offset_lower_8": 7.0})
                first = struct.unpack(layout, rig.recv(999))
                raise ZeroDivisionError
        assert first == pytest.approx([1, *SAFE[1:-1], 0.1])
        assert struct.unpack(layout, heard(rig)[-1]) == pytest.approx(SAFE)
    assert "1 commands were clipped" in plant.report().warnings[0]


async def test_commands_take_the_rigs_port_names_and_units():
    url = free_url("udp", "format=raw")
    with udp_rig(url) as rig, udp_rig(url) as inbox:
        scenario = scenario_of(
            10,
            rig={"commands": ["m"], "command_types": "int16-be"},
            rig__command_port=inbox.getsockname()[1],
            channels={"index": {"source": "m", "scale": 0.001}},
        )
        async with open_rig(url, scenario, allow_commands=True) as plant:
            plant.set_inputs({"index": 0.85})  # it waits until the rig is known
            rig.send(rigs.raw(0, sample(0)))
            assert inbox.recv(99) == (850).to_bytes(2, "big")
        assert (heard(inbox)[-1], heard(rig)) == ((900).to_bytes(2, "big"), [])


async def test_offsets_go_stale_even_while_the_event_loop_is_blocked():
    url = free_url("udp", "format=labview")
    scenario = scenario_of(10, "closed-loop", balancer__stale_after_s=0.2)
    with udp_rig(url) as rig:
        async with open_rig(url, scenario, allow_commands=True) as plant:
            rig.send(rigs.labview(0, sample(0)))
            await plant.read(1)
            plant.set_inputs(BALANCING)
            assert struct.unpack(">4x19d", rig.recv(999))[:4] == (1, 0.9, 0, 0.05)
            while (values := struct.unpack(">4x19d", rig.recv(999)))[0]:
                pass
            assert list(values) == SAFE
            assert "echoes no `command`" in plant.report().warnings[0]


async def test_tcp_ends_safe_when_cancelled():
    async def commanding():
        async with open_rig(url, scenario_of(10), allow_commands=True) as plant:
            plant.set_inputs({"index": 0.85})
            await asyncio.sleep(60)

    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}?format=labview"
        task = asyncio.create_task(commanding())
        await asyncio.sleep(0)
        with server.accept()[0] as rig, rig.makefile("rb") as stream:
            rig.sendall(rigs.labview(0, sample(0)))
            assert struct.unpack(">i19d", stream.read(156))[:3] == (19, 1, 0.85)
            task.cancel()
            await asyncio.wait([task])
            assert stream.read().endswith(rigs.labview(0, SAFE))


COMMANDING = """
import asyncio, sys
from orchestrator.rig.opening import open_rig
from tests.orchestrator.rig.rigs import scenario_of

async def main():
    async with open_rig(sys.argv[1], scenario_of(10), allow_commands=True) as plant:
        print(flush=True)
        plant.set_inputs({"index": 0.85})
        await asyncio.sleep(60)

asyncio.run(main())
"""


def test_a_killed_run_still_leaves_the_rig_safe():
    url = free_url("udp", "format=labview")
    words = [sys.executable, "-c", COMMANDING, url]
    with udp_rig(url) as rig, subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE) as run:
        try:
            run.stdout.readline()
            rig.send(rigs.labview(0, sample(0)))
            assert struct.unpack(">4x19d", rig.recv(999))[1] == 0.85
        finally:
            run.kill()
        while rig.recv(999) != rigs.labview(0, SAFE):  # it times out if they never come
            pass
