"""Plants that are wired wrongly, idle or unusual get the right result, or a refusal by name."""

import functools

import numpy as np
import pytest

from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator import InputError, calibrate, load_scenario, run
from tests.orchestrator.calibration.made_up import changed, swapped
from tests.rig_recordings import simulate_case
from tests.rig_table import KNOWN_LINK, write_recording

pytestmark = pytest.mark.slow

US = 1e-6
SLOW_SENSORS = {
    "truth.voltage_sensor": {"time_constant_s": 12 * US, "delay_s": 20 * US},
    "truth.current_sensor": {"delay_s": 60 * US},
}


@functools.cache
def half_second(name):
    return simulate_case(name, changes={"duration_s": 0.5})


@pytest.fixture
def calibrate_changed(tmp_path):
    """Calibrates a case whose columns a function has changed."""

    def calibrate_columns(name, change=dict, overrides=None):
        scenario, columns = half_second(name)
        path = write_recording(change(dict(columns)), tmp_path / "rig.parquet")
        return calibrate(load_scenario(scenario, overrides), path)

    return calibrate_columns


def test_reversed_sensors_and_swapped_gates_are_named_and_mended(tmp_path):
    scenario, columns = half_second("baseline")
    columns = swapped(dict(columns), ("gate_upper_3", "gate_upper_4"))
    columns["probe"] = -columns.pop("i_arm_upper") / 100
    columns["v_arm_lower"] = -columns["v_arm_lower"]
    path = write_recording(columns, tmp_path / "rig.parquet", true_voltages=True)
    channel = {"channels.i_arm_upper": {"source": "probe", "scale": 100.0}}
    calibration = calibrate(scenario, path, overrides=channel)
    told = "\n".join(calibration.warnings)
    assert "upper arm's current is reversed" in told
    assert "lower arm's voltage is reversed" in told
    assert "upper arm's gates 3 and 4 are swapped" in told
    assert len(calibration.warnings) == 3
    again = run(
        calibration.scenario, plant=path, in_process=True, out=tmp_path / "run", report=False
    )
    assert again.summary["estimators"]["edge-aware"]["max_error_pct"] < 1
    assert again.summary["warnings"] == []


def test_gates_numbered_from_the_bottom_are_turned_round(calibrate_changed):
    pairs = [(f"gate_lower_{j}", f"gate_lower_{9 - j}") for j in range(1, 5)]
    scenario = calibrate_changed("baseline", lambda columns: swapped(columns, *pairs)).scenario
    assert scenario.modulation.carrier_order == "mirrored"
    sources = {name: channel.source for name, channel in scenario.channels.items()}
    assert sources == dict(pairs) | {second: first for first, second in pairs}


def test_a_voltage_sensor_that_clips_is_still_calibrated(calibrate_changed):
    most_v = 0.85 * half_second("s-lv25")[0].converter.dc_link_v

    def clipped(columns):
        return changed(columns, "v_arm", lambda v: np.minimum(v, most_v))

    sensors = calibrate_changed("s-lv25", clipped).scenario.sensors
    for arm in ("upper", "lower"):
        sensor = sensors.of_arm(arm).voltage
        assert sensor.range[1] == pytest.approx(most_v)
        assert mean_delay_s(sensor) == pytest.approx(17.4 * US, rel=0.03)


def test_a_reversed_current_that_clips_gets_its_range_turned_round(calibrate_changed):
    most_a = float(np.quantile(half_second("baseline")[1]["i_arm_upper"], 0.97))
    least_a = float(np.quantile(half_second("baseline")[1]["i_arm_upper"], 0.03))

    def reversed_and_clipped(columns):
        return changed(columns, "i_arm", lambda a: -np.clip(a, least_a, most_a))

    ends_a = calibrate_changed("baseline", reversed_and_clipped).scenario.sensors.current.range
    assert ends_a == pytest.approx([least_a, most_a])


def test_swapped_gates_of_a_fast_recording_are_mended_with_no_duty_named(tmp_path):
    scenario, columns = simulate_case("baseline", changes={"sample_hz": 200e3, "duration_s": 0.3})
    columns = swapped(dict(columns), ("gate_upper_3", "gate_upper_4"))
    path = write_recording(columns, tmp_path / "scope.parquet")
    calibration = calibrate(scenario, path, overrides={"sample_hz": 10e3})
    assert set(calibration.scenario.channels) == {"gate_upper_3", "gate_upper_4"}


def test_a_lag_that_the_data_cannot_tell_is_not_written_as_known(calibrate_changed):
    def idle_arm(columns):
        kept = {key: each for key, each in columns.items() if "lower" not in key}
        return changed(kept, "i_arm", lambda a: np.random.default_rng(0).normal(0, 1, len(a)))

    calibration = calibrate_changed("m-no-load", idle_arm)
    assert any("current sensor's lag" in line for line in calibration.unknown)
    assert calibration.scenario.sensors.current is None


