import asyncio
import contextlib
import socket
import struct
import time

import numpy as np
import pytest

from orchestrator.plants.rig.command import governor as commands
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import Governor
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
    assert [each.number for each in sent] == list(range(1, len(sent) + 1))
    assert governor.counters["commands_clipped"] == 1


def test_a_grids_current_is_limited_and_a_converter_is_blocked_unless_told_otherwise():
    limits = {"active_a": {"min": 0, "max": 500, "per_s": 1000}}
    keys = {"rig__commands": ["active_a", "blocked"], "rig__command_types": ["float32", "uint8"]}
    governor = governor_of(preset="grid-tied", rig__limits=limits, **keys)
    governor.request({"active_a": 900}, 0)
    assert governor.next(0).values.tolist() == [410, 1]
    governor.request({"blocked": 0}, 0)
    sent = commands_until(governor, 0.001, 0.2)
    assert (sent[0].values[1], sent[-1].values.tolist()) == (0, [500, 0])
    with pytest.raises(InputError, match=r"blocked cannot be set to 0\.5"):
        governor.request({"blocked": 0.5}, 0.2)
    with pytest.raises(InputError, match=r"set rig\.limits\.active_a"):
        governor_of(preset="grid-tied", **keys)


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


def test_an_index_does_not_keep_old_offsets_fresh_and_they_end_on_time():
    governor = governor_of(0.025)
    governor.request(BALANCING, 0)
    governor.request({"index": 0.9}, 0.02)
    fallback = next(each for each in commands_until(governor, 0, 0.05) if not each.number)
    assert fallback.sent_s == pytest.approx(0.025, abs=2e-4)


def test_the_default_limits_are_those_of_the_manual():
    governor = governor_of(rig__commands=["index", "level_adjustment", "offset_upper_1"])
    governor.request({"index": -9, "level_adjustment": 9, "offset_upper_1": -9}, 0)
    sent = commands_until(governor, 0, 0.2)
    assert sent[0].values.tolist() == pytest.approx([0.8, 0.1, -0.1])
    assert sent[-1].values.tolist() == [0, 0.1, -0.1]


def test_after_a_stall_a_command_ramps_from_the_safe_values():
    governor = governor_of()
    governor.request({"index": 0.5}, 0)
    assert commands_until(governor, 0, 0.1)[-1].values[1] == 0.5
    assert governor.next(2).values[1] == pytest.approx(0.8)
    assert governor.by_time(np.array([0.3, 1.0]))[:, 1].tolist() == [0.5, 0.9]


def test_numbers_wrap_past_zero_and_recent_ones_outlive_the_history(monkeypatch):
    monkeypatch.setattr(commands, "LAST_NUMBER", 50)
    monkeypatch.setattr(commands, "_HISTORY_VALUES", 20 * 64)
    governor, sent = governor_of(), []
    for k in range(1, 100):
        governor.request({"signed_offset_upper_1": k / 1000}, k / 100)
        sent.append(governor.next(k / 100))
        echoes = np.array([each.number for each in sent[-10:]], float)
        assert governor.by_number(echoes).tolist() == [each.values.tolist() for each in sent[-10:]]
    assert [each.number for each in sent] == [*range(1, 51), *range(1, 50)]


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
        ({"rig__commands": ["active_a"]}, r"needs one number in \[grid\]"),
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
    scenario = scenario_of(10, "closed-loop", balancer={"period_s": 1.0, "stale_after_s": 1e-4})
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
            await plant.read(1)
            plant.set_inputs(BALANCING)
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
