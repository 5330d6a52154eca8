import asyncio
import re
import socket
import struct
import time
import tomllib

import numpy as np
import pytest

from orchestrator.plants.rig.emulator.running import open_emulator
from orchestrator.plants.rig.opening import open_rig
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.rig_keys import EmulatorSettings
from orchestrator.signals import join_blocks, lost_rows
from plant_models.errors import InputError
from plant_models.signals import SIGNALS
from tests.needs import ROOT
from tests.orchestrator.plants.rig.rigs import (
    HZ,
    default_frames,
    emulator_thread,
    free_url,
    labview,
    port_of,
    read_all,
    scenario_of,
)
from tests.processes import started


def listener(url):
    inbox = socket.socket(type=socket.SOCK_DGRAM)
    inbox.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    inbox.bind(("127.0.0.1", port_of(url)))
    inbox.settimeout(30)
    return inbox


async def through_the_link(scenario, url, **settings):
    async with open_rig(url, scenario, allow_commands=False) as plant:
        with emulator_thread(scenario, url, **settings) as emulator:
            block = await read_all(plant)
    return block, plant.report().counters, emulator.counters


@pytest.mark.parametrize(
    ("query", "layout", "header"),
    [
        ("format=opal-asyncip", "<hih21d", lambda k: (1, k, 168)),
        ("format=opal-asyncip&header=padded", "<hxxih6x21d", lambda k: (1, k, 168)),
        ("format=villas-binary", ">BBHI8x21f", lambda k: (0x20, 0, 21, k)),
        ("format=raw", "<21f", lambda k: ()),
        ("format=labview", ">i21d", lambda k: (21,)),
    ],
)
def test_its_frames_are_the_published_format_with_the_default_frame(query, layout, header):
    scenario, url = scenario_of(100), free_url("udp", query)
    with listener(url) as inbox, emulator_thread(scenario, url):
        frames = [struct.unpack(layout, inbox.recv(999)) for _ in range(100)]
    assert [frame[:-21] for frame in frames] == list(map(header, range(100)))
    expected = default_frames(simulate(scenario)).astype(layout[-1])
    np.testing.assert_array_equal([frame[-21:] for frame in frames], expected)


each_link = pytest.mark.parametrize(
    ("scheme", "role"), [("udp", ""), ("tcp", ""), ("tcp", "listen=true")]
)


@each_link
async def test_it_waits_for_a_run_that_starts_later(scheme, role):
    scenario, url = scenario_of(103, "three-phase"), free_url(scheme, f"format=opal-asyncip&{role}")
    with emulator_thread(scenario, url, samples_per_frame=4):
        await asyncio.sleep(0.1)
        async with open_rig(url, scenario, allow_commands=False) as plant:
            block = await read_all(plant)
    np.testing.assert_array_equal(default_frames(block), default_frames(simulate(scenario)))
    assert plant.report().counters["duplicate_samples"] == 0


@each_link
def test_it_starts_alone_if_no_run_comes(scheme, role):
    url = free_url(scheme, f"format=raw&connect_timeout_s=0.05&{role}")
    with open_emulator(scenario_of(10), url) as emulator:
        assert not emulator.start()
        emulator.run()
    assert (emulator.counters["samples"], emulator.counters["unsent_frames"] > 0) == (10, True)


def test_it_refuses_what_it_cannot_be():
    with (
        pytest.raises(InputError, match="not rio://"),
        open_emulator(scenario_of(9), "rio:///RIO0"),
    ):
        pass


@pytest.mark.parametrize(
    "gates",
    [
        {"gate_lower": {"source": 4, "first_bit": 14, "bit_step": -2, "sign": -1}},
        {f"gate_lower_{j}": {"source": 3 + j, "threshold": 2.5, "scale": 2.0} for j in range(1, 9)},
    ],
)
async def test_it_runs_the_channel_map_backwards(gates):
    channels = {
        "counter": 1,
        "v_arm_lower": {"source": 2, "scale": 4.0, "offset": 8.0},
        "i_arm_lower": {"source": 3, "sign": -1, "offset": 0.5},
        "v_cap_lower_3": 12,
    }
    scenario = scenario_of(300, channels=channels | gates, rig__counter_bits=8)
    block, counters, _ = await through_the_link(scenario, free_url("tcp", "format=labview"))
    true = simulate(scenario)
    np.testing.assert_allclose(
        default_frames(block)[:, 1:], default_frames(true)[:, 11:], atol=1e-9
    )
    np.testing.assert_array_equal(block.v_cap[:, 0, 2], true.v_cap[:, 1, 2])
    assert counters["counter_wraps"] == 1


