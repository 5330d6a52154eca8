import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from estimator_node.protocol.frames import Kind, MalformedError, Message, decode, encode

RUN = "00112233445566778899aabbccddeeff"


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def frame(fields=b"", layout=b"", data=b"", version=1, kind=2):
    """Put together as docs/protocol.md says."""
    head = b"MMCH" + bytes([version, kind, 0, 0]) + bytes.fromhex(RUN)
    return sealed(head + struct.pack("<QII", 7, len(fields), len(layout)) + fields + layout + data)


def test_a_frame_has_the_documented_layout():
    written = frame(b'{"checkpoint": true}', b'[["v_arm","<f8",[1,2]]]', struct.pack("<2d", 1, -2))
    message = Message(Kind.SAMPLES, RUN, 7, {"checkpoint": True}, {"v_arm": np.array([[1.0, -2]])})
    assert encode(message) == written
    assert decode(written).arrays["v_arm"].tolist() == [[1, -2]]


@given(
    st.sampled_from(Kind),
    st.integers(0, 2**64 - 1),
    st.dictionaries(st.text(), st.integers() | st.text()),
    st.dictionaries(
        st.text(),
        arrays(st.sampled_from(["<f8", "<f4", "i1", "?"]), array_shapes(min_dims=0, min_side=0)),
        max_size=3,
    ),
)
def test_a_message_survives_the_wire(kind, sequence, fields, content):
    got = decode(encode(Message(kind, RUN, sequence, fields, content)))
    assert (got.kind, got.run, got.sequence, got.fields) == (kind, RUN, sequence, fields)
    assert list(got.arrays) == list(content)
    for name, array in content.items():
        np.testing.assert_array_equal(got.arrays[name], array, strict=True)


GOOD = frame(b'{"a": 1}', b'[["v_arm","<f8",[2,2]],["gates","|i1",[3]]]', bytes(35))


@given(st.integers(0, len(GOOD) - 1), st.integers(1, 255))
def test_any_cut_or_flipped_byte_is_noticed(place, flip):
    flipped = bytearray(GOOD)
    flipped[place] ^= flip
    for damaged in (GOOD[:place], bytes(flipped), GOOD + bytes([flip])):
        with pytest.raises(MalformedError):
            decode(damaged)


@given(st.lists(st.tuples(st.integers(0, len(GOOD) - 5), st.integers(0, 255)), min_size=1))
def test_garbage_with_a_right_checksum_is_refused_or_stays_inside_its_frame(changes):
    body = bytearray(GOOD[:-4])
    for place, value in changes:
        body[place] = value
    try:
        message = decode(sealed(bytes(body)))
    except MalformedError:
        return
    assert sum(array.nbytes for array in message.arrays.values()) <= len(body)


@pytest.mark.parametrize(
    "damaged",
    [
        frame(version=2),
        frame(kind=77),
        frame(b"[1]"),
        frame(b"[" * 100_000),
        frame(b"\xff\xfe"),
        frame(layout=b'[["a","O",[1]]]', data=bytes(8)),
        frame(layout=b'[["a","<f8",[-1]]]', data=bytes(8)),
        frame(layout=b'[["a","<f8",[1.0]]]', data=bytes(8)),
        frame(layout=b'[["a","<f8",[2]]]', data=bytes(8)),
        frame(layout=b'[["a","<f8",[0,99999999999999999999]]]'),
        frame(layout=b'[["a",["<f8"],[1]]]', data=bytes(8)),
        frame(layout=b"7"),
        frame(data=b"left over"),
    ],
    ids=range(13),
)
def test_a_wrong_frame_is_malformed(damaged):
    with pytest.raises(MalformedError):
        decode(damaged)