def test_missing_clamps_are_noticed(calibrate_changed):
    calibration = calibrate_changed("x-conventional-nlm", overrides={"converter.clamps": True})
    assert not calibration.scenario.converter.clamps
    assert calibration.warnings == [
        "the converter has no working clamps, so converter.clamps is now false"
    ]


def test_one_arm_with_lost_samples_is_enough(calibrate_changed):
    lost = np.repeat(np.random.default_rng(0).random(500) < 0.05, 10)

    def upper_arm(columns):
        kept = {key: each for key, each in columns.items() if "lower" not in key}
        return {key: each[~lost] for key, each in kept.items()}

    calibration = calibrate_changed("s-lv25", upper_arm)
    assert mean_delay_s(calibration.scenario.sensors.voltage) == pytest.approx(17.4 * US, rel=0.03)
    assert any("takes both arms" in line for line in calibration.unknown)


def test_a_trip_ends_the_samples_that_are_used(tmp_path):
    scenario, columns = simulate_case(
        "m-trip", effects={"fault": {"time_s": 0.3}}, changes={"duration_s": 0.4}
    )
    calibration = calibrate(scenario, write_recording(columns, tmp_path / "rig.parquet"))
    assert calibration.source.startswith("0.29")
    assert all("noise" in key for key in calibration.changes)
    assert calibration.warnings == []


def test_a_current_of_the_wrong_scale_is_refused(calibrate_changed):
    with pytest.raises(InputError, match="current's scale"):
        calibrate_changed("baseline", lambda columns: changed(columns, "i_arm", lambda a: a / 10))


def test_a_failed_switch_is_not_taken_for_noise(tmp_path):
    scenario, columns = simulate_case("m-open-upper")
    with pytest.raises(InputError, match="upper arm's module 3"):
        calibrate(scenario, write_recording(columns, tmp_path / "rig.parquet"))


def test_held_gates_that_come_with_duty_leave_every_delay_to_the_sensors():
    calibration = calibrate("sorted", overrides=SLOW_SENSORS)
    scenario = calibration.scenario
    assert scenario.modulation.latency_samples == 1
    assert mean_delay_s(scenario.sensors.voltage) == pytest.approx(32 * US, abs=15 * US)
    assert scenario.sensors.current.delay_s == pytest.approx(60 * US, abs=6 * US)
    # The simulated rig keeps the sensors that it had, and the scenario its other tables.
    before = load_scenario("sorted", SLOW_SENSORS)
    assert scenario.circuit().voltage_sensor == before.circuit().voltage_sensor
    assert scenario.circuit().current_sensor == before.circuit().current_sensor
    assert scenario.balancer == before.balancer


LONG_ARM = {
    "converter.modules": 100,
    "converter.dc_link_v": 120e3,
    "converter.arm_inductance_h": 0.0625,
    "load.resistance_ohm": 102.5,
    "modulation.carrier_hz": 1973.0,
    "sensors.voltage_noise_v": 120.0,
}


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [("three-phase", {"sensors.voltage_groups": 2}), ("realistic", LONG_ARM), ("start-up", {})],
    ids=["three phases in groups", "long arm", "blocked at first"],
)
def test_other_converters_give_the_same_sensors(preset, overrides):
    stated = load_scenario(preset, overrides | SLOW_SENSORS)
    sensors = calibrate(stated).scenario.sensors
    assert mean_delay_s(sensors.voltage) == pytest.approx(32 * US, abs=US)
    assert sensors.current.delay_s == pytest.approx(60 * US, abs=6 * US)
    assert sensors.voltage_noise_v == pytest.approx(stated.sensors.voltage_noise_v, rel=0.15)


def test_full_bridges_whose_arms_have_unlike_sensors():
    own = {"voltage_sensor.gain": 1.006, "current_sensor.delay_s": 10 * US}
    overrides = SLOW_SENSORS | {f"truth.lower.{key}": value for key, value in own.items()}
    calibration = calibrate("full-bridge", overrides=overrides | KNOWN_LINK)
    for arm, gain, lag_s in (("upper", 1.0, 60 * US), ("lower", 1.006, 10 * US)):
        sensors = calibration.scenario.sensors.of_arm(arm)
        assert mean_delay_s(sensors.voltage) == pytest.approx(32 * US, abs=US)
        assert sensors.voltage.gain == pytest.approx(gain, abs=sensors.voltage.gain_tolerance)
        assert sensors.current.delay_s == pytest.approx(lag_s, abs=15 * US)
    assert calibration.warnings == []
