"""Real sockets, fed by frames that our own codecs did not write."""

import asyncio
import socket
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

from orchestrator.signals import lost_rows
from plant_models.errors import InputError, RunError
from tests.needs import ROOT
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import (
    assert_samples,
    free_url,
    listening,
    opal,
    port_of,
    read_all,
    received,
    sample,
    scenario_of,
    udp_rig,
)

NAN = float("nan")
WRITERS = [
    ("opal-asyncip", rigs.opal),
    ("opal-asyncip", rigs.opal_padded),
    ("villas-binary", rigs.villas),
    ("raw", rigs.raw),
    ("raw", rigs.raw_doubles),
    ("labview", rigs.labview),
]
OPAL = "format=opal-asyncip&reorder_s=1"


@pytest.mark.parametrize(("name", "write"), WRITERS)
@pytest.mark.parametrize(("per_message", "per_datagram"), [(1, 1), (1, 4), (3, 1)])
async def test_each_format_over_udp_with_loss(name, write, per_message, per_datagram):
    values = np.array([sample(k) for k in range(120)]).reshape(-1, 21 * per_message)
    messages = [write(number, each) for number, each in enumerate(values)]
    frames = [
        b"".join(messages[k : k + per_datagram]) for k in range(0, len(messages), per_datagram)
    ]
    del frames[5]
    block, report = await received(scenario_of(120), f"format={name}", frames)
    size = per_message * per_datagram
    assert_samples(block, [NAN if k // size == 5 else k for k in range(120)])
    assert (report.counters["lost_samples"], report.warnings) == (size, [])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        *WRITERS,
        ("opal-asyncip", rigs.opal_cut_after_spare),
        ("json", lambda k, values: rigs.villas_json(k, values) + b"\r\n"),
    ],
)
async def test_each_format_over_tcp_in_pieces(name, write):
    data = b"".join(write(k, sample(k)) for k in range(100))
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://localhost:{server.getsockname()[1]}?format={name}"
        async with listening(url, scenario_of(100)) as plant:
            with server.accept()[0] as rig:
                for piece in (data[:3], data[3:100], data[100:999], data[999:]):
                    rig.sendall(piece)
                    time.sleep(0.005)
            assert_samples(await read_all(plant), range(100))


async def test_tcp_waits_for_the_rig_and_reconnects_after_half_a_message():
    url = free_url("tcp", "format=labview")
    frames = [rigs.labview(k, sample(k)) for k in range(100)]
    async with listening(url, scenario_of(100)) as plant:
        await asyncio.sleep(0.05)
        with socket.create_server(("127.0.0.1", port_of(url))) as server:
            for data in (b"".join(frames[:41])[:-9], b"".join(frames[50:])):
                with server.accept()[0] as rig:
                    rig.sendall(data)
        assert_samples(await read_all(plant), [*range(40), *[NAN] * 10, *range(50, 100)])
        counters = plant.report().counters
        assert (counters["malformed_frames"], counters["reconnections"] > 0) == (1, True)


async def test_a_rig_that_is_a_tcp_client_is_the_only_one_heard():
    url = free_url("tcp", "format=raw&listen=true&address=127.0.0.1")
    ours = ("127.0.0.1", port_of(url))
    async with listening(url, scenario_of(20)) as plant:
        for numbers in (range(10), range(10, 20)):
            with socket.create_connection(ours, 30) as rig:
                rig.sendall(b"".join(rigs.raw(k, sample(k)) for k in numbers))
                rig.shutdown(socket.SHUT_WR)
                assert rig.recv(1) == b""
        assert_samples(await read_all(plant), range(20))
    url = free_url("tcp", "format=raw&listen=true&address=127.0.0.2&connect_timeout_s=0.2")
    async with listening(url, scenario_of(20)) as plant:
        with socket.create_connection(("127.0.0.1", port_of(url)), 30) as stranger:
            assert stranger.recv(1) == b""
        with pytest.raises(RunError, match="1 connections were refused"):
            await plant.read(1)


async def test_a_word_of_gates_must_fit_its_type():
    channels = {"gate_upper": {"source": 4, "first_bit": 20}}
    with pytest.raises(InputError, match="float32 cannot hold the 28 bits of gate_upper"):
        await received(scenario_of(20, channels=channels), "format=villas-binary", [])


async def test_a_stream_of_another_format_is_named():
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}?format=villas-binary"
        async with listening(url, scenario_of(100)) as plant:
            with server.accept()[0] as rig:
                rig.sendall(opal(0, sample(0)))
                with pytest.raises(RunError, match=r"0x01.*like format=opal-asyncip$"):
                    await plant.read(1)


