"""The switched model against the same circuit, solved by ngspice."""

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.needs import need_program
from tests.plant_models.converters import random_converter
from tests.plant_models.running import run
from tests.spice_trace import spice_trace
from tests.traces import FAULT_TRACES, IDEAL_TRACES, load_fault_trace, load_trace


def capacitor_error_pct(scenario, ours, theirs):
    return 100 * np.abs(ours.v_cap - theirs.v_cap).max() / scenario.converter.rated_module_v


def assert_ideal_match(scenario, theirs):
    ours = simulate(scenario)
    assert capacitor_error_pct(scenario, ours, theirs) < 0.05
    assert np.abs(ours.i_arm - theirs.i_arm).max() < 0.005 * np.abs(theirs.i_arm).max()
    np.testing.assert_allclose(ours.duty, theirs.duty, atol=0.0011)  # the traces move some edges
    alike = (ours.gates == theirs.gates).all(axis=2)
    assert alike.mean() > 0.97
    assert np.abs(ours.v_arm - theirs.v_arm)[alike].max() < 0.001 * scenario.converter.dc_link_v


@pytest.mark.parametrize("name", IDEAL_TRACES)
def test_ideal_traces(name):
    assert_ideal_match(*load_trace(name))


@pytest.mark.parametrize(("name", "limit"), [("real-imbalanced", 0.25), ("real-prototype", 1.5)])
def test_traces_with_dead_time_and_junctions(name, limit):
    scenario, theirs = load_trace(name)
    assert capacitor_error_pct(scenario, simulate(scenario), theirs) < limit


@pytest.mark.parametrize("name", FAULT_TRACES)
def test_full_bridges_and_faults_of_the_link_and_the_grid(name):
    scenario, theirs = load_fault_trace(name)
    ours = simulate(scenario)
    assert capacitor_error_pct(scenario, ours, theirs) < 0.1
    assert np.abs(ours.i_arm - theirs.i_arm).max() < 0.01 * np.abs(theirs.i_arm).max()
    np.testing.assert_allclose(ours.duty, theirs.duty, atol=0.0011)
    if theirs.v_dc is not None:
        np.testing.assert_allclose(ours.v_dc, theirs.v_dc, atol=0.01 * scenario.converter.dc_link_v)


def test_another_converter_whose_arms_differ():
    need_program("ngspice")
    lower = {"capacitance_f": [0.004, 0.007, 0.005], "initial_voltage_v": [900.0, 950.0, 940.0]}
    changes = {"truth.lower": lower, "modulation.phase_deg": 40.0, "converter.dc_link_v": 2800.0}
    scenario = load_scenario(random_converter(11, 3, 640.0, duration_s=0.04), changes)
    assert_ideal_match(scenario, spice_trace(scenario))


@pytest.mark.slow
def test_a_leg_without_clamps():
    need_program("ngspice")
    table = random_converter(12, 3, 730.0, duration_s=0.04)
    apart = {"truth.initial_voltage_v": [750.0, 800.0, 850.0]}  # clamps would even these out
    scenario = load_scenario(table, apart | {"converter.clamps": False})
    assert_ideal_match(scenario, spice_trace(scenario))


@pytest.mark.parametrize("clamps", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_blocked_start_charges_until_the_diodes_hold_the_current_at_zero(clamps):
    need_program("ngspice")
    changes = {
        "converter.clamps": clamps,
        "start": {"blocked_s": 1.0, "resistor_ohm": 0.5},  # so little that the charge overshoots
        "truth.lower.capacitance_f": [0.004, 0.007, 0.005],
        "truth.current_offset_a": None,
        "sensors": None,
    }
    scenario = load_scenario(random_converter(13, 3, 730.0, duration_s=0.03, real=True), changes)
    ours, theirs = simulate(scenario), spice_trace(scenario)
    assert capacitor_error_pct(scenario, ours, theirs) < 0.5
    assert np.abs(ours.i_arm - theirs.i_arm).max() < 0.005 * theirs.i_arm.max()
    assert (ours.i_arm[-50:] == 0).all()
    np.testing.assert_allclose(ours.v_arm[-50:].mean(0), theirs.v_arm[-50:].mean(0), rtol=0.01)


@pytest.mark.parametrize("carrier_hz", [170.0, 200.0, 450.0, 3000.0])
@pytest.mark.parametrize(("seed", "real"), [(1, False), (2, False), (3, True)])
def test_much_finer_steps_change_little(carrier_hz, seed, real):
    table = random_converter(seed, 8, carrier_hz, duration_s=0.1, real=real)
    scenario, usual = run(table)
    _, fine = run(table, {"sample_hz": 640_000.0})
    error_v = np.abs(usual.v_cap - fine.v_cap[63::64]).max()
    # A junction's drop keeps its sign for a whole step, which is only accurate to first order.
    assert 0 < 100 * error_v / scenario.converter.rated_module_v < (0.05 if real else 0.01)
