"""Clocks that grow coarse, headers that count only what was sent, and rigs that send too seldom."""

import numpy as np
import pytest

from plant_models.errors import InputError
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import HZ, assert_samples, received, sample, scenario_of

NAN = float("nan")
SIGNALS = "v_arm_upper,i_arm_upper,gate_upper_*,v_arm_lower,i_arm_lower,gate_lower_*"
each_float32_time = pytest.mark.parametrize(
    ("name", "write"),
    [("villas-binary", rigs.villas), ("opal-asyncip", rigs.opal), ("raw", rigs.raw)],
)


def sent(write, steps, clock, per_datagram=7):
    """The header counts frames, as in RT-LAB's clients. `clock` gives a step's first value."""
    frames = [write(number, [clock(k), *sample(k)[1:]]) for number, k in enumerate(steps)]
    return [b"".join(frames[k : k + per_datagram]) for k in range(0, len(frames), per_datagram)]


def float32_time(start_s):
    return lambda k: float(np.float32(start_s + k / HZ))


@each_float32_time
@pytest.mark.parametrize("start_s", [255.97, 300, 511.97, 600, 1023.9])
async def test_missed_steps_are_counted_exactly_while_a_float32_time_can(name, write, start_s):
    missed = {40, 90, 91, *range(130, 134), *range(400, 420)}
    missed |= {k for start in (450, 473, 499, 527, 561, 580) for k in range(start, start + 2)}
    steps = [k for k in range(700) if k not in missed]
    frames = sent(write, steps, float32_time(start_s))
    block, report = await received(scenario_of(700), f"format={name}", frames)
    assert_samples(block, [NAN if k in missed else k for k in range(700)])
    assert report.warnings == []


