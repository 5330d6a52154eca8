"""Each arm's own sensors, from the scenario to the plant, the file and the wire."""

import tomllib

import numpy as np
import pytest

from estimator_node.settings import JobSettings
from orchestrator import InputError, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import scenario_text

UNLIKE = {
    "converter.phases": 3,
    "sensors.voltage": {"gain": 1.02, "delay_s": 1e-6},
    "sensors.lower.voltage": {"gain": 1.0, "tail_share": 0.01},
    "sensors.b_lower.voltage": {"tail_share": 0.0},
    "truth.voltage_sensor": {"delay_s": 2e-6},
    "truth.c_upper.voltage_sensor": {"gain": 0.9},
}


def test_an_estimator_is_told_its_own_arms_sensors_after_the_wire():
    sent = load_scenario("realistic", UNLIKE).job_settings().model_dump(exclude_defaults=True)
    job = JobSettings.model_validate(sent)
    told = {arm: job.setup(arm).sensors.voltage for arm in ("c_upper", "a_lower", "b_lower")}
    assert [(each.gain, each.tail_share, each.delay_s) for each in told.values()] == [
        (1.02, 0.0, 1e-6),
        (1.0, 0.01, 1e-6),
        (1.0, 0.0, 1e-6),
    ]


def test_the_true_sensors_follow_the_stated_ones_also_in_a_stored_scenario():
    scenario = load_scenario("realistic", UNLIKE)
    for each in (scenario, load_scenario(tomllib.loads(scenario_text(scenario)))):
        chains = [each.circuit().arm_sensor(arm, "voltage") for arm in each.converter.arms]
        assert [chain.gain for chain in chains] == [1.02, 1.0, 1.02, 1.0, 0.9, 1.0]
        assert {chain.delay_s for chain in chains} == {2e-6}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensors.a_upper.voltage.gain": 1.0}, "sensors.a_upper: a single leg has only"),
        ({"sensors.upper.voltage.bits": 12}, "sensors.upper: bits: bits need a range"),
        ({"truth.lower.current_sensor.first_order_hz": 5.0}, "truth.lower: first_order_hz: a c"),
        ({"sensors.upper.voltage.gian": 1.0}, "did you mean sensors.upper.voltage.gain"),
        ({"sensors.upper.voltage.gain": 0.0}, "sensors.upper.voltage.gain: should be greater"),
        ({"sensors.voltage_across": "arm", "sensors.voltage_groups": 2}, "voltage_across: with"),
    ],
)
def test_a_wrong_key_is_refused_by_its_name(changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario("realistic", changes)


def test_the_link_is_recorded_only_if_it_is_said_to_be_known():
    rippling = {"duration_s": 0.01, "dc_link": {"ripple_share": 0.01, "ripple_hz": 100.0}}
    assert simulate(load_scenario("realistic", rippling)).v_dc is None
    block = simulate(load_scenario("realistic", rippling | {"sensors.dc_link_tolerance": 0.001}))
    expected_v = 9600 + 96 * np.sin(2 * np.pi * np.arange(1, 101) / 100)
    assert block.arm_samples(1).v_dc == pytest.approx(expected_v)
