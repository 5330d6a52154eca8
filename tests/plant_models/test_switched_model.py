"""The switched model against physics and against the paper's equations."""

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import open_simulation
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import RunError
from plant_models.modulation import carrier, carrier_shifts
from tests.plant_models.running import ring_clamp, run, true_values

QUIET = {"sensors": None, "truth.current_offset_a": 0.0}


def energy_residual(scenario, block):
    """What the link gave, less all that was stored or lost, and the losses within the arms."""
    converter, load, step_s = scenario.converter, scenario.load, 1 / scenario.sample_hz
    farad, esr_ohm, leakage_ohm = (
        true_values(scenario, key) for key in ("capacitance_f", "esr_ohm", "leakage_ohm")
    )
    i, load_a = block.i_arm, block.i_arm[:, ::2] - block.i_arm[:, 1::2]
    clamps_a = np.zeros((*i.shape, converter.modules + 1))
    if converter.clamps:
        clamps_a[..., 1:-1] = block.i_clamp
    above_a, own_a, inserted = clamps_a[..., :-1], clamps_a[..., 1:], block.gates
    through_a = i[..., None] + above_a
    capacitor_a = inserted * i[..., None] + own_a - (1 - inserted) * above_a
    module_w = (
        esr_ohm * capacitor_a**2
        + block.v_cap**2 / leakage_ohm
        + converter.switch_resistance_ohm * through_a**2
        + converter.junction_drop_v * np.abs(through_a)
        + (converter.clamp_resistance_ohm * own_a + converter.clamp_drop_v) * own_a
    )
    lost_w = module_w.sum(axis=(1, 2)) + converter.arm_resistance_ohm * (i**2).sum(axis=1)
    net_w = converter.dc_link_v / 2 * i.sum(axis=1) - load.resistance_ohm * (load_a**2).sum(axis=1)
    if scenario.grid:
        time_s = np.arange(1, len(block) + 1)[:, None] * step_s
        angle = (
            2 * np.pi * (scenario.modulation.output_hz * time_s - np.arange(converter.phases) / 3)
        )
        wave = np.sin(angle) + scenario.grid.fifth_harmonic * np.sin(5 * angle)
        net_w -= scenario.grid.peak_v * (wave * load_a).sum(axis=1)
    stored_j = (
        (farad * block.v_cap**2 + (converter.clamp_inductance_h or 0) * own_a**2).sum(axis=(1, 2))
        + converter.arm_inductance_h * (i**2).sum(axis=1)
        + load.inductance_h * (load_a**2).sum(axis=1)
    ) / 2
    residual_j = np.trapezoid(net_w - lost_w, dx=step_s) - (stored_j[-1] - stored_j[0])
    return residual_j, np.trapezoid(lost_w, dx=step_s)


@pytest.mark.parametrize("preset", ["level-adjusted", "realistic", "prototype", "three-phase"])
def test_energy_balances_to_a_small_share_of_the_losses(preset):
    residual_j, lost_j = energy_residual(
        *run(preset, QUIET | {"duration_s": 0.04, "sample_hz": 1e6})
    )
    assert abs(residual_j) < 0.001 * lost_j


@pytest.mark.parametrize(
    "changes", [{}, {"converter.phases": 1, "load.neutral": "tied", "converter.clamps": False}]
)
def test_energy_balances_on_the_grid(changes):
    finely = {"duration_s": 0.04, "sample_hz": 1e6, "grid.fifth_harmonic": 0.03}
    scenario, block = run("grid-tied", QUIET | finely | changes)
    residual_j, lost_j = energy_residual(scenario, block)
    assert np.abs(block.i_out).max() > 350
    assert abs(residual_j) < 0.001 * lost_j


