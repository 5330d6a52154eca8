"""Each design equation against the switched model."""

import numpy as np
import pytest

from orchestrator.scenario.design_check import design_warnings
from orchestrator.scenario.loading import load_scenario
from plant_models import design
from plant_models.averaged import steady_state
from tests.plant_models.converters import random_converter
from tests.plant_models.running import ring_clamp, run, true_values


def state_of(scenario):
    return steady_state(scenario.circuit())


def leakage_a(scenario):
    return scenario.converter.rated_module_v / true_values(scenario, "leakage_ohm")[0]


def second_harmonic_a(scenario, block):
    """Over the last tenth of a second."""
    circulating_a = block.i_arm[-1000:, :2].mean(axis=1)
    spectrum = np.fft.rfft(circulating_a, norm="forward")
    return 2 * abs(spectrum[round(scenario.modulation.output_hz / 5)])


@pytest.mark.parametrize("clamp_ohm", [0.0005, 0.05, 0.3])
def test_clamp_peak_and_ringing(clamp_ohm):
    scenario, clamp_a = ring_clamp(30.0, {"converter.clamp_resistance_ohm": clamp_ohm})
    loop = design.SeriesLoop.of_clamp(scenario.converter)
    assert clamp_a.max() == pytest.approx(loop.peak_current_a(30), rel=0.002)
    if loop.ringing_hz is None:
        assert clamp_a.min() > 0
    else:
        assert (clamp_a > 0).sum() * 1e-6 == pytest.approx(0.5 / loop.ringing_hz, rel=0.005)


def test_critical_damping_has_a_peak_too():
    assert design.SeriesLoop(2, 1, 1).peak_current_a(1) == pytest.approx(1 / np.e)


def test_the_least_inductance_holds_the_peak_just_under_its_limit():
    henry = design.SeriesLoop.of_clamp(load_scenario("balanced").converter).least_inductance_h(
        30, 200
    )
    assert 190 < ring_clamp(30.0, {"converter.clamp_inductance_h": henry})[1].max() <= 200


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("balanced", {}),
        ("balanced", {"modulation.index": 1.15, "load.inductance_h": 0.02}),
        ("prototype", {"converter.junction_drop_v": 0.0, "converter.dead_time_s": 0.0}),
        ("three-phase", {"converter.capacitance_f": 0.003, "converter.dead_time_s": 0.0}),
        (random_converter(5, 8, 1900.0), {}),
    ],
)
def test_arm_current_and_ripple(source, changes):
    scenario, block = run(source, changes | {"duration_s": 1.5, "truth": None, "sensors": None})
    state, current_a = state_of(scenario), block.i_arm[-1000:, 0]
    assert current_a.mean() == pytest.approx(state.mean_a, rel=0.02)
    assert np.abs(current_a).mean() == pytest.approx(state.mean_magnitude_a, rel=0.02)
    assert np.abs(current_a).max() == pytest.approx(state.peak_a, rel=0.04)
    assert second_harmonic_a(scenario, block) == pytest.approx(state.second_harmonic_a, rel=0.03)
    ripple_v = np.ptp(block.v_cap[-1000:, 0].mean(axis=1))
    assert ripple_v == pytest.approx(state.ripple_v, rel=0.03)


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("grid-tied", {"grid.reactive_a": 200.0}),
        ("grid-tied", {"grid.active_a": -400.0, "control": None}),
        ("balanced", {"control.circulating_hz": 200.0}),
        ("balanced", {"modulation.index": 1.1, "modulation.third_harmonic": 0.16}),
    ],
)
def test_the_same_under_control_and_with_a_third_harmonic(source, changes):
    plain = {"truth": None, "sensors": None, "events": None, "converter.dead_time_s": 0.0}
    scenario, block = run(source, changes | plain)
    state, current_a = state_of(scenario), block.i_arm[-1000:, 0]
    assert current_a.mean() == pytest.approx(state.mean_a, rel=0.02)
    assert np.abs(current_a).max() == pytest.approx(state.peak_a, rel=0.04)
    ripple_v = np.ptp(block.v_cap[-1000:, 0].mean(axis=1))
    assert ripple_v == pytest.approx(state.ripple_v, rel=0.03)
    swing = np.diff(block.reference[-1000:, :2])[:, 0]
    assert 2 * abs(np.fft.rfft(swing, norm="forward")[5]) == pytest.approx(state.index, rel=0.01)


