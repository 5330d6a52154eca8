"""The built-in control through faults of the grid and the link."""

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import open_simulation
from orchestrator.scenario.design_check import design_warnings
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError
from tests.plant_models.running import run

LIMIT_A, RATED_V, CYCLE = 400, 1200, 200


def arm_means_v(block, first):
    """Over the cycle from that sample on."""
    return block.v_cap[first : first + CYCLE].mean(axis=(0, 2))


def active_a(block, first):
    """The peak of the current in phase with the grid, from the power in that cycle."""
    volts, amps = block.v_grid[first : first + CYCLE], block.i_out[first : first + CYCLE]
    return (volts * amps).sum(axis=1).mean() / (1.5 * np.abs(volts).max())


def test_a_dip_in_one_phase():
    _, block = run("grid-dip", {"duration_s": 0.72})
    assert np.abs(block.v_grid[4000:5500]).max(axis=0) == pytest.approx(
        [1500, 3000, 3000], rel=0.01
    )
    assert np.abs(block.i_out).max() < 1.2 * LIMIT_A
    assert not block.is_blocked.any()
    assert arm_means_v(block, 7000) == pytest.approx(RATED_V, rel=0.02)
    # No negative sequence, and a third of the limit in support of the positive one's 5/6.
    phasors = 2j * np.exp(-2j * np.pi * np.arange(1, 201) / 200) @ block.i_out[5200:5400] / CYCLE
    wanted = LIMIT_A * (np.sqrt(8) - 1j) / 3 * np.exp(-2j * np.pi * np.arange(3) / 3)
    assert phasors == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize("change", [{"grid_hz": 48.0}, {"grid_phase_deg": 20.0}])
def test_the_current_follows_the_grids_frequency_and_angle(change):
    _, block = run("grid-dip", {"duration_s": 0.52, "events": [{"time_s": 0.2} | change]})
    assert np.abs(block.i_out).max() < 1.2 * LIMIT_A
    assert np.abs(block.i_out - LIMIT_A / 3000 * block.v_grid)[5000:].max() < 0.05 * LIMIT_A
    assert arm_means_v(block, 5000) == pytest.approx(RATED_V, rel=0.02)


def test_full_bridges_stop_a_dc_faults_current_and_restart():
    _, block = run("dc-fault", {"duration_s": 0.8, "sensors": None, "truth.current_offset_a": None})
    blocks, restarts = np.flatnonzero(np.diff(block.is_blocked))
    assert 4000 < blocks < 4500 < restarts
    assert np.abs(block.i_arm[blocks + 50 : 4500]).max() < 1e-3
    assert active_a(block, 7800) == pytest.approx(300, rel=0.02)
    assert arm_means_v(block, 7800) == pytest.approx(RATED_V, rel=0.02)


def test_check_warns_of_the_energy_that_clearing_puts_into_the_modules():
    changes = {"duration_s": 0.47, "dc_link.inductance_h": 0.002}
    scenario, block = run("dc-fault", changes)
    (warning,) = design_warnings(scenario)
    said_pct = float(warning.split("about ")[1].split()[0])
    assert 100 * (block.v_cap[-1].mean() / block.v_cap[4490].mean() - 1) == pytest.approx(
        said_pct, rel=0.25
    )


def test_a_floating_neutrals_zero_sequence_does_not_drift():
    scenario = load_scenario("grid-tied", {"sensors.current_noise_a": 6.0, "events": []})
    with open_simulation(scenario) as simulation:
        reference = simulation.advance(5000).reference[-4000:]
    zero_sequence_v = 9600 * (reference[:, 1::2] - reference[:, ::2]).mean(axis=1) / 2
    fundamental_v = 2 * np.exp(-2j * np.pi * np.arange(4000) / CYCLE) @ zero_sequence_v / 4000
    assert abs(fundamental_v) < 1e-3 * 4080


@pytest.mark.parametrize(
    ("preset", "changes", "cause"),
    [
        ("full-bridge", {"converter.clamps": True}, "full bridges have no clamps"),
        ("dc-fault", {"dc_link": None}, "an ideal link would not feel it"),
        ("realistic", {"events": [{"time_s": 0.1, "grid_hz": 49.0}]}, r"needs a \[grid\]"),
        ("realistic", {"events": [{"time_s": 0.1, "switch": "right-upper-open"}]}, "right side"),
        ("grid-dip", {"events": [{"time_s": 0.1, "grid_share": [0.5, 1.0]}]}, "each of the 3"),
    ],
)
def test_what_does_not_apply_is_refused(preset, changes, cause):
    with pytest.raises(InputError, match=cause):
        run(preset, changes)