def test_a_clamp_rings_as_equation_6_until_its_diode_blocks():
    _, clamp_a = ring_clamp(50.0)
    ohm, henry, farad = 2 * 0.002 + 0.0005 + 0.001, 1e-5, 0.003
    alpha = ohm / (2 * henry)
    omega = np.sqrt(1 / (henry * farad) - alpha**2)
    t = (np.arange(len(clamp_a)) + 0.5) * 1e-6
    ringing_a = 50 / np.sqrt(henry / farad - ohm**2 / 4) * np.exp(-alpha * t) * np.sin(omega * t)
    np.testing.assert_allclose(clamp_a, ringing_a * (omega * t < np.pi), atol=0.002 * 800)


def test_a_clamp_blocks_below_its_drop():
    assert ring_clamp(0.9, {"converter.clamp_drop_v": 1.0})[1].max() == 0
    assert ring_clamp(1.1, {"converter.clamp_drop_v": 1.0})[1].max() > 1


@pytest.mark.parametrize("follows_current", [False, True])
def test_gates_follow_the_modulator_with_equation_11_or_16(follows_current):
    changes = {"modulation.level_follows_current": follows_current, "duration_s": 0.04}
    offset = {"time_s": 0.0, "module": 2, "offset": 0.03}
    signed = {"time_s": 0.0, "module": 5, "signed_offset": -0.04}
    _, block = run("realistic", changes | {"events": [offset, signed]})
    t = (np.arange(1, len(block))[:, None, None] + np.linspace(0, 1, 2001)[1:, None]) / 1e4
    j = np.arange(8)
    for arm, (sign, shifts) in enumerate(((-1, j / 8), (1, j[::-1] / 8))):
        direction = np.sign(block.i_arm[:-1, arm, None, None])
        delta = 0.02 * (0.5 - j / 7) * (direction if follows_current else 1)
        reference = (1 + sign * 0.9 * np.sin(2 * np.pi * 50 * t)) / 2 - delta
        reference += 0.03 * (j == 1) - 0.04 * direction * (j == 4)
        margin = reference - (1 - np.abs(2 * ((2000 * t + shifts) % 1) - 1))
        assert direction.min() == -1
        np.testing.assert_allclose(block.duty[1:, arm], (margin > 0).mean(axis=1), atol=0.001)
        clear = np.abs(margin[:, -1]) > 1e-9
        assert (block.gates[1:, arm] == (margin[:, -1] > 0))[clear].all()


@pytest.mark.parametrize(
    ("order", "upper", "lower"),
    [
        ("mirrored", [0, 1, 2, 3], [3, 2, 1, 0]),
        ("same", [0, 1, 2, 3], [0, 1, 2, 3]),
        ("falling", [3, 2, 1, 0], [3, 2, 1, 0]),
        ("reversed", [3, 2, 1, 0], [0, 1, 2, 3]),
        ("interleaved", [0, 1, 2, 3], [3.5, 2.5, 1.5, 0.5]),
    ],
)
def test_the_plant_and_the_estimators_agree_on_each_order_of_carriers(order, upper, lower):
    changes = {"converter.modules": 4, "modulation.carrier_hz": 313.0, "modulation.index": 0.0}
    _, block = run("balanced", changes | {"duration_s": 0.01, "modulation.carrier_order": order})
    turns = 313 * np.arange(1, 101)[:, None, None] / 1e4 + np.array([upper, lower]) / 4
    np.testing.assert_array_equal(block.gates, carrier(turns) < 0.5)
    assert [list(4 * carrier_shifts(order, 4, arm)) for arm in ("upper", "lower")] == [upper, lower]


def test_dead_time_lengthens_each_pulse_by_itself_while_the_current_is_positive():
    changes = QUIET | {"duration_s": 0.3, "converter.dead_time_s": 1e-5, "sample_hz": 1e5}
    scenario, block = run("balanced", changes | {"converter.clamp_drop_v": 1e4})
    i, volts = block.i_arm[:, 0], block.v_cap[:, 0, 3]
    mean_a = (i[1:] + i[:-1]) / 2
    leaked_a = volts.mean() / true_values(scenario, "leakage_ohm")[0, 3]
    taken_a = 0.006 * (volts[-1] - volts[0]) / 0.3 + leaked_a
    extra_a = taken_a - (block.duty[1:, 0, 3] * mean_a).mean()
    assert extra_a == pytest.approx(1e-5 * 2000 * np.abs(mean_a).mean(), rel=0.02)


