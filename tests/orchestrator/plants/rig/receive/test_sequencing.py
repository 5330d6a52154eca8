import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.plants.rig.receive.buffer import SampleBuffer
from orchestrator.plants.rig.receive.clocks import Arrival, ClockReadings
from orchestrator.plants.rig.receive.loss import LossPattern
from orchestrator.plants.rig.receive.rate import RateCheck
from orchestrator.plants.rig.receive.sequencing import Sequencer
from plant_models.errors import InputError

HZ = 10_000
NAN = float("nan")
each_clock = pytest.mark.parametrize("clock", ["time", "counter", "header"])


def arrival(clock, numbers, at_s, start=0):
    """Its one value is the sample's number."""
    numbers = np.array(numbers, float)
    wraps_at = 0 if clock == "time" else 2**16
    ticks = (start + numbers) % wraps_at if wraps_at else start + numbers
    return Arrival(numbers[:, None], at_s, **{clock: ClockReadings(ticks, 0 * ticks, wraps_at)})


def sequenced(arrivals):
    sequencer, buffer = Sequencer(HZ, None), SampleBuffer(1, 10**6, 0.01, None)
    for each in arrivals:
        for first, run in sequencer.add(each):
            buffer.put(first, run.table, run.at_s)
    values = buffer.take(sequencer.head, 0)[0][:, 0]
    return values, +(sequencer.counters + buffer.counters)


@each_clock
@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(
    fates=st.lists(st.lists(st.integers(0, 12), max_size=3), max_size=60),
    batch=st.integers(1, 20),
    start=st.sampled_from([0, 2**16 - 20]),
)
def test_each_sample_lands_in_its_place(clock, fates, batch, start):
    # A sample's fate lists the delays of its copies; with none, it is lost.
    fates = [[0], *fates, *[[]] * 13, [0]]
    order = [k for _, k in sorted((k + delay, k) for k, fate in enumerate(fates) for delay in fate)]
    batches = range(0, len(order), batch)
    values, counters = sequenced(
        arrival(clock, order[k : k + batch], k / HZ, start) for k in batches
    )
    np.testing.assert_array_equal(values, [k if fate else NAN for k, fate in enumerate(fates)])
    assert counters["lost_samples"] == fates.count([])
    assert counters["duplicate_samples"] == len(order) - len(set(order))
    firsts = list(dict.fromkeys(order))
    assert counters["reordered_samples"] == sum(
        k < max(firsts[: n + 1]) for n, k in enumerate(firsts)
    )
    assert counters["counter_wraps"] == (clock != "time" and start + len(fates) > 2**16)
    assert counters["restarts"] == counters["stray_samples"] == 0


@each_clock
@pytest.mark.parametrize(
    ("before", "silence_s", "gap"), [(5000, 0, 1), (5000, 0.5, 4999), (30, 0.3, 2999)]
)
def test_a_restart_is_a_gap_as_long_as_the_silence(clock, before, silence_s, gap):
    after = [arrival(clock, [k], silence_s + k / HZ) for k in range(300)]
    values, counters = sequenced([arrival(clock, range(before), 0), *after])
    np.testing.assert_array_equal(values, [*range(before), *[NAN] * gap, *range(300)])
    assert (counters["restarts"], counters["duplicate_samples"]) == (1, 0)


@each_clock
def test_a_burst_of_old_frames_is_no_restart(clock):
    values, counters = sequenced([arrival(clock, [*range(1000), *range(100), 1000], 0)])
    assert values.tolist() == list(range(1001))
    assert counters == {"received_samples": 1001, "duplicate_samples": 100}


@each_clock
def test_a_late_frame_is_taken_after_several_repeated_ones(clock):
    values, _ = sequenced([arrival(clock, [0, 1, 2, 4, 0, 1, 2, 3, 5], 0)])
    assert values.tolist() == list(range(6))


@each_clock
def test_one_wild_number_opens_no_gap(clock):
    values, counters = sequenced([arrival(clock, [0, 1, 9000, 2, -9000, 3], 0)])
    assert values.tolist() == [0, 1, 2, 3]
    assert counters["stray_samples"] == 2


@each_clock
def test_a_long_loss_keeps_its_length_even_if_the_rig_outruns_the_clock(clock):
    values, counters = sequenced([arrival(clock, [0, *range(3000, 3300)], 0)])
    np.testing.assert_array_equal(values, [0, *[NAN] * 2999, *range(3000, 3300)])
    assert counters["restarts"] == 0


@pytest.mark.parametrize("share", [0.001, 0.05, 0.3, 0.5, 0.7, 0.95])
def test_random_loss_is_not_called_regular(share):
    for seed in range(20):
        pattern = LossPattern(HZ)
        pattern.add(0, np.random.default_rng(seed).random(20_000) < share)
        assert pattern.warnings() == []


def test_a_gap_waits_for_a_late_frame_and_no_longer():
    buffer = SampleBuffer(1, 100, 0.01, None)
    buffer.put(0, np.zeros((2, 1)), 1.0)
    buffer.put(3, np.ones((2, 1)), 1.0)
    assert buffer.ready(5, 1.001, 0.005) == 0
    assert buffer.ready(5, 1.006, 0.005) == 2
    assert buffer.ready(5, 1.011, 0.005) == 5
    np.testing.assert_array_equal(buffer.take(5, 2)[0][:, 0], [0, 0, NAN, 1, 1])
    buffer.put(2, np.ones((1, 1)), 2.0)
    assert buffer.counters == {"received_samples": 4, "lost_samples": 1, "late_samples": 1}


def test_a_gap_across_the_end_of_the_run_is_read():
    buffer = SampleBuffer(1, 100, 0.01, 4)
    for first in (0, 6, 8):
        buffer.put(first, np.ones((2, 1)), 1.0)
    assert buffer.ready(4, 1.1, 1) == 4
    np.testing.assert_array_equal(buffer.take(4, 2)[0][:, 0], [1, 1, NAN, NAN])


def test_a_rate_slightly_off_shows_in_time():
    check = RateCheck("rig", HZ)
    runs = [arrival("time", np.arange(k, k + 100) / 1.005, 0) for k in (0, 2000)]
    check.arrived(runs[0])
    check.placed(0, runs[0])
    with pytest.raises(InputError, match="rate of 10050 Hz, but sample_hz is 10000"):
        check.placed(2000, runs[1])


def test_the_wall_clock_judges_only_a_rig_without_time():
    timed, untimed = RateCheck("rig", HZ), RateCheck("rig", HZ)
    timed.placed(0, arrival("time", [0], 0))
    timed.placed(15_000, arrival("time", [15_000], 3))
    assert "arrive at 5000 Hz" in timed.warnings()[0]
    untimed.placed(0, arrival("counter", [0], 0))
    with pytest.raises(InputError, match="arrive at 5000 Hz, but sample_hz is 10000"):
        untimed.placed(15_000, arrival("counter", [15_000], 3))


@each_clock
def test_samples_that_share_a_number_but_differ_are_no_duplicates(clock):
    other = arrival(clock, range(5, 10), 0)
    other.table[3:] += 0.5
    values, counters = sequenced([arrival(clock, range(10), 0), other, arrival(clock, [10], 0)])
    assert values.tolist() == list(range(11))
    assert (counters["duplicate_samples"], counters["conflicting_samples"]) == (3, 2)
