"""Further FMUs beside the simulated converter."""

import csv

import numpy as np
import pytest

import orchestrator
from orchestrator import InputError, RunError, load_scenario, open_run
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.signals import join_blocks
from tests.fmus.foreign import foreign_members, packed
from tests.needs import ROOT
from tests.processes import mmc_hil

EXAMPLE = ROOT / "examples" / "coupled_fmu"
COLD = {"kelvin_per_joule": 0.0}
QUICK = {"estimators": "tests.own_estimators:Blind", "in_process": True}


def winding(folder, name="winding", *replacements):
    """The example's FMU, with some of its text replaced."""
    files = [EXAMPLE / "modelDescription.xml", *EXAMPLE.glob("sources/*")]
    members = {file.relative_to(EXAMPLE).as_posix(): file.read_text() for file in files}
    for old, new in replacements:
        assert any(old in text for text in members.values())
        members = {key: text.replace(old, new) for key, text in members.items()}
    return str(packed(folder / f"{name}.fmu", members))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """The example's `[[coupled]]`."""
    source = winding(tmp_path_factory.mktemp("example"))
    return {"source": source, "inputs": {"i_out": "current"}, "outputs": {"v_grid": "voltage"}}


def coupled(*tables, **changes):
    changes = {"duration_s": 0.04, "coupled": list(tables)} | changes
    return load_scenario(EXAMPLE / "scenario.toml", changes)


def rms_share(values, right):
    return np.linalg.norm(values - right) / np.linalg.norm(right)


def simulated(scenario):
    with open_simulation(scenario) as simulation:
        return simulation.advance(scenario.samples), simulation.warnings


def test_an_rl_load_matches_the_built_in_one_and_half_the_period_halves_the_difference(table):
    fine = {"sample_hz": 40_000.0, "duration_s": 0.06}
    built_in = simulate(coupled(**fine, load={"resistance_ohm": 8.0, "inductance_h": 0.002}))
    differences = []
    for period_s in (50e-6, 25e-6):
        block, warnings = simulated(
            coupled(table | {"period_s": period_s, "options": COLD}, **fine)
        )
        assert not warnings
        differences.append(rms_share(block.i_out, built_in.i_out))
    assert differences[0] < 0.01
    assert differences[1] / differences[0] == pytest.approx(0.5, abs=0.1)


def test_a_period_that_creates_energy_is_warned_of(table):
    (warning,) = simulated(coupled(table | {"period_s": 5e-4}, duration_s=0.02))[1]
    assert "is too long: holding v_grid" in warning


def test_more_inductance_than_the_plant_has_ends_the_run(table):
    with pytest.raises(RunError, match=r"unstable; .* inductance into \[load\]"):
        simulate(coupled(table | {"options": {"inductance_h": 0.004}}))


def test_the_plant_holds_each_output_through_the_next_period_however_it_is_stepped(table):
    scenario = coupled(table | {"period_s": 1.5e-4}, duration_s=0.005)
    block = simulate(scenario)
    given = block.coupled["winding_voltage"]
    assert np.isnan(given[:2]).all()
    assert (block.v_grid[:3] == 0).all()
    assert (block.v_grid[3:, 0] == given[2:-1]).all()
    assert len(set(given[2:])) == 33
    with open_simulation(scenario) as simulation:
        pieces = join_blocks([simulation.advance(count) for count in (1, 2, 7, 90)])
    np.testing.assert_array_equal(pieces.coupled.values, block.coupled.values)


def test_an_fmu_feeds_the_link_and_another_takes_its_output_at_its_own_period(table, tmp_path):
    sagging = {"source": "voltage", "sign": -1, "offset": -9600.0}
    cable = table | {
        "name": "cable",
        "inputs": {"i_dc": "current"},
        "outputs": {"dc_link_v": sagging},
    }
    cable["options"] = COLD | {"resistance_ohm": 1.0, "inductance_h": 0.0}
    source = packed(tmp_path / "other.fmu", foreign_members(3))
    other = {"source": source, "period_s": 1e-3, "inputs": {"cable_voltage": "drive"}}
    load = {"resistance_ohm": 8.0, "inductance_h": 0.002}
    block = simulate(coupled(cable, other, load=load))
    built_in = simulate(
        coupled(load=load, dc_link={"resistance_ohm": 1.0}, **{"load.resistance_ohm": 7.75})
    )
    assert np.abs(block.i_dc - built_in.i_dc).max() < 0.01 * built_in.i_dc.max()
    outputs = block.coupled
    assert (outputs["other_arm_2"][19::20] == -outputs["cable_voltage"][19::20]).all()


