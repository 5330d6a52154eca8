import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.plants.rig.wire.base import BadFrameError
from orchestrator.plants.rig.wire.formats import formats_for
from orchestrator.scenario.rig_keys import RigSettings
from plant_models.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

# The values 1 and −2, as message 2 where messages are numbered.
LITERAL = {
    "packed": (
        {"format": "opal-asyncip"},
        0,
        "0100 02000000 1000 000000000000f03f 00000000000000c0",
    ),
    "padded": (
        {"format": "opal-asyncip", "header": "padded"},
        0,
        "0100 0000 02000000 1000 000000000000 000000000000f03f 00000000000000c0",
    ),
    "villas": (
        {"format": "villas-binary"},
        0,
        "20 00 0002 00000002 00000005 1dcd6500 3f800000 c0000000",
    ),
    "villas.web": (
        {"format": "villas-binary", "byte_order": "little", "device_id": 3},
        0,
        "20 03 0200 02000000 05000000 0065cd1d 0000803f 000000c0",
    ),
    "raw": ({"format": "raw"}, 0, "0000803f 000000c0"),
    "raw doubles": ({"format": "raw"}, 1, "000000000000f03f 00000000000000c0"),
    "raw big": ({"format": "raw", "byte_order": "big", "types": "int16"}, 0, "0001 fffe"),
    "raw mixed": ({"format": "raw", "types": "uint32-be, float32"}, 0, "00000001 000000c0"),
    "labview": ({"format": "labview"}, 0, "00000002 3ff0000000000000 c000000000000000"),
    "labview 2D": ({"format": "labview"}, 1, "00000001 00000002 3ff0000000000000 c000000000000000"),
}
each_format = pytest.mark.parametrize("name", LITERAL)


def format_of(name):
    keys, variant, _ = LITERAL[name]
    return formats_for(RigSettings(**keys), ["a", "b"])[variant]


def rows(found):
    return [row for messages in found for row in messages.table.tolist()]


@each_format
def test_literal_bytes_both_ways(name):
    codec, frame = format_of(name), bytes.fromhex(LITERAL[name][2])
    (messages,) = codec.decode_datagram(frame)
    assert messages.table.tolist() == [[1, -2]]
    if name.startswith(("pa", "villas")):
        assert messages.sequence.tolist() == [2]
    assert codec.encode(np.array([[1.0, -2.0]]), 2, 1, 5.5) == [frame]


@each_format
@seeded
@given(count=st.integers(1, 20), per_frame=st.integers(1, 6), cuts=st.lists(st.integers(1, 90)))
def test_a_stream_gives_the_same_samples_however_it_is_cut(name, count, per_frame, cuts):
    codec, table = format_of(name), np.arange(2.0 * count).reshape(-1, 2)
    data, waiting, found = b"".join(codec.encode(table, 2**32 - 3, per_frame, 0)), b"", []
    for cut in [*cuts, len(data)]:
        waiting, data = waiting + data[:cut], data[cut:]
        messages, used = codec.decode(waiting)
        waiting, found = waiting[used:], found + messages
    assert (rows(found), waiting) == (table.tolist(), b"")


@each_format
def test_every_truncated_datagram_is_refused(name):
    frame = bytes.fromhex(LITERAL[name][2])
    for length in range(len(frame)):
        with pytest.raises(BadFrameError):
            format_of(name).decode_datagram(frame[:length])


@each_format
@seeded
@given(changes=st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=5)), max_size=4))
def test_garbled_datagrams_decode_alone_as_they_do_together(name, changes):
    codec, frame = format_of(name), bytes.fromhex(LITERAL[name][2]) * 2
    garbled = bytearray(frame)
    for place, noise in changes:
        garbled[place % len(frame) : place % len(frame) + 2] = noise
    datagrams, alone = [frame, bytes(garbled), frame], []
    for datagram in datagrams:
        with contextlib.suppress(BadFrameError):
            alone += rows(codec.decode_datagram(datagram))
    assert alone[:2] == alone[-2:] == [[1, -2]] * 2
    if together := codec.decode_alike(datagrams):
        np.testing.assert_array_equal(together.table, alone)


@pytest.mark.parametrize(
    ("name", "frame", "cause"),
    [
        ("villas", "10 00 0002" + "00" * 20, "first byte is 0x10"),
        ("villas", "20 00 0003" + "00" * 24, "holds 3 values, but a sample has 2"),
        ("packed", "0100 02000000 f0ff" + "00" * 16, "holds -2 values"),
        ("labview", "7ffffffe", "past the limit"),
        ("labview 2D", "00000001 00000004" + "00" * 32, "holds 4 values"),
    ],
)
def test_a_bad_header_is_named(name, frame, cause):
    with pytest.raises(BadFrameError, match=cause):
        format_of(name).decode(bytes.fromhex(frame))


def test_integers_round_and_saturate():
    (frame,) = format_of("raw big").encode(np.array([[1.6, -1e9]]), 0, 1, 0)
    assert frame.hex() == "00028000"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"format": "raw", "types": "double"}, "'double' is not a type"),
        ({"format": "raw", "types": "3*uint8"}, "3 types, but the frame has 2"),
        ({"format": "villas-binary", "types": "float64"}, "32 bits"),
        ({"format": "raw", "header": "padded"}, "only opal-asyncip"),
    ],
)
def test_wrong_settings_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        formats_for(RigSettings(**keys), ["a", "b"])
