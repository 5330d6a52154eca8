"""Rates, gaps, rounded times, decimation and variable steps, on synthetic files."""

import asyncio

import numpy as np
import pytest

from orchestrator.plants.recordings.plant import open_recording
from orchestrator.plants.recordings.readers.text import lines as text_lines
from orchestrator.plants.recordings.timebase import timing
from orchestrator.plants.recordings.timebase.tracks import Track
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    SCENARIO,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)


@pytest.fixture(params=["whole", "in small chunks"])
def replayed(request, tmp_path, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(text_lines, "_CHUNK_BYTES", 200)
        monkeypatch.setattr(timing, "_CHUNK_ROWS", 16)
    return lambda table, names=NAMES, **keys: replay(
        saved(tmp_path, csv_text(table, names)), most=7, **keys
    )


@pytest.mark.parametrize("start_s", [0, -0.002, 0.00123456, 86400])
def test_the_file_s_own_times_are_kept(replayed, start_s):
    table = clean_table()
    table[:, 0] += start_s - 1e-4
    assert_reads_as(replayed(table), table)


@pytest.mark.parametrize("absent", [[1], [20], [38], range(5, 30), range(1, 39, 3)])
def test_missing_rows_are_lost_samples(replayed, absent):
    expected = clean_table()
    expected[absent, 1:] = np.nan
    assert_reads_as(replayed(np.delete(clean_table(), absent, axis=0)), expected)


def test_a_repeated_row_does_not_hide_a_missing_one(replayed):
    table, expected = clean_table(), clean_table()
    table[11, 0] = table[10, 0]
    expected[10, 1:], expected[11, 1:] = table[11, 1:], np.nan
    result = replayed(table)
    assert_reads_as(result, expected)
    assert "1 of its rows repeat a time" in result.warnings


@pytest.mark.parametrize(
    ("rate_hz", "decimals"), [(12e3, 6), (12e3, 5), (12e3, 4), (8e3, 4), (30e3, 5), (10e3, 3)]
)
def test_rounded_times_change_nothing(replayed, rate_hz, decimals):
    table = clean_table(300, rate_hz)
    table[:, 0] = table[:, 0].round(decimals)
    result = replayed(table, sample_hz=rate_hz)
    np.testing.assert_array_equal(result.table[:, 1:], table[:, 1:])
    assert result.block.duty is None


def test_a_gap_shows_among_rounded_times(replayed):
    table = clean_table(300, 12e3)
    table[:, 0] = table[:, 0].round(5)
    result = replayed(np.delete(table, range(100, 150), axis=0), sample_hz=12e3)
    table[100:150, 1:] = np.nan
    np.testing.assert_array_equal(result.table[:, 1:], table[:, 1:])


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (2, "its rate is 5000 Hz, but sample_hz is 10000; set sample_hz"),
        (1.005, "its rate is 9950.249 Hz"),
        (1e3, 'set recording.time_unit = "ms"'),
        (1e6, 'set recording.time_unit = "us"'),
        (1e4, "counts rows, set recording.rate_hz"),
        (1e-3, "too short for sample_hz"),
        (-1, "time goes back from -0.0001 to -0.0002 s in row 2"),
        (0, "its time never advances"),
    ],
)
def test_a_rate_that_cannot_serve_is_refused(replayed, factor, message):
    with pytest.raises(InputError, match=message):
        replayed(clean_table() * [factor, 1, 1, 1, 1])


def test_a_wild_time_is_refused(replayed):
    table = clean_table()
    table[-1, 0] = 1e6
    with pytest.raises(InputError, match="limit of 100 samples a row"):
        replayed(table)


def test_a_clock_error_and_an_overridden_rate_are_said(replayed):
    result = replayed(clean_table() * [1.0002, 1, 1, 1, 1])
    np.testing.assert_array_equal(result.table[:, 1:], clean_table()[:, 1:])
    assert "200 ppm" in result.warnings
    result = replayed(clean_table() * [1e4, 1, 1, 1, 1], recording={"rate_hz": 1e4})
    np.testing.assert_array_equal(result.table[:, 1:], clean_table()[:, 1:])
    assert "it gives 1 Hz, but recording.rate_hz overrides that" in result.warnings


def test_a_file_without_times(replayed):
    result = replayed(clean_table()[:, 1:], NAMES[1:])
    assert_reads_as(result)
    assert "its rate is taken to be sample_hz" in result.warnings
    result = replayed(clean_table(80)[:, 1:], NAMES[1:], recording={"rate_hz": 2e4})
    assert_reads_as(result, clean_table(80, 2e4)[1::2])


def test_a_counter_places_the_rows_of_a_file_without_times(replayed):
    table, expected = clean_table() * [1e4, 1, 1, 1, 1], clean_table()
    expected[7, 1:] = np.nan
    assert_reads_as(replayed(np.delete(table, 7, axis=0), ["counter", *NAMES[1:]]), expected)


def test_a_faster_file_is_decimated_and_its_gates_give_the_duty(replayed):
    table = clean_table(400, 1e5)
    result = replayed(table)
    assert_reads_as(result, table[9::10])
    halves = (table[:-1, 3:] + table[1:, 3:]) / 2  # an edge counts as half-way between two rows
    duty = halves[9:].reshape(39, 10, 2).mean(axis=1)
    np.testing.assert_allclose(result.block.duty[1:, 0], duty, atol=1e-6)
    assert "decimated by 10" in result.warnings
    assert replayed(table, recording={"duty_from_gates": False}).block.duty is None


