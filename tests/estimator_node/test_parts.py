import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator_node.protocol.frames import Kind, MalformedError, Message, decode, encode
from estimator_node.protocol.parts import Joiner, split

RUN = "ab" * 16


def frame_of(size, run=RUN):
    values = np.frombuffer(random.Random(size).randbytes(size), "u1")
    return encode(Message(Kind.SAMPLES, run, 7, {}, {"values": values}))


@given(size=st.integers(0, 50_000), limit=st.integers(3000, 9000), seed=st.integers(0, 99))
def test_parts_fit_and_repeats_fill_each_others_gaps(size, limit, seed):
    frame, joiner, chance, whole = frame_of(size), Joiner(), random.Random(seed), None
    parts = split(frame, RUN, limit)
    assert max(map(len, parts)) <= limit
    for part in chance.choices(parts, k=1000):  # in any order, some twice before others once
        if whole := joiner.take(decode(part)):
            break
    assert encode(whole) == frame


def test_frames_that_never_complete_do_not_pile_up():
    joiner = Joiner()
    first, second = map(decode, split(frame_of(5000), RUN, 4000))
    joiner.take(first)
    for size in range(5001, 5300):
        joiner.take(decode(split(frame_of(size), RUN, 4000)[0]))
    assert joiner.take(second) is None


def test_parts_cannot_carry_another_runs_frame():
    joiner = Joiner()
    first, second = map(decode, split(frame_of(5000, "cd" * 16), RUN, 4000))
    joiner.take(first)
    with pytest.raises(MalformedError, match="no frame of their run"):
        joiner.take(second)
