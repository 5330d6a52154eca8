"""Several files of one experiment, joined by time."""

import itertools

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import orchestrator
from orchestrator.cli import app
from orchestrator.scenario.loading import load_scenario, scenario_text
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    SCENARIO,
    assert_reads_as,
    csv_text,
    replay,
    saved,
)
from tests.orchestrator.plants.recordings.two_clocks import Arm, logic_file, scope_file

ARM = Arm(0.021)
SAMPLES, TRANSITIONS = ARM.samples(stop=20_001), ARM.transitions()


@pytest.fixture
def scope(tmp_path):
    return scope_file(tmp_path, SAMPLES)


def assert_joined(replayed, samples=SAMPLES):
    assert_reads_as(replayed, samples, rtol=1e-9)


@pytest.mark.parametrize("order", [1, -1])
def test_transitions_give_the_gates_and_the_exact_duty(tmp_path, scope, order):
    replayed = replay([scope, logic_file(tmp_path, TRANSITIONS)][::order], most=7)
    assert_joined(replayed)
    shares = (ARM.gates[:20_000] + ARM.gates[1:20_001]).reshape(200, 100, 2).mean(axis=1) / 2
    np.testing.assert_allclose(replayed.block.duty[:, 0], shares, atol=1e-6)
    assert "a list of transitions, each of which holds until the next" in replayed.warnings


@pytest.mark.parametrize("joined", [True, False])
def test_a_full_bridge_s_levels_serve_as_gates_and_give_a_signed_duty(tmp_path, scope, joined):
    names, signs = ["level_upper_1", "level_upper_2"], np.array([1, -1])
    if joined:
        paths = [scope, logic_file(tmp_path, TRANSITIONS * [1, *signs], names=names)]
    else:
        rows = np.column_stack([ARM.ticks_s, ARM.volts, ARM.amperes, ARM.gates * signs])
        paths = [saved(tmp_path, csv_text(rows[1:20_001], [*NAMES[:3], *names]))]
    block = replay(
        paths, converter=SCENARIO["converter"] | {"bridge": "full", "clamps": False}
    ).block
    np.testing.assert_array_equal(block.levels[:, 0], SAMPLES[:, 3:] * signs)
    shares = (ARM.gates[:20_000] + ARM.gates[1:20_001]).reshape(200, 100, 2).mean(axis=1) / 2
    np.testing.assert_allclose(block.duty[:, 0], shares * signs, atol=1e-6)


def test_a_faster_duty_with_negative_raw_values_is_scaled_before_it_is_clipped(tmp_path, scope):
    rows = np.column_stack([ARM.ticks_s, ARM.gates, np.full(ARM.gates.shape, -0.6)])[::10]
    names = ["gate_upper_1", "gate_upper_2", "d1", "d2"]
    channels = {f"duty_upper_{j}": {"source": f"d{j}", "scale": 0.5, "offset": 0.5} for j in (1, 2)}
    replayed = replay([scope, logic_file(tmp_path, rows, names=names)], channels=channels)
    np.testing.assert_allclose(replayed.block.duty, 0.2, atol=1e-6)


def test_each_file_has_an_offset_and_a_drift(tmp_path, scope):
    paths = [scope, logic_file(tmp_path, TRANSITIONS, -3.25, 200)]
    with pytest.raises(InputError, match=r"no time in common.*recording\.offsets_s.*calibrate"):
        replay(paths)
    assert_joined(replay(paths, recording={"offsets_s": [0, -3.25], "drifts_ppm": [0, 200]}))
    with pytest.raises(InputError, match="one value for each of the 2 files"):
        replay(paths, recording={"offsets_s": [0, 1, 2]})


def test_only_the_time_in_common_is_replayed(tmp_path, scope):
    rows = np.column_stack([ARM.ticks_s, ARM.gates])[5000:15_001:5]
    replayed = replay([scope, logic_file(tmp_path, rows)])
    assert_joined(replayed, SAMPLES[49:150])
    assert "99 of its 200 rows are left out" in replayed.warnings