@pytest.mark.parametrize("resistor_ohm", [0.0, 10.0])
def test_the_inrush_current(resistor_ohm):
    changes = {"start.resistor_ohm": resistor_ohm, "truth": None, "sensors": None}
    scenario, block = run("start-up", changes | {"duration_s": 0.02})
    loop = design.SeriesLoop.of_precharge(scenario.converter, resistor_ohm)
    assert block.i_arm.max() == pytest.approx(loop.peak_current_a(9600), rel=0.01)


@pytest.mark.parametrize("preset", ["balanced", "level-adjusted"])
@pytest.mark.parametrize("follows_current", [False, True])
def test_mean_clamp_currents(preset, follows_current):
    changes = {"modulation.level_adjustment": 0.03, "duration_s": 2.0}
    scenario, block = run(preset, changes | {"modulation.level_follows_current": follows_current})
    expected_a = design.mean_clamp_currents_a(
        scenario.modulation, state_of(scenario), leakage_a(scenario)
    )
    np.testing.assert_allclose(block.i_clamp[-2000:, 0].mean(axis=0), expected_a, rtol=0.07)


@pytest.mark.parametrize("follows_current", [False, True])
def test_modules_drift_apart_only_below_the_least_level_adjustment(follows_current):
    changes = {"modulation.level_follows_current": follows_current, "duration_s": 3.0}
    scenario = load_scenario("level-adjusted", changes)
    least = design.least_level_adjustment(
        scenario.modulation, state_of(scenario), leakage_a(scenario)
    )

    def spread_growth_v(share):
        _, block = run(scenario, {"modulation.level_adjustment": share * least})
        return np.diff(np.ptp(block.v_cap[:, 0].reshape(3, -1, 8).mean(axis=1), axis=1))[-1]

    assert spread_growth_v(0.85) > 5
    assert abs(spread_growth_v(1.15)) < 0.5


def test_a_rectifier_needs_a_negative_level_adjustment():
    for adjustment, drifts in ((0.03, True), (-0.03, False)):
        changes = {"grid.active_a": -400.0, "modulation.level_adjustment": adjustment}
        scenario, block = run("grid-tied", changes | {"duration_s": 0.4, "events": []})
        assert (np.ptp(block.v_cap[-200:].mean(axis=0), axis=1).max() > 60) == drifts
        assert bool(design_warnings(scenario)) == drifts


def test_the_grid_current_is_unstable_where_its_phase_margin_ends():
    for bandwidth_hz, stable in ((1400.0, True), (1900.0, False)):
        _, block = run("grid-tied", {"grid.bandwidth_hz": bandwidth_hz, "duration_s": 0.1})
        wanted_a = 400 * np.sin(2 * np.pi * 50 * np.arange(601, 1001) / 1e4)
        assert (np.std(block.i_out[600:, 0] - wanted_a) < 8) == stable
        assert (design.phase_margin_deg(bandwidth_hz, 1.5e-4) > 0) == stable


def test_the_circulating_current_is_largest_at_the_resonance():
    changes = {"converter.arm_resistance_ohm": 0.05, "converter.junction_drop_v": 0.0}
    base = load_scenario("prototype", changes | {"truth": None})
    detuning = design.resonant_output_hz(base.converter, base.modulation) / 50
    tuned_h = base.converter.arm_inductance_h * detuning**2
    below, on, above = (
        second_harmonic_a(*run(base, {"converter.arm_inductance_h": tuned_h * share**2}))
        for share in (0.95, 1, 1.05)
    )
    assert on > max(below, above)
