"""What is stated of sensors and devices is undone or allowed for, on the separate rig simulator."""

import pytest

from orchestrator import load_scenario
from tests.estimator_node.scoring import score
from tests.estimator_node.watching import watch
from tests.rig_recordings import record_case

SHORT = {"duration_s": 0.4}


def mean_error_pct(outcome):
    return abs(outcome.error_pct[len(outcome.error_pct) // 2 :].mean(axis=(0, 2))).max()


def test_a_stated_tail_bow_and_diode_leave_no_error_in_either_arm():
    own = {"tail_share": -0.01, "tail_s": 1e-3}
    sensor = {"tail_share": 0.02, "bow_share": 0.004, "full_scale": 500.0}
    effects = {"voltage_sensor": sensor | {"lower": own}}
    scenario, block = record_case("m-diode-drop", changes=SHORT, effects=effects)
    told = {
        "sensors.voltage": sensor,
        "sensors.lower.voltage": own,
        "converter.diode_excess_v": -0.3,
    }
    assert mean_error_pct(score(load_scenario(scenario, told), block)) < 0.1

    unsure = told | {"converter.diode_excess_v": 0.0, "converter.drop_tolerance_v": 0.3}
    outcome = score(load_scenario(scenario, unsure), block)
    assert mean_error_pct(outcome) > 0.3
    assert outcome.covered_share > 0.9


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("s-hum-strong", {"sensors.hum_tolerance_v": 19.0}),
        ("s-across-arm", {"sensors.voltage_across": "arm", "sensors.current.delay_s": 0.0}),
    ],
)
def test_sigma_covers_the_error_and_no_alarm_is_raised(name, told):
    scenario, block = record_case(name, changes={"duration_s": 0.6})
    scenario = load_scenario(scenario, told)
    assert score(scenario, block).covered_share > 0.9
    assert watch(scenario, [block]) == []
