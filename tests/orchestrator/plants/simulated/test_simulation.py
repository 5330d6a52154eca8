"""Stepping an FMU through a scenario: inputs, events, and others' FMUs through the map."""

import numpy as np
import pytest

from orchestrator.plants.simulated.fmu_export import export_fmu
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import join_blocks
from plant_models.errors import InputError
from tests.fmus.foreign import foreign_members, packed


def scenario_with(*events, **changes):
    return load_scenario("realistic", {"duration_s": 0.06, "events": list(events)} | changes)


def assert_same(block, other):
    for name, values in block.arrays().items():
        np.testing.assert_array_equal(other.arrays()[name], values, err_msg=name)


@pytest.mark.parametrize(
    ("key", "place", "value"),
    [
        ("index", "modulation.index", 0.6),
        ("level_adjustment", "modulation.level_adjustment", -0.03),
        ("load_resistance_ohm", "load.resistance_ohm", 20.0),
        ("load_inductance_h", "load.inductance_h", 0.01),
        ("dc_link_v", "converter.dc_link_v", 9000.0),
        ("capacitance_f", "truth.capacitance_f", 0.004),
        ("esr_ohm", "truth.esr_ohm", 0.02),
        ("leakage_ohm", "truth.leakage_ohm", 100.0),
    ],
)
def test_an_event_acts_from_its_time_as_the_scenarios_key_would(key, place, value):
    fixed = {"converter.dead_time_s": 0.0, "truth.initial_voltage_v": 1200.0}
    plain, late, early = (
        simulate(scenario_with(*events, **fixed))
        for events in ([], [{"time_s": 0.03, key: value}], [{"time_s": 0.0, key: value}])
    )
    assert_same(plain.rows(0, 300), late.rows(0, 300))
    assert (plain.v_cap[300] != late.v_cap[300]).any()
    keyed = simulate(scenario_with(**fixed, **{place: value}))
    np.testing.assert_allclose(early.v_cap, keyed.v_cap, atol=1e-6)


def test_a_fault_strikes_only_the_named_module():
    event = {"time_s": 0.01, "arm": "lower", "module": 3, "leakage_ohm": 10.0}
    change_v = (simulate(scenario_with(event)).v_cap - simulate(scenario_with()).v_cap)[100]
    assert change_v[1, 2] == pytest.approx(-1170 / 10 * 1e-4 / 0.00576, rel=0.05)
    assert np.sort(np.abs(change_v), axis=None)[-2] < 0.1


def test_block_size_changes_nothing_and_inputs_equal_events():
    events = [{"time_s": 0.0333, "index": 0.5}, {"time_s": 0.01, "voltage_sensor": "frozen"}]
    with open_simulation(scenario_with(events[1])) as simulation:
        parts = [simulation.advance(count) for count in (1, 99, 7, 226)]
        simulation.set_inputs({"index": 0.5})
        parts.append(simulation.advance(267))
    assert [part.first for part in parts] == [0, 1, 100, 107, 333]
    assert_same(simulate(scenario_with(*events)), join_blocks(parts))


def test_sensors_fail_and_recover():
    block = simulate(
        scenario_with(
            {"time_s": 0.01, "arm": "upper", "voltage_sensor": "frozen", "current_sensor": "zero"},
            {"time_s": 0.02, "voltage_sensor": "missing"},
            {"time_s": 0.03, "voltage_sensor": "healthy", "current_sensor": "healthy"},
        )
    )
    healthy = simulate(scenario_with())
    assert (block.v_arm[100:200, 0] == healthy.v_arm[99, 0]).all()
    assert (block.i_arm[100:300] == healthy.i_arm[100:300] * [0, 1]).all()
    assert np.isnan(block.v_arm[200:300]).all()
    assert_same(block.rows(300), healthy.rows(300))


def test_in_closed_loop_each_sample_carries_the_commands_in_force():
    with open_simulation(load_scenario("closed-loop")) as simulation:
        before = simulation.advance(2)
        simulation.set_inputs({"signed_offset_lower_2": 0.25, "level_adjustment": 0.0})
        after = simulation.advance(2)
    assert not before.signed_offset.any()
    assert np.argwhere(after.signed_offset == 0.25).tolist() == [[0, 1, 1], [1, 1, 1]]
    assert [*before.level_adjustment, *after.level_adjustment] == pytest.approx([0.02, 0.02, 0, 0])


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"indx": 0.5}, "no input 'indx'; the nearest: index"),
        ({"v_out": 0.5}, "no input 'v_out'"),
        ({"index": 3}, "index must be from 0 to 2, not 3"),
        ({"index": "high"}, "finite number, not 'high'"),
        ({"index": np.nan}, "finite number"),
        ({"carrier_hz": 100}, "carrier_hz cannot be set now"),
    ],
)
def test_a_bad_input_is_named_and_the_run_goes_on(inputs, cause):
    with open_simulation(scenario_with()) as simulation:
        with pytest.raises(InputError, match=cause):
            simulation.set_inputs(inputs)
        with pytest.raises(InputError, match="at least one sample"):
            simulation.advance(0)
        assert_same(simulation.advance(600), simulate(scenario_with()))


@pytest.mark.parametrize("fmi", [2, 3])
def test_our_exported_fmu_as_the_plant_follows_the_scenarios_rate_and_events(tmp_path, fmi):
    path = export_fmu(scenario_with(duration_s=0.03), tmp_path / "leg.fmu", fmi=fmi)
    scenario = scenario_with({"time_s": 0.02, "index": 0.7}, sample_hz=7000.0)
    with open_simulation(scenario, path) as simulation:
        assert_same(simulation.advance(420), simulate(scenario))


THEIRS = {
    "converter.modules": 2,
    "truth": None,
    "fmu.start_values": {"gain": 0.5},
    "channels": {
        "v_arm_upper": {"source": "arm[1]", "scale": 1000.0},
        "i_arm_upper": {"source": "arm[2]", "sign": -1},
        "gate_upper": "word",
        "index": {"source": "drive", "scale": 0.01},
    },
}


@pytest.mark.parametrize("fmi", [2, 3])
def test_anyones_fmu_runs_through_the_map_in_both_directions(tmp_path, fmi):
    path = packed(tmp_path / "theirs.fmu", foreign_members(fmi))
    with open_simulation(scenario_with({"time_s": 2e-4, "index": 0.8}, **THEIRS), path) as plant:
        block = plant.advance(4)
    assert plant.arms == ("upper",)
    assert block.v_arm[:, 0].tolist() == [500, 1000, 1500, 2000]
    assert block.i_arm[:, 0].tolist() == [90, 90, 80, 80]  # the scenario's index, then the event's
    assert block.gates[:, 0].tolist() == [[1, 0], [0, 1], [1, 1], [0, 0]]
    assert block.v_cap is None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"channels": {}}, r"v_arm_upper is missing.*It has: arm\[1\], arm\[2\], on, word"),
        ({"fmu.start_values": {"gian": 1.0}}, "no input 'gian'; the nearest: gain"),
        ({"events": [{"time_s": 9.0, "dc_link_v": 1.0}]}, "no input 'dc_link_v'"),
        ({"balancer": {}}, "no input 'signed_offset_upper_1'"),
    ],
)
def test_a_mismatch_is_found_before_the_run_and_lists_what_the_fmu_has(tmp_path, changes, cause):
    path = packed(tmp_path / "theirs.fmu", foreign_members())
    scenario = load_scenario(scenario_with(**THEIRS), changes)
    with pytest.raises(InputError, match=cause), open_simulation(scenario, path):
        pass
