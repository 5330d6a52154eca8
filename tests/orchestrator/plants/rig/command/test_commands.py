import asyncio
import contextlib
import socket
import struct
import time

import numpy as np
import pytest

from orchestrator.plants.rig.opening import open_rig
from plant_models.errors import InputError
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import (
    SAFE,
    free_url,
    heard,
    opal,
    sample,
    scenario_of,
    udp_rig,
)
from tests.processes import until

BALANCING = {"level_adjustment": 0.0, "signed_offset_upper_1": 0.05}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rig__commands": ["index"]}, "the balancer sets level_adjustment"),
        ({"rig__commands": ["level_adjustment"]}, "the balancer sets signed_offset_upper_1"),
        ({"rig__commands": ["reference_*"]}, "need `command`"),
        ({"rig__command_types": "int32"}, "int32 cannot carry index"),
    ],
)
async def test_unsafe_settings_are_refused_before_the_run(keys, cause):
    scenario = scenario_of(10, "closed-loop", **keys)
    with pytest.raises(InputError, match=cause):
        async with open_rig(free_url("udp", "format=raw"), scenario, allow_commands=True):
            pass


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
            channels={"index": {"source": "m", "scale": 0.001, "offset": 0.1, "sign": -1}},
        )
        async with open_rig(url, scenario, allow_commands=True) as plant:
            plant.set_inputs({"index": 0.85})  # it waits until the rig is known
            rig.send(rigs.raw(0, sample(0)))
            assert inbox.recv(99) == struct.pack(">h", -950)
        assert (heard(inbox)[-1], heard(rig)) == (struct.pack(">h", -1000), [])


@pytest.fixture
def never_suspended(monkeypatch):
    """A busy machine may stall this process, and the safe values would rightly be sent."""
    for module in ("command.governor", "transport.pumped_link"):
        monkeypatch.setattr(f"orchestrator.plants.rig.{module}.stall_s", lambda _: 60.0)


async def test_frames_are_numbered_and_no_more_frequent_than_allowed(never_suspended):
    url = free_url("udp", "format=opal-asyncip&max_command_hz=20")
    with udp_rig(url) as rig:
        async with open_rig(url, scenario_of(10), allow_commands=True) as plant:
            rig.send(opal(0, sample(0)))
            await plant.read(1)
            began_s = time.monotonic()
            plant.set_inputs({"index": 0.85})
            assert [struct.unpack_from("<2xi", rig.recv(999))[0] for _ in range(4)] == [0, 1, 2, 3]
            assert time.monotonic() - began_s >= 3 / 20


async def test_a_command_outlives_its_own_period_however_short_stale_after_s_is(never_suspended):
    url = free_url("udp", "format=labview")
    scenario = scenario_of(10, "closed-loop", balancer={"period_s": 10.0, "stale_after_s": 1e-4})
    with udp_rig(url) as rig:
        async with open_rig(url, scenario, allow_commands=True) as plant:
            rig.send(rigs.labview(0, sample(0)))
            await plant.read(1)
            plant.set_inputs(BALANCING)
            assert [rigs.labview_command(rig.recv(999))[3] for _ in range(3)] == [0.05] * 3


async def test_a_report_of_a_scaled_command_is_not_taken_at_face_value():
    url = free_url("udp", "format=labview&extra=level_adjustment")
    channels = {"level_adjustment": {"source": "level_adjustment", "scale": 0.001}}
    scenario = scenario_of(1, "closed-loop", channels=channels)
    with udp_rig(url) as rig:
        async with open_rig(url, scenario, allow_commands=True) as plant:
            rig.send(rigs.labview(0, [*sample(0), 20.0]))
            assert (await plant.read(1)).level_adjustment == pytest.approx([0.02])
    assert any("level_adjustment that it reports is not used" in each for each in plant.notices())


async def test_what_the_rig_reports_counts_and_a_lost_sample_has_no_offsets():
    url = free_url("udp", "format=labview&extra=level_adjustment")
    with udp_rig(url) as rig:
        async with open_rig(url, scenario_of(3, "closed-loop"), allow_commands=True) as plant:
            rig.send(b"".join(rigs.labview(k, [*sample(k), 0.0625]) for k in (0, 2)))
            block = await rigs.read_all(plant)
    np.testing.assert_array_equal(block.level_adjustment, [0.0625, np.nan, 0.0625])
    np.testing.assert_array_equal(block.signed_offset[:, 0, 0], [0, np.nan, 0])


async def test_offsets_go_stale_even_while_the_event_loop_is_blocked():
    url = free_url("udp", "format=labview")
    scenario = scenario_of(10, "closed-loop", balancer__stale_after_s=0.2)
    with udp_rig(url) as rig:
        async with open_rig(url, scenario, allow_commands=True) as plant:
            rig.send(rigs.labview(0, sample(0)))
            await until(lambda: plant.unread)
            plant.set_inputs(BALANCING)  # before any sample is read, so that it has no age
            await plant.read(1)
            assert rigs.labview_command(rig.recv(999))[:4] == [1, 0.9, 0, 0.05]
            while (values := rigs.labview_command(rig.recv(999)))[0]:
                pass
            assert values == SAFE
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