async def test_it_sends_the_modulators_reference():
    url = free_url("udp", "format=opal-asyncip&extra=reference_*")
    block, _, _ = await through_the_link(scenario_of(200), url)
    swing = 0.45 * np.sin(2 * np.pi * 50 * (np.arange(200) + 1) / HZ)
    np.testing.assert_allclose(block.reference, np.c_[0.5 - swing, 0.5 + swing], atol=0.015)


async def test_it_can_be_blocked():
    scenario = scenario_of(5000, rig__commands=["blocked"], rig__connect_timeout_s=60.0)
    url = free_url("udp", "format=labview")
    async with open_rig(url, scenario, allow_commands=True) as plant:
        plant.set_inputs({"blocked": 1})
        with emulator_thread(scenario, url, samples_per_frame=10):
            block = await read_all(plant)
    assert abs(block.i_arm[-200:]).max() < 5 < 100 < abs(simulate(scenario).i_arm[-200:]).max()


def recording_of(path, block):
    """The upper arm, with a reference."""
    names = ["time", "v_arm_upper", "i_arm_upper", *(f"gate_upper_{j}" for j in range(1, 9))]
    table = np.c_[default_frames(block)[:, :11], np.linspace(0, 1, len(block))]
    np.savetxt(path, table, "%.17g", ",", header=",".join([*names, "reference_upper"]), comments="")
    return table


async def test_the_command_replays_a_recording_with_its_reference(tmp_path):
    scenario = scenario_of(300, rig__connect_timeout_s=120.0)
    table = recording_of(tmp_path / "bench.csv", simulate(scenario))
    url = free_url("udp", "format=opal-asyncip&frame=time,*_upper,gate_upper_*,reference_upper")
    replaying = ("--replay", tmp_path / "bench.csv", "--start-time-s", 250)
    async with open_rig(url, scenario, allow_commands=False) as plant:
        with started("emulate", "realistic", url, *replaying) as emulator:
            block = await read_all(plant)
            assert "samples: 300 in" in emulator.communicate()[0]
    np.testing.assert_array_equal(np.c_[default_frames(block), block.reference], table)
    assert plant.report().counters["first_time_s"] == 250.0001


@pytest.mark.parametrize(
    ("frame", "absent"),
    [("", "the lower arm"), ("frame=*_upper,gate_upper_*,duty_upper_*", "duty")],
)
def test_a_replay_names_what_its_recording_lacks(tmp_path, frame, absent):
    scenario, url = scenario_of(20), free_url("udp", f"format=raw&{frame}")
    recording_of(tmp_path / "bench.csv", simulate(scenario))
    with (
        pytest.raises(InputError, match=f"frame has {absent}, but its source does not"),
        open_emulator(scenario, url, recording=tmp_path / "bench.csv") as emulator,
    ):
        emulator.start()


async def test_the_link_counts_what_the_emulator_spoils():
    scenario, url = scenario_of(2000), free_url("udp", "format=villas-binary&reorder_s=0.5")
    spoiling = {"loss_share": 0.05, "duplicate_share": 0.05, "jitter_s": 0.002, "adc_bits": 10}
    block, counted, done = await through_the_link(scenario, url, adc_range_a=256.0, **spoiling)
    assert 70 < counted["lost_samples"] == done["dropped_frames"] < 130
    assert counted["duplicate_samples"] == pytest.approx(done["repeated_frames"], abs=3)
    assert counted["reordered_samples"] > 100
    kept, true = ~lost_rows(block), simulate(scenario)
    np.testing.assert_array_equal(block.gates[kept], true.gates[kept])
    expected_a = np.clip(np.rint(true.i_arm * 2) / 2, -256, 255.5)
    np.testing.assert_array_equal(block.i_arm[kept], expected_a[kept])
    assert abs(block.v_arm - true.v_arm)[kept].max() == pytest.approx(12_000 / 1024, rel=0.02)
    assert done["clipped_values"] > 0


