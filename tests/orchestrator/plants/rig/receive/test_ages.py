"""The age of samples, on a made-up clock: a rig sends ten at a time, each millisecond."""

import numpy as np
import pytest

from orchestrator.plants.rig.receive.ages import SampleAges
from orchestrator.plants.rig.receive.clocks import Arrival, ClockReadings

HZ = 10_000


def ages_s(arrivals_s, *, timed=True):
    """Of each frame's last sample, as it arrives."""
    ages, found = SampleAges(HZ), []
    for number, at_s in enumerate(arrivals_s):
        ticks = 10.0 * number + np.arange(10)
        time = ClockReadings(ticks, 0 * ticks) if timed else None
        ages.placed(10 * number, Arrival(ticks[:, None], at_s, time=time), at_s)
        ages.read(10 * number + 9, at_s, 0)
        found.append(at_s - ages.taken_s(10 * number + 9))
    return np.array(found)


def test_samples_that_a_frozen_broker_held_are_as_old_as_they_are():
    taken_s = np.arange(10_000) / 1e3
    arrivals_s = np.where((taken_s > 1) & (taken_s < 9), 9, taken_s)
    assert ages_s(arrivals_s) == pytest.approx(arrivals_s - taken_s, abs=1e-4)


@pytest.mark.parametrize("ppm", [-10_000, 10_000])
def test_a_clock_that_drifts_makes_no_sample_old(ppm):
    assert ages_s(np.arange(5000) / 1e3 * (1 + ppm / 1e6)).max() < 1e-9


def test_a_delay_that_stays_counts_at_first_and_is_forgotten_at_last():
    taken_s = np.arange(6000) / 1e3
    found_s = ages_s(taken_s + 0.1 * (taken_s >= 0.1))
    assert (found_s[100], found_s[-1]) == pytest.approx((0.1, 0), abs=1e-4)


def test_a_rig_without_a_clock_is_judged_by_arrival():
    assert ages_s([0, 5, 10], timed=False).tolist() == pytest.approx([0, 0, 0])


def test_a_sample_keeps_its_arrival_when_newer_ones_come_after_a_pause():
    ages = SampleAges(HZ)
    for last, at_s in ((9, 1.0), (19, 7.0)):
        ages.placed(last - 9, Arrival(np.zeros((10, 1)), at_s), at_s)
        ages.read(last, at_s, 250 + last / HZ)
    assert (ages.taken_s(4), ages.rig_time_s(4)) == pytest.approx((0.9995, 250.0004))
