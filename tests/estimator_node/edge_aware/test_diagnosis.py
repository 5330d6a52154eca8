"""Failed switches, and estimates that cannot be trusted."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.estimator_node.converters import resized
from tests.estimator_node.scoring import score
from tests.estimator_node.watching import named, watch
from tests.rig_recordings import record_case

FAULTS = {"upper-open": "upper switch", "lower-open": "lower switch", "shorted": "shorted"}
RIG_CASES = {"upper-open": "m-open-upper", "lower-open": "m-open-lower", "shorted": "m-shorted"}


def assert_named(scenario, block, fault, place, time_s, within_s=0.05):
    alarms = [alarm for alarm in watch(scenario, [block]) if alarm.active and alarm.module]
    alarms = [alarm for alarm in alarms if alarm.arm == place[0] or alarm.kind == "switch-fault"]
    assert named(alarms[:1]) == [("switch-fault", *place, True)]
    assert time_s < alarms[0].time_s <= time_s + within_s
    assert FAULTS[fault] in alarms[0].cause
    for alarm in (alarm for alarm in alarms[1:] if alarm.arm == place[0]):
        row = round(alarm.time_s * scenario.sample_hz) - 1
        true_v = block.v_cap[row, scenario.converter.arms.index(alarm.arm), alarm.module - 1]
        assert alarm.kind == "over-voltage"
        assert true_v > alarm.limit - 0.01 * scenario.converter.rated_module_v
    outcome, arm = score(scenario, block), scenario.converter.arms.index(place[0])
    after = slice(round(alarms[0].time_s * scenario.sample_hz), None)
    covered = np.abs(outcome.error_pct[after, arm]) <= 3 * outcome.std_pct[after, arm]
    assert covered.mean(axis=0).min() >= 0.9


@pytest.mark.parametrize("module", range(1, 9))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_switch_is_named_within_50_ms(fault, module):
    arm, time_s = ("upper", "lower")[module % 2], 0.15 + 0.0023 * module
    event = {"time_s": time_s, "arm": arm, "module": module, "switch": fault}
    scenario = load_scenario("realistic", {"duration_s": 0.3, "events": [event]})
    assert_named(scenario, simulate(scenario), fault, (arm, module), time_s)


@pytest.mark.slow
@pytest.mark.parametrize("module", range(1, 9))
@pytest.mark.parametrize("fault", FAULTS)
def test_the_same_on_a_separate_simulator(fault, module):
    time_s = 0.15 + 0.0031 * module
    effects = {"fault": {"time_s": time_s, "module": module}}
    case = record_case(RIG_CASES[fault], changes={"duration_s": 0.3}, effects=effects)
    assert_named(*case, fault, ("upper", module), time_s)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_long_arm_names_its_failed_switch(fault):
    event = {"time_s": 0.1, "arm": "upper", "module": 37, "switch": fault}
    scenario = resized(48, 0, {"modulation.carrier_hz": 1973.0, "duration_s": 0.25})
    scenario = load_scenario(scenario, {"events": [event]})
    assert_named(scenario, simulate(scenario), fault, ("upper", 37), 0.1)


@pytest.mark.parametrize("groups", [2, 4])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_switch_is_named_behind_a_groups_sensor(fault, groups):
    event = {"time_s": 0.15, "arm": "upper", "module": 6, "switch": fault}
    table = {"duration_s": 0.3, "sensors.voltage_groups": groups, "events": [event]}
    scenario = load_scenario("realistic", table)
    assert_named(scenario, simulate(scenario), fault, ("upper", 6), 0.15)


def test_a_short_is_named_although_it_stills_its_modules_own_sensor():
    event = {"time_s": 0.1, "arm": "upper", "module": 6, "switch": "shorted"}
    sensors = {"sensors.voltage_groups": 8, "sensors.voltage_noise_v": 1.2}
    scenario = load_scenario("realistic", sensors | {"duration_s": 0.15, "events": [event]})
    assert_named(scenario, simulate(scenario), "shorted", ("upper", 6), 0.1)


@pytest.mark.parametrize(
    "sensor", [{"time_constant_s": 32e-6}, {"delay_s": 1e-4}, {"average_s": 1e-4}], ids=str
)
def test_a_slow_sensor_raises_one_alarm_an_arm_and_blames_no_module(sensor):
    scenario = load_scenario("realistic", {"duration_s": 0.5, "truth.voltage_sensor": sensor})
    alarms = watch(scenario, [simulate(scenario)])
    assert sorted(named(alarms)) == [("untrusted", arm, None, True) for arm in ("lower", "upper")]
    assert all("calibrate" in alarm.cause for alarm in alarms)


@pytest.mark.parametrize("mistake", ["reversed current", "missing clamps"])
def test_a_wrong_description_blames_no_module(mistake):
    scenario = load_scenario("realistic", {"duration_s": 0.7, "protection.imbalance_pct": 30.0})
    block = simulate(load_scenario(scenario, {"converter.clamps": mistake != "missing clamps"}))
    if mistake == "reversed current":
        block = replace(block, i_arm=-block.i_arm)
    assert {alarm.kind for alarm in watch(scenario, [block])} == {"untrusted"}


def test_an_idle_converter_blames_no_module():
    scenario, block = record_case("m-no-load")
    assert [alarm for alarm in watch(scenario, [block]) if alarm.module] == []
    assert score(scenario, block).covered_share >= 0.9


def test_a_start_from_empty_raises_nothing_and_is_honest_throughout():
    scenario = load_scenario("start-up")
    block = simulate(scenario)
    assert watch(scenario, [block]) == []
    outcome = score(scenario, block)
    covered = np.abs(outcome.error_pct) <= 3 * outcome.std_pct
    assert covered[:10].all()
    assert covered.reshape(10, -1).mean(axis=1).min() >= 0.9


def test_a_stated_gain_tolerance_and_a_wrong_esr_show_in_the_standard_deviation():
    wrong_gain = {"truth.voltage_sensor": {"gain": 1.01}}
    scenario = load_scenario("realistic", wrong_gain)
    block = simulate(scenario)
    assert score(scenario, block).covered_share < 0.5
    told = load_scenario("realistic", {"sensors.voltage": {"gain_tolerance": 0.01}})
    assert score(told, block).covered_share >= 0.95
    block = simulate(load_scenario("realistic", {"truth.esr_ohm": 0.006}))
    assert score(scenario, block).covered_share >= 0.95


def test_a_signal_of_few_values_is_not_taken_for_a_clipped_one():
    scenario = load_scenario("realistic", {"duration_s": 0.2, "modulation.carrier_hz": 230.0})
    block = simulate(scenario)
    stepped = score(scenario, replace(block, v_arm=1200.0 * block.gates.sum(axis=2)))
    assert not any("clips" in warning for warning in stepped.warnings)
    clipped = score(scenario, replace(block, v_arm=np.minimum(block.v_arm, 8000.0)))
    assert any("clips" in warning for warning in clipped.warnings)