def test_noise_is_white_gaussian_and_seeded():
    offsets = {"truth.voltage_offset_v": -5.0}
    exact, noisy, again, other = (
        run("realistic", changes)[1]
        for changes in (QUIET, offsets, offsets, offsets | {"truth.seed": 2})
    )
    assert (noisy.v_cap == exact.v_cap).all()
    assert (noisy.v_arm == again.v_arm).all()
    errors = [(noisy.v_arm - exact.v_arm + 5) / 9.6, (noisy.i_arm - exact.i_arm - 0.3) / 0.6]
    errors = np.hstack([*errors, (other.v_arm - exact.v_arm + 5) / 9.6])
    assert np.abs(errors.mean(axis=0)).max() < 0.04
    np.testing.assert_allclose(
        np.cov(np.hstack([errors[1:], errors[:-1]]).T), np.eye(12), atol=0.05
    )
    assert (errors**4).mean() == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("modules", [2, 400])
def test_the_smallest_and_largest_arms_deliver_the_rated_current(modules):
    scale = modules / 8
    changes = {
        "duration_s": 0.1,
        "converter.modules": modules,
        "converter.dc_link_v": 9600.0 * scale,
        "converter.arm_inductance_h": 0.005 * scale,
        "converter.arm_resistance_ohm": 0.05 * scale,
        "load.resistance_ohm": 8.2 * scale,
        "truth": None,
    }
    _, block = run("balanced", changes)
    assert block.v_cap.shape == (1000, 2, modules)
    assert block.v_cap[-400:].mean() == pytest.approx(1200, rel=0.02)
    assert block.i_out[-400:].std() * np.sqrt(2) == pytest.approx(0.9 * 4800 / 8.2, rel=0.03)


@pytest.mark.parametrize("load_ohm", [0.0, 1e9])
def test_a_shorted_or_open_load_stays_bounded(load_ohm):
    _, block = run("realistic", {"duration_s": 0.1, "load.resistance_ohm": load_ohm})
    assert 0 <= block.v_cap.min() <= block.v_cap.max() < 9600
    assert np.abs(block.v_out).max() < 9600


def test_a_circuit_too_stiff_to_solve_is_refused_at_once():
    with open_simulation(load_scenario("balanced")) as simulation:
        simulation.set_inputs({"leakage_ohm_upper_1": 1e-12})
        with pytest.raises(RunError, match="time constant is too short"):
            simulation.advance(1)


def test_with_the_neutral_tied_each_phase_is_a_single_leg_at_its_angle():
    changes = QUIET | {"duration_s": 0.1, "load.neutral": "tied"}
    _, three = run("three-phase", changes)
    for phase in range(3):
        _, leg = run("realistic", changes | {"modulation.phase_deg": -120.0 * phase})
        arms = slice(2 * phase, 2 * phase + 2)
        np.testing.assert_allclose(three.v_cap[:, arms], leg.v_cap, atol=1e-6)
        np.testing.assert_allclose(three.i_arm[:, arms], leg.i_arm, atol=1e-6)
    assert np.abs(three.i_out.sum(axis=1)).max() > 1


def test_floating_load_currents_sum_to_zero_though_the_phases_differ():
    changes = QUIET | {"duration_s": 0.1, "truth.b_upper.capacitance_f": 0.003}
    _, block = run("three-phase", changes)
    load_a = block.i_arm[:, ::2] - block.i_arm[:, 1::2]
    assert np.abs(load_a).max() > 500
    assert np.abs(load_a.sum(axis=1)).max() < 1e-8
    assert np.abs(block.v_out.sum(axis=1)).max() < 0.01
