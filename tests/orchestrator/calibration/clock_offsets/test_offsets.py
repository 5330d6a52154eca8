"""The offset between a scope's clock and a logic analyser's, found from their data."""

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator.calibration.clock_offsets.offsets import find_offsets
from orchestrator.scenario.loading import load_scenario
from tests.orchestrator.plants.recordings.replaying import NAMES, SCENARIO, csv_text, replay, saved
from tests.orchestrator.plants.recordings.two_clocks import Arm, logic_file, scope_file
from tests.rig_recordings import simulate_case

ARM = Arm(0.2)


def noisy(samples):
    return samples + np.random.default_rng(1).normal(size=samples.shape) * [0, 1, 0.02, 0, 0]


def found_for(paths, **tables):
    found = find_offsets(paths, load_scenario(SCENARIO, tables))
    return found.overrides, "\n".join(found.lines)


@pytest.mark.parametrize("offset_s", [0.0, 0.0003712, -0.0331, 86_400.12345])
def test_transitions_are_placed_to_microseconds(tmp_path, offset_s):
    samples = ARM.samples(30_000, 150_000)
    paths = [
        scope_file(tmp_path, noisy(samples)),
        logic_file(tmp_path, ARM.transitions(), offset_s),
    ]
    overrides, lines = found_for(paths)
    assert overrides == {"recording.offsets_s": [0, pytest.approx(offset_s, abs=2e-6)]}
    assert "cannot tell" not in lines
    joined = replay(paths, load_scenario(SCENARIO, overrides))
    assert (joined.table[:, 3:] == samples[:, 3:]).mean() > 0.995


def test_gates_with_no_times_are_placed_beside_a_scope_that_starts_before_zero(tmp_path):
    samples = ARM.samples()
    scope = scope_file(tmp_path, noisy(samples) - [0.05, 0, 0, 0, 0])
    paths = [scope, saved(tmp_path, csv_text(samples[30:, 3:], NAMES[3:]), "gates.csv")]
    overrides, _ = found_for(paths)
    assert overrides["recording.offsets_s"] == [0, pytest.approx(0.003, abs=1e-6)]
    joined = replay(paths, load_scenario(SCENARIO, overrides))
    np.testing.assert_array_equal(joined.table[:, 3:], samples[30:, 3:])


def test_the_scope_keeps_its_times_when_it_is_named_last(tmp_path):
    logic = logic_file(tmp_path, ARM.transitions(50_000, 120_000), 0.5)
    overrides, _ = found_for([logic, scope_file(tmp_path, noisy(ARM.samples()))])
    assert overrides == {"recording.offsets_s": [pytest.approx(0.5, abs=2e-6), 0]}


def test_a_drift_between_the_clocks_is_found(tmp_path):
    logic = logic_file(tmp_path, ARM.transitions(), 0.002, drift_ppm=100)
    overrides, _ = found_for([scope_file(tmp_path, noisy(ARM.samples())), logic])
    # 10 ppm is 2 µs over the record.
    assert overrides["recording.drifts_ppm"] == [0, pytest.approx(100, abs=10)]
    assert overrides["recording.offsets_s"] == [0, pytest.approx(0.002, abs=2e-6)]


@pytest.mark.parametrize(
    ("lag_s", "basis", "limit_s"), [(0, "steps", 1e-9), (2e-4, "waveforms", 3e-4)]
)
def test_gates_that_are_known_once_a_sample(tmp_path, lag_s, basis, limit_s):
    samples = Arm(0.2, lag_s=lag_s).samples()
    logic = logic_file(tmp_path, samples[100:, [0, 3, 4]], 0.01234)
    overrides, lines = found_for([scope_file(tmp_path, noisy(samples)), logic])
    assert overrides["recording.offsets_s"][1] == pytest.approx(0.01234, abs=limit_s)
    assert basis in lines


def test_a_sensor_s_lag_is_not_taken_for_an_offset(tmp_path):
    arm = Arm(0.2, lag_s=2e-5)
    logic = logic_file(tmp_path, arm.transitions(), 0.004)
    overrides, _ = found_for([scope_file(tmp_path, noisy(arm.samples())), logic])
    assert overrides["recording.offsets_s"][1] == pytest.approx(0.004, abs=5e-6)


def test_a_steady_converter_s_other_cycles_are_admitted_and_a_hint_picks_one(tmp_path):
    arm = Arm(0.2, periodic=True)
    paths = [
        scope_file(tmp_path, noisy(arm.samples())),
        logic_file(tmp_path, arm.transitions(), 0.033),
    ]
    overrides, lines = found_for(paths)
    assert overrides["recording.offsets_s"][1] == pytest.approx(0.033, abs=2e-6)
    assert "cannot tell it from one 20 ms away, but the gates repeat" in lines
    overrides, _ = found_for(paths, recording={"offsets_s": [0, 0.05]})
    assert overrides["recording.offsets_s"][1] == pytest.approx(0.053, abs=2e-6)


def test_groups_sensors_serve_as_the_arm_s(tmp_path):
    samples = ARM.samples()
    table = np.column_stack([samples[:, [0, 2]], ARM.module_volts[100::100]])
    scope = saved(
        tmp_path, csv_text(table, ["time", NAMES[2], "v_group_upper_1", "v_group_upper_2"])
    )
    paths = [scope, logic_file(tmp_path, ARM.transitions(), 0.004)]
    overrides, _ = found_for(paths, sensors={"voltage_groups": 2})
    assert overrides["recording.offsets_s"][1] == pytest.approx(0.004, abs=2e-6)


@pytest.mark.parametrize("kind", ["random", "stuck", "few"])
def test_gates_of_another_experiment_get_no_offset(tmp_path, kind):
    rows = ARM.transitions()[: 4 if kind == "few" else None]
    rows[:, 1:] = (
        1 if kind == "stuck" else np.random.default_rng(2).integers(2, size=(len(rows), 2))
    )
    overrides, lines = found_for(
        [scope_file(tmp_path, noisy(ARM.samples())), logic_file(tmp_path, rows)]
    )
    assert overrides == {}
    assert "logic.csv: the data cannot tell its offset, which stays 0 s" in lines


def test_a_short_list_is_placed_with_a_doubt(tmp_path):
    logic = logic_file(tmp_path, ARM.transitions(0, 10_000))
    overrides, lines = found_for([scope_file(tmp_path, noisy(ARM.samples())), logic])
    assert overrides["recording.offsets_s"][1] == pytest.approx(0, abs=2e-6)
    assert "this may be chance" in lines


def test_one_file_has_no_offset(tmp_path):
    assert found_for([scope_file(tmp_path, ARM.samples())]) == ({}, "")


@pytest.mark.slow
def test_calibrate_writes_the_offset_of_a_rig_with_a_slow_sensor(tmp_path):
    """The Hall transducer hides the steps, and the gates were logged only once a sample."""
    scenario, columns = simulate_case("x-prototype-lem", changes={"duration_s": 0.5})
    whole = pd.DataFrame(columns).set_index("time")
    gates = whole.filter(like="gate_")
    paths = [tmp_path / "scope.csv", tmp_path / "logic.csv"]
    whole.drop(columns=gates.columns).to_csv(paths[0])
    gates.set_axis(gates.index - 0.00731).to_csv(paths[1])
    orchestrator.calibrate(scenario, plant=paths, out=tmp_path / "new.toml")
    joined = replay(paths, tmp_path / "new.toml")
    np.testing.assert_array_equal(joined.block.gates.reshape(gates.shape), gates)