def test_a_unit_with_a_prefix_is_converted(table, tmp_path):
    in_kv = ('<Real unit="V"/>', '<Real unit="kV"/>')
    options = {"resistance_ohm": 0.008, "inductance_h": 1e-6} | COLD
    scaled = table | {"source": winding(tmp_path, "winding", in_kv), "options": options}
    plain = simulate(coupled(table | {"options": COLD}))
    np.testing.assert_allclose(simulate(coupled(scaled)).i_out, plain.i_out, atol=0.01)


@pytest.mark.parametrize(
    ("keys", "changes", "cause"),
    [
        ({"inputs": {"i_uot": "current"}}, {}, r"inputs.i_uot: unknown key; the nearest: i_out"),
        ({"outputs": {"v_grid": "volts"}}, {}, "no such output as 'volts'"),
        ({"inputs": {}}, {}, "its input current is fed by nothing"),
        ({"inputs": {"v_out": "current"}}, {}, "the unit of current is A, which does not fit V"),
        ({"outputs": {"v_grid": "warming"}}, {}, "the unit of warming is K, which does not fit V"),
        ({"options": {"resistance": 1.0}}, {}, "resistance_ohm"),
        ({"period_s": 7e-5}, {}, "whole number of samples"),
        ({"source": "absent.fmu"}, {}, "no such file"),
        ({"outputs": {"active_a": {"source": "voltage", "scale": 2.0}}}, {}, r"needs a \[grid\]"),
        (
            {"outputs": {"dc_link_v": "voltage"}},
            {"events": [{"time_s": 0.01, "dc_link_v": 9000.0}]},
            r"events\[1\]: dc_link_v is already decided by coupled\[1\]",
        ),
        (
            {"inputs": {"i_out_a": "current"}, "outputs": {"v_grid_a": "voltage"}, "name": "a"},
            {
                "converter.phases": 3,
                "grid": {"peak_v": 1000.0},
                "events": [{"time_s": 0, "grid_hz": 49.0}],
            },
            "no FMU gives v_grid_b",
        ),
    ],
)
def test_a_wrong_map_is_refused_with_its_cause(table, keys, changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate(coupled(table | keys, **changes))


def test_each_phase_may_have_an_fmu_of_its_own(table):
    tables = [
        table
        | {
            "name": p,
            "options": COLD,
            "inputs": {f"i_out_{p}": "current"},
            "outputs": {f"v_grid_{p}": "voltage"},
        }
        for p in "abc"
    ]
    three = {"converter.phases": 3, "load.neutral": "floating"}
    block = simulate(coupled(*tables, **three))
    built_in = simulate(
        coupled(**three, **{"load.resistance_ohm": 8.0, "load.inductance_h": 0.002})
    )
    assert rms_share(block.i_out, built_in.i_out) < 0.01


def test_two_fmus_cannot_set_one_input(table):
    with pytest.raises(InputError, match=r"coupled\[2\].outputs.v_grid: .* already decided"):
        simulate(coupled(table, table | {"name": "second"}))


def test_a_run_records_and_exports_the_outputs(table, tmp_path):
    scenario = coupled(table, duration_s=0.01)
    run = orchestrator.run(scenario, out=tmp_path / "run", **QUICK)
    assert 0 < run.summary["plant_counters"]["coupling_energy_pct"] < 2
    np.testing.assert_array_equal(run.read().coupled.values, simulate(scenario).coupled.values)
    mmc_hil("export", tmp_path / "run", tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["winding_warming"]) == pytest.approx(
        run.read().coupled["winding_warming"][-1]
    )


def test_the_emulator_couples_them_too(table, tmp_path):
    scenario = coupled(table, duration_s=0.01)
    run = orchestrator.run(scenario, plant="emulator://", out=tmp_path / "run", **QUICK)
    np.testing.assert_allclose(run.read().i_arm, simulate(scenario).i_arm, atol=1e-3)


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        ("return fmi2Error", "failed in its step from 0.005 s"),
        ("x[FORMER_A] = 0.0 / 0.0", "at 0.00505 s gives voltage = nan"),
        ("*(volatile int *)0 = 0", "winding.fmu"),
    ],
)
def test_an_fmu_that_fails_ends_the_run_and_its_samples_are_kept(table, tmp_path, mishap, cause):
    line = "    x[VOLTAGE_V] ="
    source = winding(tmp_path, "winding", (line, f"if (from_s > 0.00499) {mishap};{line}"))
    with pytest.raises(RunError, match=cause):
        orchestrator.run(coupled(table | {"source": source}), out=tmp_path / "run", **QUICK)
    kept = open_run(tmp_path / "run").read()
    assert len(kept) == 101
    assert np.isfinite(kept.coupled.values[:100]).all()
