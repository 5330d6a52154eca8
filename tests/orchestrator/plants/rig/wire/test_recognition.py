"""The first frames: which variant of its format a rig speaks, or which other format."""

import asyncio
import socket
import struct

import numpy as np
import pytest

from orchestrator.plants.rig.opening import open_rig
from plant_models.errors import InputError, RunError
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import (
    assert_samples,
    free_url,
    listening,
    read_all,
    received,
    sample,
    scenario_of,
    udp_rig,
)

IMPATIENT = "connect_timeout_s=0.3"


def from_rest(k):
    """A model starts with every signal at 0, and its gates stay off for a while."""
    return [k / rigs.HZ, *(sample(k)[1:] if k >= 5 else [0] * 20)]


@pytest.mark.parametrize(("write", "per_datagram"), [(rigs.raw_doubles, 1), (rigs.raw, 2)])
@pytest.mark.parametrize("clock", ["time", "spare"])
async def test_raw_frames_of_zeros_settle_nothing(write, per_datagram, clock):
    rows = np.array([from_rest(k) for k in range(40)]).reshape(-1, 21 * per_datagram)
    query = f"format=raw&frame={clock},*_upper,gate_upper_*,*_lower,gate_lower_*"
    block, report = await received(scenario_of(40), query, [write(0, row) for row in rows])
    assert not block.v_arm[:5].any()
    assert_samples(block.rows(5), range(5, 40))
    assert report.counters["malformed_frames"] == 0


async def test_nor_do_they_in_a_stream():
    data = b"".join(rigs.raw_doubles(k, from_rest(k)) for k in range(40))
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}?format=raw&{IMPATIENT}"
        async with listening(url, scenario_of(40)) as plant:
            with server.accept()[0] as rig:
                rig.sendall(data[:168])
                with pytest.raises(RunError, match=r"several variants .* set rig\.types"):
                    await plant.read(1)
                rig.sendall(data[168:])
                while not plant.unread:
                    await asyncio.sleep(0.01)
                assert_samples((await read_all(plant)).rows(5), range(5, 40))


@pytest.mark.parametrize("query", ["", "extra=spare", "header=padded"])
async def test_opals_example_with_a_padded_header_is_read_and_commanded(query):
    url = free_url("udp", f"format=opal-asyncip&{query}")
    async with open_rig(url, scenario_of(20), allow_commands=True) as plant:
        with udp_rig(url) as rig:
            for k in range(20):
                rig.send(rigs.opal_cut_after_spare(k, sample(k)))
            assert_samples(await read_all(plant), range(20))
            plant.set_inputs({"signed_offset_lower_8": 0.05})
            command = rig.recv(999)
    device, _, msg_len, *values = struct.unpack("@hih19d", command)
    assert len(command) == 8 + msg_len  # or the example drops it
    assert (device, values) == (1, [1, *rigs.SAFE[1:-1], 0.05])


async def test_a_signal_that_it_cuts_off_is_named():
    frames = [rigs.opal_cut(k, sample(k)) for k in range(20)]
    with pytest.raises(InputError, match="gate_lower_8, never arrives; add a spare signal"):
        await received(scenario_of(20), "format=opal-asyncip", frames)
    frames = [rigs.opal_cut(k, [*sample(k), 1200]) for k in range(20)]
    block, report = await received(
        scenario_of(20), "format=opal-asyncip&extra=v_cap_upper_1", frames
    )
    assert_samples(block, range(20))
    assert np.isnan(block.v_cap).all()
    assert "v_cap_upper_1, never arrives" in report.warnings[0]


@pytest.mark.parametrize(("query", "expected"), [("", 1), ("device_id=3", 3)])
async def test_commands_go_to_the_receive_block_of_villasnodes_model(query, expected):
    url = free_url("udp", f"format=villas-binary&{query}")
    async with open_rig(url, scenario_of(20), allow_commands=True) as plant:
        with udp_rig(url) as rig:
            rig.send(rigs.villas(0, sample(0)))
            plant.set_inputs({"index": 0.85})
            assert rig.recv(999)[:4] == bytes([0x20, expected, 0, 19])


@pytest.mark.parametrize(
    ("stated", "frame", "named"),
    [
        ("raw", rigs.opal(5, sample(5)), "format=opal-asyncip"),
        ("labview", rigs.opal_padded(5, sample(5)), "format=opal-asyncip"),
        ("opal-asyncip", rigs.villas(5, sample(5)), "format=villas-binary"),
        ("json", rigs.labview(5, sample(5)), "format=labview"),
        ("villas-binary", rigs.raw_doubles(5, sample(5)), "format=raw"),
        ("villas-binary", rigs.villas_json(5, sample(5)), "format=json"),
        ("raw", struct.pack(">21d", *sample(5)), "format=raw&byte_order=big"),
        ("labview", struct.pack(">i21f", 21, *sample(5)), "format=labview&types=float32"),
        ("opal-asyncip", rigs.villas(5, sample(5)[:11]), "format=villas-binary with 11 values"),
        (
            "villas-binary",
            struct.pack("<BBHIII21f", 0x20, 0, 21, 5, 7, 9, *sample(5)),
            "format=villas-binary&byte_order=little",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_frame_of_another_format_is_named(stated, frame, named):
    with pytest.raises(RunError, match=f"it looks like {named}$"):
        await received(scenario_of(20), f"format={stated}&{IMPATIENT}", [frame])