def test_a_gap_in_the_gates_file_loses_its_gates_and_duties(tmp_path, scope):
    rows = np.delete(np.column_stack([ARM.ticks_s, ARM.gates]), np.s_[5050:6050], axis=0)[::5]
    block = replay([scope, logic_file(tmp_path, rows)]).block
    assert np.flatnonzero((block.gates[:, 0] < 0).all(axis=1)).tolist() == list(range(50, 60))
    assert np.flatnonzero(np.isnan(block.duty[:, 0]).all(axis=1)).tolist() == list(range(50, 61))
    np.testing.assert_allclose(block.v_arm[:, 0], SAMPLES[:, 1], rtol=1e-9)


def test_a_gap_in_the_currents_file_is_not_bridged(tmp_path):
    names = [NAMES[k] for k in (0, 1, 3, 4)]
    voltage = saved(tmp_path, csv_text(SAMPLES[:, [0, 1, 3, 4]], names))
    rows = np.delete(np.column_stack([ARM.ticks_s, ARM.amperes]), np.s_[5050:6050], axis=0)[3::10]
    expected = SAMPLES.copy()
    expected[50:60, 2] = np.nan
    replayed = replay([voltage, logic_file(tmp_path, rows, names=["i_arm_upper"])])
    assert_reads_as(replayed, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("times_us", "row_of_sample"),
    [
        # Sampled 30 µs after each instant: the nearest row is a later one, and is not the one.
        (np.arange(202) * 100 + 30, np.arange(200)),
        # Transitions, every other one just on an instant, where the old value still counts.
        (np.arange(404) // 2 * 100 + np.arange(404) % 2 * 13, np.arange(200) * 2 + 1),
    ],
)
def test_a_joined_reference_is_the_value_just_before_the_instant(tmp_path, times_us, row_of_sample):
    rows = np.column_stack([times_us * 1e-6, np.linspace(0.1, 0.9, len(times_us))])
    paths = [
        saved(tmp_path, csv_text(SAMPLES)),
        logic_file(tmp_path, rows, names=["reference_upper"]),
    ]
    np.testing.assert_allclose(replay(paths).block.reference[:, 0], rows[row_of_sample, 1])


def test_a_further_file_without_values_adds_lost_ones(tmp_path):
    probe = saved(
        tmp_path, "Sample Rate: 20 kHz\nv_cap_upper_1,spare\n" + ",1.5\n" * 9, "probe.csv"
    )
    assert np.isnan(replay([saved(tmp_path, csv_text(SAMPLES)), probe]).block.v_cap).all()


def test_a_list_of_transitions_does_not_hold_for_ever(tmp_path, scope):
    replayed = replay([scope, logic_file(tmp_path, ARM.transitions(stop=10_000))])
    assert 95 <= len(replayed.block) <= 110
    assert "rows are left out" in replayed.warnings


def test_a_file_for_each_gate_with_the_same_names(tmp_path, scope):
    paths = [scope]
    for j in (1, 2):
        rows = TRANSITIONS[np.diff(TRANSITIONS[:, j], prepend=-1) != 0][:, [0, j]]
        paths.append(logic_file(tmp_path, rows, names=["D0"], name=f"gate {j}.csv"))
    with pytest.raises(InputError, match=r"2 columns named 'D0'.*such as file = 2"):
        replay(paths, channels={"gate_upper_1": "D0", "gate_upper_2": "D0"})
    channels = {f"gate_upper_{j}": {"source": "D0", "file": j + 1} for j in (1, 2)}
    assert_joined(replay(paths, channels=channels))


def test_a_time_column_for_each_gate(tmp_path, scope):
    columns = []
    for j in (1, 2):
        columns += list(TRANSITIONS[np.diff(TRANSITIONS[:, j], prepend=-1) != 0][:, [0, j]].T)
    rows = (", ".join(map(str, row)) for row in itertools.zip_longest(*columns, fillvalue=""))
    header = "Time[s], gate_upper_1, Time[s], gate_upper_2"
    assert_joined(replay([scope, saved(tmp_path, "\n".join([header, *rows, ""]))]))


@pytest.mark.parametrize("spelling", ["{:d}", "0x{:02X}", "0b{:08b}"])
def test_transitions_as_a_word(tmp_path, scope, spelling):
    rows = [f"{t:.9f}, {spelling.format(int(a + 2 * b))}" for t, a, b in TRANSITIONS]
    path = saved(tmp_path, "\n".join(["Time[s], Data", *rows, ""]))
    assert_joined(replay([scope, path], channels={"gate_upper": "Data"}))


def test_fast_rows_that_state_only_their_rate(tmp_path, scope):
    header = "; CSV generated by libsigrok\n; Channels (2/8): D0, D1\n; Samplerate: 1 MHz\nD0,D1\n"
    path = saved(tmp_path, header + csv_text(ARM.gates, []))
    assert_joined(replay([scope, path], channels={"gate_upper_1": "D0", "gate_upper_2": "D1"}))


def test_files_with_clock_times_and_of_different_formats(tmp_path):
    start = pd.Timestamp("2024-03-01 10:00", tz="UTC")
    analog = pd.DataFrame(SAMPLES[:, 1:3], start + pd.to_timedelta(SAMPLES[:, 0], "s"), NAMES[1:3])
    analog.to_parquet(tmp_path / "scope.parquet")
    local = (start + pd.to_timedelta(TRANSITIONS[:, 0], "s")).tz_convert("+01:00")
    pd.DataFrame(TRANSITIONS[:, 1:], local, NAMES[3:]).to_csv(tmp_path / "logic.csv")
    replayed = replay([tmp_path / "scope.parquet", tmp_path / "logic.csv"])
    # Seconds since 1970 resolve a quarter of a microsecond.
    sure = np.abs(SAMPLES[:, :1] - TRANSITIONS[:, 0]).min(axis=1) > 1e-6
    np.testing.assert_array_equal(replayed.table[sure, 1:], SAMPLES[sure, 1:])


def test_a_file_that_adds_nothing_or_is_given_twice_is_named(tmp_path, scope):
    paths = [scope, logic_file(tmp_path, TRANSITIONS)]
    spare = logic_file(tmp_path, TRANSITIONS, names=["a", "b"], name="spare.csv")
    assert "spare.csv: none of its columns is used" in replay([*paths, spare]).warnings
    with pytest.raises(InputError, match="one file is given twice"):
        replay([*paths, scope])


def test_a_damaged_first_row_of_a_narrow_file_is_not_dropped_in_silence(tmp_path, scope):
    scope.write_text(scope.read_text().replace("\n0.0001,", "\nO.0001,"))
    replayed = replay([scope, logic_file(tmp_path, TRANSITIONS)])
    assert_joined(replayed, SAMPLES[1:])
    assert "a line below its names is skipped: O.0001, " in replayed.warnings


def test_absent_gates_are_said_to_be_indispensable(scope):
    with pytest.raises(InputError, match=r"The gates are indispensable.*second --plant"):
        replay(scope)


def test_the_command_joins_two_plants_and_shows_their_factors(tmp_path):
    names = ["time", "v_arm_upper (kV)", "i_arm_upper"]
    scope = saved(tmp_path, csv_text(SAMPLES[:, :3] * [1, 1e-3, 1], names))
    scenario = saved(tmp_path, scenario_text(load_scenario(SCENARIO)), "arm.toml")
    arguments = [scenario, "--plant", scope, "--plant", logic_file(tmp_path, TRANSITIONS)]
    arguments += ["--out", tmp_path / "out", "--in-process"]
    result = CliRunner().invoke(app, ["run", *map(str, arguments)])
    assert result.exit_code == 0, result.output
    assert "is multiplied by 1000, from kV" in " ".join(result.output.split())
    block = orchestrator.open_run(tmp_path / "out").read()
    np.testing.assert_allclose(block.v_arm[:, 0], SAMPLES[:, 1], rtol=1e-9)
    np.testing.assert_array_equal(block.gates[:, 0], SAMPLES[:, 3:])