@each_float32_time
@pytest.mark.parametrize("start_s", [1023.97, 5000, 86_400])
async def test_after_that_the_run_goes_on_with_one_warning(name, write, start_s):
    frames = sent(write, range(700), float32_time(start_s))
    numbered = name != "raw"
    if numbered:
        del frames[80]
    block, report = await received(scenario_of(700), f"format={name}", frames)
    assert_samples(block, [NAN if numbered and k // 7 == 80 else k for k in range(700)])
    (warning,) = report.warnings
    assert "time grew too coarse" in warning
    assert ("the header's number" if numbered else "order of arrival") in warning


async def test_a_coarse_time_still_shows_a_hiccup_and_short_ones_do_not_end_the_run():
    steps = [k for k in range(1100) if not 500 <= k < 520 and k % 37 != 5]
    frames = sent(rigs.villas, steps, float32_time(2100))
    block, _ = await received(scenario_of(1000), "format=villas-binary", frames)
    after = np.flatnonzero(block.v_arm[:, 0] == 520)[0]
    before = np.flatnonzero(block.v_arm[:, 0] == 499)[0]
    assert after - before == pytest.approx(21, abs=2.5)  # its time has steps of 2.44 periods


@pytest.mark.parametrize("together", [1, 30])
async def test_a_float64_time_that_starts_on_a_round_number_is_not_taken_for_float32(together):
    frames = sent(rigs.opal, [0, *range(2, 80)], lambda k: 4096 + k / HZ, per_datagram=1)
    url = rigs.free_url("udp", "format=opal-asyncip")
    async with rigs.listening(url, scenario_of(80)) as plant:
        with rigs.udp_rig(url) as rig:
            rig.send(b"".join(frames[:together]))
            first = await plant.read(1)
            rig.send(b"".join(frames[together:]))
            block, report = await rigs.read_all(plant, blocks=[first]), plant.report()
    assert_samples(block, [0, NAN, *range(2, 80)])
    assert report.warnings == []


async def test_a_time_between_the_periods_opens_no_false_gap():
    frames = sent(rigs.villas, range(300), float32_time(600.00005))
    block, _ = await received(scenario_of(300), "format=villas-binary", frames)
    assert_samples(block, range(300))


async def test_a_scaled_counter_wraps_where_its_ticks_do():
    scenario = scenario_of(300, channels={"counter": {"source": "counter", "scale": 1 / 4000}})
    frames = sent(rigs.raw_doubles, range(300), lambda k: (4000 * (k - 100)) % 2**32)
    query = f"format=raw&types=float64&frame=counter,{SIGNALS}"
    block, report = await received(scenario, query, frames)
    assert_samples(block, range(300))
    assert (report.counters["restarts"], report.counters["counter_wraps"]) == (0, 1)


@each_float32_time
@pytest.mark.parametrize("sticks", [False, True])
async def test_a_float32_counter_that_never_wraps(name, write, sticks):
    def counter(k):
        return min(2**24 - 100 + k, 2**24) if sticks else float(np.float32(2**24 - 100 + k))

    query = f"format={name}&frame=counter,{SIGNALS}"
    block, report = await received(scenario_of(300), query, sent(write, range(300), counter))
    assert_samples(block, range(300))
    assert ["counter grew too coarse" in each for each in report.warnings] == [True]


@pytest.mark.parametrize("start_s", [70, 300, 511.95])
async def test_a_time_that_is_summed_in_float32_does_not_end_the_run(start_s):
    times_s = np.cumsum([start_s, *[1 / HZ] * 999], dtype=np.float32).tolist()
    frames = sent(rigs.villas, range(1000), times_s.__getitem__)
    block, report = await received(scenario_of(1000), "format=villas-binary", frames)
    assert_samples(block, range(1000))
    assert "float32" in report.warnings[-1]


@pytest.mark.parametrize("start_s", [70, 300])
async def test_an_old_float32_time_still_shows_a_wrong_rate(start_s):
    frames = sent(rigs.villas, range(1000), lambda k: start_s + k / 9500)
    with pytest.raises(InputError, match=r"rate of 9[45]\d\d"):
        await received(scenario_of(1000), "format=villas-binary", frames)


async def test_a_time_in_whole_milliseconds():
    scenario = scenario_of(300, channels={"time": {"source": 1, "scale": 0.001}})
    frames = sent(
        lambda _, v: np.int32(v[0]).tobytes() + rigs.raw(0, v[1:]), range(300), lambda k: k // 10
    )
    block, report = await received(scenario, "format=raw&types=int32,20*float32", frames)
    assert_samples(block, range(300))
    assert "too coarse" in report.warnings[0]


@pytest.mark.parametrize(
    ("frame", "clock", "every", "cause"),
    [
        ("counter", lambda k: k, 10, "counter goes up by 10 .* at 1000 Hz"),
        ("counter", lambda k: k, 2.5, r"counter goes up by 2\.(5|49) "),
        ("time", lambda k: k / HZ, 10, "rate of 1000 Hz"),
        ("time", float32_time(1100), 10, r"rate of (99\d|100\d)[.\d]* Hz"),
    ],
)
async def test_a_rig_that_sends_only_some_steps_is_refused(frame, clock, every, cause):
    frames = sent(rigs.raw_doubles, [int(k * every) for k in range(100)], clock, per_datagram=1)
    with pytest.raises(InputError, match=f"{cause}.*ETH VE Send has a sample time of its own"):
        await received(scenario_of(5000), f"format=raw&frame={frame},{SIGNALS}", frames)


@pytest.mark.parametrize(("lost", "period"), [(1, 5), (36, 100), (3, 150)])
async def test_other_regular_loss_is_named(lost, period):
    steps = [k for k in range(1520) if k % period < period - lost]
    frames = sent(rigs.raw, steps, lambda k: k / HZ, per_datagram=20)
    _, report = await received(scenario_of(1500), "format=raw", frames)
    (warning,) = report.warnings
    assert f"loss is regular: {lost} of every {period} samples" in warning
