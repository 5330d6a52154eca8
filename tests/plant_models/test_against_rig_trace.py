"""The switched model against a separate simulator of a laboratory rig."""

import pytest

from tests import rig_trace
from tests.plant_models.rig_cases import compare, noise_free

EARLY_FAULT = {"fault": {"time_s": 0.02}}
QUICK_START = {"start": {"blocked_s": 0.02, "charging_s": 0.03, "ramp_s": 0.02}}


def assert_alike(apart, capacitors_pct):
    assert apart.capacitors_pct < capacitors_pct
    assert apart.arm_voltage_pct < 3
    assert apart.arm_current_pct < 0.5
    assert apart.gates_pct < 0.5
    assert apart.reference < 0.002


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        ("s-iso-200khz", {"controller": {"digital": True}, "modulator": {"latch": "half-period"}}),
        ("s-lv25", {"current_sensor": {"second_order_hz": 5e3, "gain": 1.02, "delay_s": 3e-5}}),
        ("s-sinc3", {"logger": {"gate_delay_s": 1.3e-4}, "modulator": {"third_harmonic": 0.16}}),
        ("s-clip-v", {"modulator": {"carrier_order": "interleaved", "latch": "period"}}),
        ("c-digital-half", {"modulator": {"carrier_order": "same", "driver_delay_s": 3e-6}}),
        ("m-noclamp-as-is", {"modulator": {"carrier_order": "reversed"}}),
        ("m-ripple-300", {}),
        ("baseline", {"probe": {"across": "arm"}, "voltage_sensor": {"lower": {"delay_s": 2e-5}}}),
        # Sorted only once, at the start, so that no near tie can send the two apart.
        ("c-pd", {"controller": {"sort_every": 10**6}, "circuit": {"clamps": False}}),
        ("c-nlm-30us", {"controller": {"sort_every": 10**6, "digital": False}}),
        ("c-ccsc", {"controller": {"balancing_gain": 1.0}}),
        ("x-grid-ccsc", {"grid": {"active_a": [[0.0, 0.0], [0.02, 300.0]]}}),
    ],
)
def test_sensors_modulators_and_control(name, effects):
    assert_alike(compare(*noise_free(name, 0.05, effects)), 0.25)


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        ("s-multiplexed", {"voltage_sensor": {"lower": {"gain": 0.98}}}),
        ("s-tail-300us", {"voltage_sensor": {"lower": {"time_constant_s": 2e-5, "tail_s": 1e-3}}}),
        ("s-bow", {}),
        ("baseline", {"circuit": {"diode_excess_v": -8.0}}),
    ],
)
def test_effects_of_a_per_cent_are_right_to_a_fraction_of_one(name, effects):
    apart = compare(*noise_free(name, 0.05, effects))
    assert_alike(apart, 0.1)
    assert apart.arm_voltage_pct < 0.4


def test_fast_ringing_once_the_other_simulator_resolves_it(monkeypatch):
    monkeypatch.setattr(rig_trace, "LONGEST_STEP_S", 0.05e-6)
    assert_alike(compare(*noise_free("x-good-bench", 0.02)), 0.25)


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        ("m-open-upper", EARLY_FAULT),
        ("m-open-lower", EARLY_FAULT),
        ("m-shorted", EARLY_FAULT),
        ("m-bypassed", EARLY_FAULT),
        ("m-precharge", QUICK_START),
        # With clamps, the other simulator's arm voltage chatters once the current has stopped.
        ("m-trip", EARLY_FAULT | {"circuit": {"clamps": False}}),
    ],
)
def test_faults_and_a_start(name, effects):
    assert_alike(compare(*noise_free(name, 0.08, effects)), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["m-open-upper", "m-open-lower", "m-precharge"])
def test_a_whole_second_through_a_fault_or_a_start(name):
    assert_alike(compare(*noise_free(name, 1.0)), 0.5)