@pytest.mark.parametrize(
    ("name", "write", "wrap"),
    [("opal-asyncip", opal, 2**31), ("villas-binary", rigs.villas, 2**32)],
)
async def test_a_bad_network_is_counted(name, write, wrap):
    order = [0, 1, 1, 3, 2, 4, *range(7, 50)]
    frames = [write(wrap - 20 + k, sample(k)) for k in order]
    frames[8:8] = [b"", frames[8][:-4], write(0, [*sample(9)[:5], 0.4, *sample(9)[6:]])]
    url = free_url("udp", f"format={name}&reorder_s=0.3")
    async with listening(url, scenario_of(50)) as plant:
        with udp_rig(url) as rig:
            for frame in frames:
                rig.send(frame)
        assert_samples(await read_all(plant), [0, 1, 2, 3, 4, NAN, NAN, *range(7, 50)])
        report = plant.report()
    expected = {"lost_samples": 2, "duplicate_samples": 1, "reordered_samples": 1}
    expected |= {"counter_wraps": 1, "malformed_frames": 3, "restarts": 0}
    assert {name: report.counters[name] for name in expected} == expected
    assert "gate_upper_3 is 0.4" in report.warnings[0]


@pytest.mark.parametrize("configured", [False, True])
async def test_only_the_rig_is_heard(configured):
    url = free_url("udp", OPAL)
    with udp_rig(url) as rig, udp_rig(url) as stranger:
        keys = {"rig__address": f"localhost:{rig.getsockname()[1]}"} if configured else {}
        async with listening(url, scenario_of(50, **keys)) as plant:
            stranger.send(opal(0, sample(0)) if configured else b"not a frame")
            for k in range(50):
                stranger.send(b"" if k == 0 else opal(k, [sample(k)[0], *sample(999)[1:]]))
                rig.send(opal(k, sample(k)))
            assert_samples(await read_all(plant), range(50))
            assert plant.report().counters["foreign_frames"] == (51 if configured else 49)


async def test_a_rig_that_restarts_from_a_new_port_is_followed_but_a_stranger_is_not():
    url = free_url("udp", OPAL)
    async with listening(url, scenario_of(np.inf)) as plant:
        with udp_rig(url) as rig, udp_rig(url) as stranger, udp_rig(url) as restarted:
            for k in range(100):
                rig.send(opal(k, sample(k)))
                stranger.send(opal(k + 1, sample(k + 1)))
            for k in range(50):
                restarted.send(opal(k, sample(k)))
        values = []
        while len(values) < 150:
            block = await plant.read(1000)
            values += block.v_arm[~lost_rows(block), 0].tolist()
        counters = plant.report().counters
    assert values == [*range(100), *range(50)]
    assert (counters["restarts"], counters["foreign_frames"]) == (1, 100)
    assert counters["lost_samples"] > 0


BURSTS = """
import sys, time
from tests.orchestrator.plants.rig.rigs import opal, sample, udp_rig
with udp_rig(sys.argv[1]) as rig:
    for k in range(15_000):
        rig.send(opal(k, sample(k)))
        if k % 20 == 0:
            time.sleep(0.001)
"""


async def test_nothing_is_lost_while_the_interpreter_is_busy():
    url = free_url("udp", OPAL)
    async with listening(url, scenario_of(15_000)) as plant:
        with subprocess.Popen([sys.executable, "-c", BURSTS, url], cwd=ROOT) as rig:
            while rig.poll() is None:
                sum(range(3_000_000))  # holds the interpreter's lock throughout
        assert_samples(await read_all(plant, 5000), range(15_000))


async def test_a_full_buffer_is_a_counted_gap():
    url = free_url("udp", "format=raw&buffer_s=0.005")
    async with listening(url, scenario_of(200)) as plant:
        with udp_rig(url) as rig:
            for k in range(0, 200, 10):
                rig.send(b"".join(rigs.raw(0, sample(k + j)) for j in range(10)))
                await asyncio.sleep(0.005)
        while plant.report().counters["overflow_samples"] < 150:
            await asyncio.sleep(0.01)
        block = await read_all(plant)
    assert_samples(block, [*[NAN] * 150, *range(150, 200)])
    assert "150 samples were dropped unread" in plant.report().warnings[0]


