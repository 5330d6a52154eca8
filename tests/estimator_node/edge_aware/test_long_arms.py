"""The edge-aware estimator's path for long arms, and a voltage sensor for each group of modules."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.setup import const
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import blanked, measured_arrays
from tests.estimator_node.converters import resized
from tests.estimator_node.scoring import score
from tests.estimator_node.watching import named, watch

pytestmark = pytest.mark.slow

SORTED = {"converter.clamps": False, "modulation.level_adjustment": 0.0}


def long_arm(modules, overrides=None):
    table = {"modulation.carrier_hz": 1973.0, "duration_s": 0.4} | (overrides or {})
    scenario = resized(modules, 0, table)
    return scenario, simulate(scenario)


@functools.cache
def usual():
    return long_arm(48)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"sensors.voltage": {"time_constant_s": 17e-6}, "sensors.current": {"delay_s": 1e-4}},
        {"sensors.voltage_groups": 4, "sensors.voltage_noise_v": 14.4},
        {"converter.clamp_inductance_h": 1e-6},
        SORTED | {"modulation.kind": "nearest-level"},
        SORTED | {"modulation.kind": "level-shifted"},
    ],
    ids=["plain", "slow sensors", "groups", "fast clamps", "nearest level", "level-shifted"],
)
def test_blocks_lose_little_against_a_covariance_for_each_sample(overrides, monkeypatch):
    case = long_arm(48, overrides)
    fast = score(*case)
    monkeypatch.setattr(const, "LONG_ARM_MODULES", 1000)
    exact = score(*case)
    assert not np.array_equal(fast.error_pct, exact.error_pct)
    assert fast.rms_pct <= 1.1 * exact.rms_pct
    assert fast.covered_share >= 0.95
    assert fast.std_over_rms <= 3
    assert fast.warnings == []


def test_exact_sensors_keep_their_accuracy():
    exact = {"sensors.voltage_noise_v": 0.0, "sensors.current_noise_a": 0.0, "duration_s": 1.0}
    outcome = score(*long_arm(48, exact))
    assert outcome.max_pct <= 0.2
    assert outcome.covered_share >= 0.95


@pytest.mark.parametrize("gap", [30, 1500])
def test_it_owns_up_during_a_gap_and_recovers_after_it(gap):
    (scenario, block), rows = usual(), slice(1000, 1000 + gap)
    lost = {name: blanked(values, rows) for name, values in measured_arrays(block).items()}
    outcome = score(scenario, replace(block, **lost))
    assert np.mean(np.abs(outcome.error_pct[rows]) <= 3 * outcome.std_pct[rows]) >= 0.95
    assert np.sqrt(np.mean(outcome.error_pct[-500:] ** 2)) <= 1


def test_nonsense_leaves_it_finite():
    (scenario, block), rng = usual(), np.random.default_rng(0)
    signals = {name: rng.normal(0, 1e4, block.v_arm.shape) for name in ("v_arm", "i_arm")}
    outcome = score(scenario, replace(block, **signals))
    assert np.isfinite(outcome.error_pct).all()
    assert (outcome.std_pct > 0).all()
    assert outcome.warnings


def test_a_slow_sensor_that_nobody_stated_is_named():
    outcome = score(*long_arm(48, {"truth.voltage_sensor": {"time_constant_s": 17e-6}}))
    assert outcome.covered_share >= 0.9
    assert any("does not follow the gates' edges" in each for each in outcome.warnings)


def test_the_longest_arm_starts_up_and_suspects_nothing_in_its_noise():
    outcome = score(*long_arm(400, {"duration_s": 0.1}))
    assert outcome.rms_pct < 2
    assert outcome.covered_share >= 0.95
    assert np.median(outcome.std_pct[-1]) < 4  # a doubt would make it a sixth of a module
    assert outcome.warnings == []


def test_a_sorted_arm_on_one_sensor_does_not_reopen_its_parameters():
    sorting = {"modulation.kind": "nearest-level", "control.sort_every": 10, "duration_s": 0.4}
    for health in score(*long_arm(200, SORTED | sorting)).healths:
        assert health.figures["changes_noticed"] == 0


@pytest.mark.parametrize(
    ("fault", "kind", "within_s"),
    [({"leakage_ohm": 30.0}, "leakage", 0.2), ({"switch": "upper-open"}, "switch-fault", 0.05)],
)
def test_a_module_among_many_is_named_by_its_own_sensor(fault, kind, within_s):
    sorting = {"modulation.kind": "nearest-level", "control.sort_every": 10}
    table = {"sensors.voltage_groups": 3, "sensors.voltage_noise_v": 48.0}
    table["events"] = [{"time_s": 0.15, "arm": "upper", "module": 77} | fault]
    scenario, block = long_arm(120, SORTED | sorting | table | {"duration_s": 0.15 + within_s})
    alarms = [alarm for alarm in watch(scenario, [block]) if alarm.module]
    assert named(alarms) == [(kind, "upper", 77, True)]


@pytest.mark.parametrize(("modules", "groups"), [(20, 4), (17, 3), (8, 8)])
def test_groups_are_far_more_accurate_than_their_sum(modules, groups):
    """Each sensor has a noise and an offset of 0.1 % of its range."""
    range_v = 1200 * modules / groups
    grouped = {"sensors.voltage_groups": groups, "sensors.voltage_noise_v": range_v / 1000}
    scenario, block = long_arm(modules, grouped)
    offsets_v = range_v / 1000 * np.random.default_rng(0).choice([-1, 1], groups)
    outcome = score(scenario, replace(block, v_group=block.v_group + offsets_v))
    assert outcome.rms_pct <= score(*long_arm(modules)).rms_pct / 2
    assert outcome.covered_share >= 0.95
    assert outcome.warnings == []


@pytest.mark.parametrize("reading_v", [np.nan, 0.0, 2400.0])
def test_it_rides_through_one_dead_sensor_of_a_group(reading_v):
    scenario, block = long_arm(8, {"sensors.voltage_groups": 2, "duration_s": 0.6})
    block.v_group[3500:4500, 0, 1] = reading_v
    outcome = score(scenario, block)
    assert outcome.max_pct <= 1
    assert outcome.covered_share >= 0.95


def test_groups_that_are_stated_and_not_given_are_refused():
    scenario, block = long_arm(8, {"sensors.voltage_groups": 2, "duration_s": 0.01})
    with pytest.raises(ValueError, match="v_group is missing"):
        score(scenario, replace(block, v_group=None))