def test_a_slow_clock_is_never_ahead():
    url = free_url("udp", "format=raw")
    slow = EmulatorSettings(drift_ppm=-1e5)
    with listener(url), open_emulator(scenario_of(2001), url, slow) as emulator:
        start_s = time.monotonic()
        emulator.start()
        emulator.run()
        assert time.monotonic() - start_s > 0.2 / 0.9


def test_its_watchdog_undoes_a_command():
    url = free_url("udp", "format=labview&frame=command,level_adjustment,*_upper,gate_upper_*")
    with listener(url) as inbox, emulator_thread(scenario_of(8000), url, watchdog_s=0.02) as rig:
        _, address = inbox.recvfrom(999)
        inbox.sendto(b"noise", address)
        inbox.sendto(labview(0, [5, 0.9, 0.07, *[0] * 8]), address)
        states = [(0, 0.02)]
        while len(states) < 3:
            state = struct.unpack_from(">4x2d", inbox.recv(999))
            states += [state] * (state != states[-1])
    assert states == [(0, 0.02), (5, 0.07), (0, 0.02)]
    assert (rig.counters["watchdog_trips"], rig.counters["malformed_commands"]) == (1, 1)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_blocks_carry_the_commands_as_they_were_applied(scheme):
    scenario = scenario_of(5000, "closed-loop", balancer__stale_after_s=5.0)
    url, blocks = free_url(scheme, "format=opal-asyncip&extra=command"), []
    async with open_rig(url, scenario, allow_commands=True) as plant:
        with emulator_thread(scenario, url):
            while block := await plant.read(50):
                blocks.append(block)
                plant.set_inputs({"signed_offset_lower_2": len(blocks) % 7 / 128})
            plant.close()
    run = join_blocks(blocks)
    assert len(np.unique(run.signed_offset[:, 1, 1])) > 1
    # Another FMU, given just what the blocks say, must do exactly what the emulator's did.
    names = SIGNALS["signed_offset"].columns(scenario.converter, plant.arms)
    with open_simulation(scenario) as replay:
        for offsets, v_arm in zip(run.signed_offset, run.v_arm, strict=True):
            replay.set_inputs(dict(zip(names, offsets.ravel().tolist(), strict=True)))
            assert replay.advance(1).v_arm[0].tolist() == v_arm.tolist()


def test_the_command_reports_overruns_and_lateness():
    url = free_url("udp", "format=raw")
    arguments = ("emulate", "realistic", url, "--set", "duration_s=0.05", "--samples-per-frame", 5)
    with listener(url) as inbox, started(*arguments) as emulator:
        output, errors = emulator.communicate()
        assert (emulator.returncode, errors, len(inbox.recv(999))) == (0, "", 5 * 84)
    assert re.search(
        r"samples: 500 in 100 frames\noverruns: \d+ of 50 steps\nlateness: p50", output
    )


def test_the_command_names_a_bad_flag():
    with started("emulate", "realistic", free_url("udp", "format=raw"), "--loss-share", 5) as bad:
        assert "--loss-share: should be less than or equal to 1" in bad.communicate()[1]
    assert bad.returncode == 2


DOCUMENTED = [
    pytest.param(table, id=f"{page.stem}-{number}")
    for page in sorted((ROOT / "docs" / "rigs").glob("*.md"))
    for number, table in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize("table", DOCUMENTED)
async def test_each_rig_in_the_docs_works_against_the_emulator(table):
    keys = tomllib.loads(table)
    rig = {"format": "labview"} | keys.pop("rig", {})
    for elsewhere in ("address", "command_port"):
        rig.pop(elsewhere, None)
    scenario = scenario_of(50, rig=rig, **keys)
    block, _, _ = await through_the_link(scenario, free_url("udp", ""))
    found = default_frames(block)
    np.testing.assert_allclose(found, default_frames(simulate(scenario))[:, : found.shape[1]], 1e-6)
