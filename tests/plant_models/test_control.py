"""The built-in control, and the inputs that replace it."""

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import open_simulation
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError, RunError
from tests.plant_models.running import run

ONE_LEG = {"converter.phases": 1, "load.neutral": "tied"}
OWN_SENSORS = {"balancer": None, "control.module_noise": 0.0}


def harmonic(values, number):
    """Over the last cycle, as a phasor: sin ωt is 1, and cos ωt is j."""
    angle = 2 * np.pi * np.arange(1, 201) / 200
    return 2j * np.exp(-1j * number * angle) @ values[-200:] / 200


def spread_pct(block):
    return np.ptp(block.v_cap[len(block) // 2 :], axis=2).max() / 12


def test_grid_tied_holds_its_current_two_cycles_after_the_step():
    _, block = run("grid-tied")
    time_s = np.arange(1, len(block) + 1)[:, None] / 1e4
    wave = np.sin(2 * np.pi * (50 * time_s - np.arange(3) / 3))
    assert np.abs(block.i_out - 400 * wave)[5000:6000].max() < 0.02 * 400
    assert np.abs(block.i_out - 560 * wave)[6400:].max() < 0.02 * 560


def test_one_leg_draws_power_and_leads_as_told():
    changes = {"events": [{"time_s": 0.1, "active_a": -300.0, "reactive_a": 200.0}]}
    _, block = run("grid-tied", ONE_LEG | changes | {"duration_s": 0.3})
    assert harmonic(block.i_out[:, 0], 1) == pytest.approx(-300 + 200j, rel=0.02)


@pytest.mark.parametrize("preset", ["grid-tied", "realistic"])
def test_suppression_cuts_the_second_harmonic_by_nine_tenths(preset):
    def second_a(hz):
        _, block = run(preset, {"control.circulating_hz": hz, "duration_s": 0.3})
        return np.abs(harmonic(block.i_arm[:, ::2] + block.i_arm[:, 1::2], 2))

    assert (second_a(200.0) < 0.1 * second_a(0.0)).all()


def test_a_grid_converter_blocks_and_resumes():
    events = [{"time_s": 0.1, "blocked": True}, {"time_s": 0.14, "blocked": False}]
    _, block = run("grid-tied", {"events": events, "duration_s": 0.3})
    assert np.abs(block.i_out[1100:1400]).max() < 0.01
    assert not block.gates[1000:1400].any()
    assert np.abs(block.i_out[1400:]).max() < 1.2 * 400
    assert harmonic(block.i_out[:, 0], 1) == pytest.approx(400, rel=0.02)


@pytest.mark.parametrize("kind", ["level-shifted", "nearest-level", "held"])
def test_a_sorting_band_trades_spread_for_fewer_edges(kind):
    changes = {"modulation.kind": kind, "modulation.carrier_hz": 2000.0, "duration_s": 0.2}
    tight, loose = (
        run("sorted", OWN_SENSORS | changes | {"control.sort_band": band})[1]
        for band in (0.0, 0.03)
    )
    assert spread_pct(tight) < 1.5
    assert 3 < spread_pct(loose) < 3 + 2 * 1.5
    assert (
        np.abs(np.diff(loose.gates, axis=0)).sum() < np.abs(np.diff(tight.gates, axis=0)).sum() / 3
    )


def test_nearest_level_inserts_the_rounded_reference_and_skips_a_bypassed_module():
    events = [{"time_s": 0.0, "arm": "upper", "module": 1, "switch": "bypassed"}]
    _, block = run("sorted", OWN_SENSORS | {"events": events, "duration_s": 0.04})
    assert not block.gates[:, 0, 0].any()
    assert (block.gates.sum(axis=2) == np.rint(12 * block.reference))[1:].all()


def test_the_order_follows_the_signed_offsets_and_rotates_without_any():
    with open_simulation(load_scenario("sorted", {"modulation.index": 0.0})) as simulation:
        assert (simulation.advance(25).gates[1:].mean(axis=0) == 0.5).all()
        simulation.set_inputs({f"signed_offset_upper_{j + 1}": 0.001 * j for j in range(12)})
        block = simulation.advance(200)
    charging = block.i_arm[:-2, 0] >= 0  # measured, then one sample's latency
    assert 0 < charging.mean() < 1
    assert (block.gates[2:, 0] == ((np.arange(12) >= 6) == charging[:, None])).all()


@pytest.mark.parametrize("latency", [0.0, 0.3, 1.0])
def test_gates_from_outside_apply_after_the_latency(latency):
    scenario = load_scenario("bench", {"modulation.latency_samples": latency})
    with open_simulation(scenario) as simulation:
        simulation.set_inputs({"use_external_gates": 1})
        simulation.advance(2)
        simulation.set_inputs({"external_gate_lower_2": 1})
        block = simulation.advance(2)
    assert block.duty[:, 1, 1] == pytest.approx([1 - latency, 1])
    assert block.gates[1].sum() == 1
    assert block.reference[1] == pytest.approx([0, 0.2])


def test_references_from_outside_give_the_run_of_the_digital_sine():
    scenario, own = run("bench", {"duration_s": 0.02})
    with open_simulation(load_scenario(scenario, {"modulation.index": 0.0})) as simulation:
        for sample in range(200):
            swing = 0.45 * np.sin(2 * np.pi * (sample + 1.5) / 200)
            references = {
                "external_reference_upper": 0.5 - swing,
                "external_reference_lower": 0.5 + swing,
            }
            simulation.set_inputs(references | {"use_external_references": 1})
            last = simulation.advance(1)
    np.testing.assert_allclose(last.v_cap[0], own.v_cap[-1], atol=1e-6)


@pytest.mark.parametrize("latch", ["none", "half-period"])
def test_a_saturated_reference_does_not_switch_at_the_carriers_corners(latch):
    changes = {"modulation.latch": latch, "modulation.level_adjustment": 0.0}
    with open_simulation(load_scenario("bench", changes)) as simulation:
        simulation.set_inputs({"use_external_references": 1, "external_reference_upper": 1})
        gates = simulation.advance(40).gates[5:]
    assert gates[:, 0].all()
    assert not gates[:, 1].any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sample_hz": 1e6, "sensors.voltage.delay_s": 0.01}, "more than 2046 samples"),
        ({"sensors.voltage": {"ringing_share": 0.1, "ringing_decay_s": 1e-3}}, "rings too long"),
        ({"sensors.gate_delay_s": 0.01}, "less than 64 samples"),
        ({"converter.driver_delay_s": 0.01}, "within driver_delay_s"),
    ],
)
def test_a_delay_past_the_plants_memory_is_refused(changes, cause):
    with pytest.raises((InputError, RunError), match=cause):
        run("bench", changes)


def test_a_driver_a_sample_late_switches_as_the_gates_of_the_sample_before():
    changes = {"converter.driver_delay_s": 1e-4, "modulation.carrier_hz": 1973.0}
    _, block = run("balanced", changes | {"duration_s": 0.02})
    inserted_v = (block.gates[:-1] * block.v_cap[1:]).sum(axis=2)
    np.testing.assert_allclose(block.v_arm[1:], inserted_v, atol=20)


def test_a_slow_filter_behind_quick_stages_keeps_their_delay():
    """The stages' lags lie so far apart that the quick one falls within one cell of the table."""
    slow = {"sensors": None, "duration_s": 0.02, "truth.voltage_sensor.time_constant_s": 2e-3}
    lagged, delayed, neither = (
        run("balanced", slow | {f"truth.voltage_sensor.{key}": value})[1].v_arm
        for key, value in (
            ("first_order_hz", 1 / (2 * np.pi * 5e-6)),
            ("delay_s", 5e-6),
            ("delay_s", 0.0),
        )
    )
    assert np.abs(lagged - delayed).max() < 0.2 * np.abs(neither - delayed).max()