async def test_a_cancelled_read_loses_nothing_and_a_short_block_comes_in_time():
    url = free_url("udp", OPAL)
    async with listening(url, scenario_of(10**6)) as plant:
        with udp_rig(url) as rig:
            before_s = time.perf_counter()
            rig.send(b"".join(opal(k, sample(k)) for k in range(7)))
            for _ in range(3):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(plant.read(10**6), 0.01)
        assert_samples(await plant.read(100), range(7))
        assert before_s - 5 < plant.taken_at_s(6) <= time.perf_counter()
        assert plant.taken_at_s(7) is None


@pytest.mark.parametrize("rig_hz", [1000, 5000, 8000, 20_000])
async def test_another_rate_is_refused(rig_hz):
    frames = [rigs.raw(k, sample(k, rig_hz)) for k in range(200)]
    with pytest.raises(InputError, match=f"rate of {rig_hz} Hz, but sample_hz is 10000"):
        await received(scenario_of(5000), "format=raw", frames)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([], r"no sample at all for 0.5 s \(rig.connect_timeout_s\): nothing arrived"),
        ([opal(0, sample(0)[:11])], "holds 11 values, but a sample has 21"),
        ([opal(k, sample(k)) for k in range(10)], r"after sample 10 .*rig.silence_timeout_s"),
    ],
)
async def test_silence_is_explained(frames, cause):
    query = OPAL + "&connect_timeout_s=0.5&silence_timeout_s=0.2"
    with pytest.raises(RunError, match=cause):
        await received(scenario_of(1000), query, frames)


async def test_losing_the_last_frame_does_not_fail_the_run():
    frames = [opal(k, sample(k)) for k in range(49)]
    block, _ = await received(scenario_of(50), OPAL + "&silence_timeout_s=0.3", frames)
    assert_samples(block, [*range(49), NAN])


async def test_a_refused_connection_is_explained():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{closed.getsockname()[1]}?format=raw&connect_timeout_s=0.2"
        async with listening(url, scenario_of(10)) as plant:
            with pytest.raises(RunError, match="cannot connect"):
                await plant.read(1)


async def test_one_arm_in_a_frame_of_the_rigs_own():
    channels = {
        "counter": 1,
        "gate_lower": {"source": 2, "first_bit": 7, "bit_step": -1},
        "i_arm_lower": {"source": 3, "scale": 0.5, "sign": -1},
        "v_arm_lower": {"source": 4, "scale": 2.0, "offset": 1.0},
    }
    frames = [
        struct.pack("<BBhf4x", (250 + k) % 256, 0b11000000, 6, k) for k in range(20) if k != 9
    ]
    query = "format=raw&values=5&types=2*uint8,int16,2*float32"
    block, report = await received(scenario_of(20, channels=channels), query, frames)
    np.testing.assert_array_equal(block.v_arm, [[NAN if k == 9 else 2 * k + 1] for k in range(20)])
    assert (block.i_arm[0].tolist(), block.gates[0].tolist()) == ([-3], [[1, 1, 0, 0, 0, 0, 0, 0]])
    assert (report.counters["counter_wraps"], report.counters["restarts"]) == (1, 0)


async def test_one_mapped_channel_leaves_the_rest_of_the_default_frame():
    channels = {"i_arm_lower": {"source": "i_arm_lower", "sign": -1}, "v_cap_upper_2": 22}
    frames = [opal(k, [*sample(k), 1200]) for k in range(10)]
    block, _ = await received(scenario_of(10, channels=channels), OPAL, frames)
    assert_samples(block, range(10))
    assert (block.i_arm[0, 1], block.v_cap[0, 0, 1]) == (-2.25, 1200)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("udp://127.0.0.1?format=raw", "expected udp://ADDRESS:PORT"),
        ("udp://127.0.0.1:99999?format=raw", "out of range"),
        ("serial://127.0.0.1:{}", "expected udp://"),
        ("udp://127.0.0.1:{}", "add .format= with one of opal-asyncip"),
        ("udp://127.0.0.1:{}?format=opal", "should be 'opal-asyncip'"),
        ("udp://127.0.0.1:{}?fromat=raw", "did you mean format"),
        ("udp://127.0.0.1:{}?format=raw&extra=volts_*", "matches no signal"),
        ("udp://127.0.0.1:{}?format=raw&values=3", "needs 21 values"),
        ("udp://127.0.0.1:{}?format=raw&address=127.0.0.1:x", "not HOST or HOST:PORT"),
        ("udp://127.0.0.1:{}?format=raw", "cannot listen there"),
    ],
)
async def test_a_bad_url_is_named(url, cause):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=cause):
            async with listening(url.format(taken.getsockname()[1]), scenario_of(10)):
                pass