def test_a_faster_file_s_own_duty_is_averaged(replayed):
    duty = np.random.default_rng(1).random((200, 2))
    table = np.column_stack([clean_table(200, 5e4), duty])
    result = replayed(table, [*NAMES, "duty_upper_1", "duty_upper_2"])
    np.testing.assert_allclose(result.block.duty[:, 0], duty.reshape(40, 5, 2).mean(1), atol=1e-6)


def test_a_gap_or_an_empty_gate_spoils_only_its_own_samples(replayed):
    table = clean_table(400, 1e5)
    table[302, 3] = np.nan
    result = replayed(np.delete(table, range(105, 125), axis=0))
    assert np.flatnonzero(np.isnan(result.block.v_arm)).tolist() == [10, 11]
    assert np.flatnonzero(np.isnan(result.block.duty[:, 0, 0])).tolist() == [10, 11, 12, 30]
    assert np.flatnonzero(np.isnan(result.block.duty[:, 0, 1])).tolist() == [10, 11, 12]


def test_between_rows_the_arm_voltage_agrees_with_the_gates(replayed):
    table = clean_table(256, 25_600)
    table[:, 1], table[:, 2] = 1200 * table[:, 3:].sum(axis=1), 1e4 * table[:, 0]
    times, v_arm, i_arm, *gates = replayed(table).table.T
    np.testing.assert_allclose(times, np.arange(1, 101) / 1e4)
    np.testing.assert_array_equal(v_arm, 1200 * sum(gates))
    assert np.abs(i_arm - 1e4 * times).max() <= 0.5 / 2.56 + 1e-9
    assert np.isclose(i_arm, 1e4 * times).sum() > 30


@pytest.mark.parametrize("repeats", [True, False])
def test_a_solver_s_variable_steps_give_the_exact_duty(replayed, repeats):
    rng = np.random.default_rng(2)
    duty = rng.uniform(0.1, 0.9, 40)
    on, off = (np.arange(40) + 0.05) / 1e4, (np.arange(40) + 0.05 + duty) / 1e4
    points = [(0.0, 0), (0.004, 0), *((t, 1) for t in on), *((t, 0) for t in off)]
    points += [(t, int(((on < t) & (t < off)).any())) for t in rng.uniform(0, 0.004, 100)]
    if repeats:
        points = [*((t, 0) for t in on), *((t, 1) for t in off), *points]
    times, gate = np.transpose(sorted(points, key=lambda point: point[0]))
    result = replayed(np.column_stack([times, 1200 * gate, 1e4 * times, gate, 1 - gate]))
    np.testing.assert_allclose(result.block.duty[1:, 0, 0], duty, atol=1e-6)
    np.testing.assert_array_equal(result.block.v_arm, np.zeros((41, 1)))
    if repeats:
        np.testing.assert_allclose(result.block.i_arm[:, 0], np.arange(41), atol=1e-6)
    assert "its steps vary" in result.warnings


def test_long_variable_steps_are_gaps_unless_allowed(replayed):
    times = np.cumsum(np.random.default_rng(3).uniform(1e-5, 5e-5, 100))
    times[50:] += 5e-4
    table = np.column_stack([times, 1e4 * times, np.ones((100, 3))])
    result = replayed(table)
    assert np.isnan(result.block.v_arm).sum() in (5, 6)
    assert "recording.max_step_s" in result.warnings
    result = replayed(table, recording={"max_step_s": 1e-3})
    np.testing.assert_allclose(result.table[:, 1], 1e4 * result.table[:, 0])
    with pytest.raises(InputError, match=r"its steps vary about .* but sample_hz is 10000"):
        replayed(table * [10, 1, 1, 1, 1])


def test_ctrl_c_ends_the_first_pass(tmp_path, monkeypatch):
    path, chunks = saved(tmp_path, csv_text(clean_table(4000))), []

    def interrupted(self, table, check=Track._check_ranges):
        chunks.append(table)
        asyncio.current_task().cancel()  # as asyncio's handler of the signal does
        check(self, table)

    async def opening():
        with open_recording(path, load_scenario(SCENARIO)):
            pass

    monkeypatch.setattr(text_lines, "_CHUNK_BYTES", 2000)
    monkeypatch.setattr(Track, "_check_ranges", interrupted)
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(opening())
    assert sum(map(len, chunks)) < 400


@pytest.mark.parametrize("rows", [30, 300])
@pytest.mark.parametrize("blur", ["rounded", "jittered"])
def test_losses_show_through_blurred_times(replayed, rows, blur):
    rng, table = np.random.default_rng(6), clean_table(rows, 15_360)
    jitter = rng.uniform(-0.1, 0.1, rows) / 15_360
    table[:, 0] = table[:, 0].round(5) if blur == "rounded" else table[:, 0] + jitter
    absent = rng.choice(np.arange(1, rows - 1), rows // 20, replace=False)
    result = replayed(np.delete(table, absent, axis=0), sample_hz=15_360.0)
    table[absent, 1:] = np.nan
    np.testing.assert_array_equal(result.table[:, 1:], table[:, 1:])
    assert f"its times skip {rows // 20} rows" in result.warnings
