"""A few rows of the rig simulator's table: what is found, and how well the estimator then does."""

import pytest

from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator import calibrate, load_scenario
from tests.rig_recordings import record_case, simulate_case
from tests.rig_table import CALIBRATION, KNOWN_LINK, judge, write_recording

pytestmark = pytest.mark.slow

US = 1e-6


@pytest.fixture
def calibrated(tmp_path):
    """Calibrates a case on one seed and load, and holds it to its row on another."""

    def calibrate_and_judge(name, overrides=None, without=(), **options):
        stated, columns = simulate_case(name, **CALIBRATION, **options)
        columns = {key: each for key, each in columns.items() if not key.startswith(without)}
        path = write_recording(columns, tmp_path / "rig.parquet")
        calibration = calibrate(load_scenario(stated, overrides), path)
        block = record_case(name, **options)[1]
        verdict = judge(name, calibration.scenario, block, calibrated=True)
        assert verdict.misses == [], verdict
        return calibration

    return calibrate_and_judge


def of_both_arms(scenario, kind):
    return [getattr(scenario.sensors.of_arm(arm), kind) for arm in ("upper", "lower")]


def test_a_hall_transducer_is_found_although_much_else_is_stated_wrongly(calibrated):
    wrong = {"modulation.carrier_order": "same", "modulation.latch": "period", "sensors": None}
    calibration = calibrated("s-lv25-16k", wrong | {"converter.dead_time_s": None})
    sensors, modulation = calibration.scenario.sensors, calibration.scenario.modulation
    assert sensors.voltage.time_constant_s == pytest.approx(17.4 * US, rel=0.03)
    assert (sensors.voltage_noise_v, sensors.current_noise_a) == pytest.approx((9.6, 0.6), rel=0.1)
    assert (modulation.carrier_order, modulation.latch) == ("mirrored", "none")
    assert calibration.scenario.converter.dead_time_s == pytest.approx(2 * US, abs=0.3 * US)
    assert calibration.warnings == []


def test_ringing_a_driver_and_a_latch_are_found(calibrated):
    scenario = calibrated("x-good-bench").scenario
    for voltage in of_both_arms(scenario, "voltage"):
        ringing = voltage.ringing_hz, voltage.ringing_decay_s
        assert ringing == pytest.approx((500e3, 3 * US), rel=0.15)
        assert scenario.converter.driver_delay_s + mean_delay_s(voltage) == pytest.approx(
            1.2 * US, abs=0.4 * US
        )
    assert (scenario.modulation.latch, scenario.modulation.digital) == ("half-period", True)


def test_with_an_unknown_link_a_common_gain_error_is_allowed_for_but_not_corrected(calibrated):
    calibration = calibrated("x-university")
    upper, lower = of_both_arms(calibration.scenario, "voltage")
    assert upper.gain + lower.gain == pytest.approx(2, abs=2e-4)
    assert upper.gain_tolerance == pytest.approx(0.005, abs=0.0015)
    (warning,) = calibration.warnings
    assert "sensors.dc_link_tolerance" in warning


def test_each_divider_of_a_mosfet_bench_gets_its_own_tail_and_gain(calibrated):
    calibration = calibrated("x-mosfet-divider", KNOWN_LINK)
    upper, lower = of_both_arms(calibration.scenario, "voltage")
    assert (upper.tail_share, lower.tail_share) == pytest.approx((0.01, -0.005), abs=0.003)
    assert (upper.gain, lower.gain) == pytest.approx((1.002, 0.998), abs=0.0015)
    assert calibration.warnings == []


def test_where_held_gates_change_is_found(calibrated):
    scenario = calibrated("c-nlm-30us", {"modulation.kind": "phase-shifted"}).scenario
    assert scenario.modulation.kind == "nearest-level"
    assert scenario.modulation.latency_samples == pytest.approx(0.3, abs=0.05)


def test_late_gates_are_told_from_an_early_voltage(calibrated):
    sensors = calibrated("s-gates-late-100us").scenario.sensors
    assert sensors.gate_delay_s == pytest.approx(100 * US, abs=US)
    assert sensors.current.delay_s == 0


def test_a_delay_of_whole_carrier_slots_is_not_taken_for_none(calibrated):
    effects = {"voltage_sensor": {"delay_s": 125 * US}, "current_sensor": {"delay_s": 62.5 * US}}
    scenario = calibrated("s-iso-100khz", effects=effects).scenario
    for voltage in of_both_arms(scenario, "voltage"):
        assert voltage.second_order_hz == pytest.approx(100e3, rel=0.1)
        assert voltage.delay_s == pytest.approx(125 * US, abs=US)
    for current in of_both_arms(scenario, "current"):
        assert current.delay_s == pytest.approx(62.5 * US + 2.25 * US, abs=5 * US)


def test_a_sigma_delta_filter_is_found_with_its_order(calibrated):
    for voltage in of_both_arms(calibrated("s-sinc3").scenario, "voltage"):
        assert (voltage.average_s, voltage.average_order) == (pytest.approx(12.8 * US, rel=0.03), 3)


def test_the_modulator_is_found_with_no_reference_column(calibrated):
    effects = {"modulator": {"carrier_order": "interleaved"}}
    modulation = calibrated("c-third", without="reference", effects=effects).scenario.modulation
    assert modulation.carrier_order == "interleaved"
    assert modulation.third_harmonic == pytest.approx(1 / 6, abs=0.01)


@pytest.mark.parametrize(
    "name", ["s-iso-100khz", "x-good-bench", "s-lv25", "s-delay-100us", "m-noclamp-as-is"]
)
def test_with_no_calibration_it_is_right_or_names_the_cause(name):
    verdict = judge(name, *record_case(name), calibrated=False)
    assert verdict.misses == [], verdict


def test_carriers_in_another_order_than_stated_accuse_no_module_of_leaking():
    verdict = judge("c-order-same", *record_case("c-order-same", seed=301), calibrated=False)
    assert verdict.misses == [], verdict
