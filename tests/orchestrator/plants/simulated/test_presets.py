"""The presets of laboratory converters, from the plant through the estimator to protection."""

import numpy as np
import pytest

from orchestrator import load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.testing import assert_error_below

SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (101, 102, 103))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("preset", ["bench", "sorted", "grid-tied", "start-up"])
def test_the_estimate_is_right_and_no_alarm_is_raised(in_process, preset, seed):
    run = in_process(preset, {"truth.seed": seed})
    assert_error_below(run, 0.6)
    assert list(run.alarms()) == []


@pytest.mark.slow
def test_hvdc_is_sorted_nearly_as_well_as_from_true_voltages(in_process):
    keys = {"truth.seed": 101, "link.estimates_every": 10}
    run = in_process("hvdc", keys)
    sensed = {"balancer": None, "control.sort_every": 10, "control.module_noise": 0.0}
    blocks = run.read(5000), simulate(load_scenario("hvdc", keys | sensed)).rows(5000)
    spread_v, best_v = (np.ptp(block.v_cap, axis=2).max() for block in blocks)
    assert spread_v < 1.5 * best_v
    assert list(run.alarms()) == []


def test_a_long_arm_holds_together_while_its_modules_only_take_turns():
    block = simulate(load_scenario("hvdc", {"duration_s": 0.4}))  # with no node, no order comes
    off_v = block.v_cap - block.v_cap.mean(axis=2, keepdims=True)
    assert np.abs(off_v).max() < 0.1 * 1200  # the limit of the alarm on imbalance


def test_under_voltage_is_armed_once_the_modules_are_charged(in_process):
    run = in_process("start-up", {"duration_s": 0.6, "events": [{"time_s": 0.5, "dc_link_v": 6e3}]})
    times_s = [alarm["time_s"] for alarm in run.alarms() if alarm["kind"] == "under-voltage"]
    assert run.read().v_cap[0].max() < 10
    assert 0.5 < min(times_s) < 0.55


def test_the_last_order_before_an_outage_is_not_held(in_process):
    outage = {"network.outages": [{"start_s": 0.1, "duration_s": 0.05}]}
    block = in_process("sorted", {"duration_s": 0.15} | outage).read(1000)
    assert np.ptp(block.v_cap, axis=2).max() < 0.15 * 1200


@pytest.mark.parametrize(("preset", "level"), [("sorted", 0.0), ("realistic", 0.02)])
def test_untrusted_estimates_steer_nothing(in_process, preset, level):
    # With no limit on the standard deviation, only the alarm can open the loop.
    unstated_lag = {"truth.voltage_sensor.time_constant_s": 3e-4, "balancer.max_std_pct": 1e6}
    run = in_process(preset, {"duration_s": 0.3} | unstated_lag)
    since_s = min(alarm["time_s"] for alarm in run.alarms() if alarm["kind"] == "untrusted")
    since = round(since_s * run.scenario.sample_hz)
    assert run.read(0, since).signed_offset.any()
    fallen = run.read(since + 30)
    assert len(fallen) > 500
    assert not fallen.signed_offset.any()
    assert (fallen.level_adjustment == np.float32(level)).all()
