"""Times and rates in the forms that instruments and programs state them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from orchestrator.plants.recordings.describe import describe_recording
from orchestrator.plants.recordings.readers.text import lines as text_lines
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)

FAST = clean_table(80, 20_000.0) - [5e-5, 0, 0, 0, 0]
"""From time 0 at twice the sample rate, so that a rate that goes unread shows."""
VALUES = csv_text(FAST[:, 1:], [])
BY_POSITION = {name: k for k, name in enumerate(NAMES[1:], 1)}


def assert_every_other_row(replayed, start_s=0.0):
    np.testing.assert_array_equal(replayed.table[:, 1:], FAST[::2, 1:])
    if start_s is not None:
        assert replayed.origin == pytest.approx(start_s * 1e4, abs=1e-2)
    assert "decimated by 2" in replayed.warnings


def frame(index):
    return pd.DataFrame(FAST[:, 1:], index, NAMES[1:])


ELAPSED = pd.to_timedelta(np.arange(80) * 50, "us")
MIDNIGHT = pd.Timestamp("2024-03-01") - pd.Timedelta("2ms")
INDEXES = {
    "timedelta": (ELAPSED, 0.0),
    "named timedelta": (ELAPSED.rename("Time"), 0.0),
    "otherwise named timedelta": (ELAPSED.rename("elapsed"), 0.0),
    "timedelta before the trigger": (ELAPSED - pd.Timedelta("2ms"), -0.002),
    "timedelta in ns": (ELAPSED.as_unit("ns") + pd.Timedelta("1D"), 86400.0),
    "seconds": (pd.Index(FAST[:, 0]), 0.0),
    "naive": (MIDNIGHT + ELAPSED, MIDNIGHT.timestamp()),
    "utc": ((MIDNIGHT + ELAPSED).tz_localize("UTC"), MIDNIGHT.timestamp()),
    "zoned": ((MIDNIGHT + ELAPSED).tz_localize("-03:30"), MIDNIGHT.timestamp() + 12600),
}
SAVERS = {
    "a.csv": lambda data, path: data.to_csv(path),
    "german.csv": lambda data, path: data.to_csv(path, sep=";", decimal=","),
    "a.parquet": lambda data, path: data.to_parquet(path),
    "fixed.h5": lambda data, path: data.to_hdf(path, key="capture"),
    "table.h5": lambda data, path: data.to_hdf(path, key="capture", format="table"),
    "column.csv": lambda data, path: data.reset_index().to_csv(path),
    "column.h5": lambda data, path: data.reset_index().to_hdf(path, key="capture"),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kind", INDEXES)
def test_a_pandas_index(tmp_path, kind, name):
    index, start_s = INDEXES[kind]
    if kind == "seconds" and name.startswith("column"):
        index = index.rename("t")
    SAVERS[name](frame(index), tmp_path / name)
    assert_every_other_row(replay(tmp_path / name), start_s)
    assert "rate: 20000" in describe_recording(tmp_path / name).replace("19999.", "20000")


def with_clock(spelling, start, header="Time", separator=","):
    stamps = (pd.Timestamp(start) + ELAPSED).strftime(spelling)
    rows = [f"{stamp},{row}" for stamp, row in zip(stamps, VALUES.splitlines(), strict=True)]
    return "\n".join([",".join([header, *NAMES[1:]]), *rows, ""]).replace(",", separator)


@pytest.mark.parametrize(
    "start", ["2024-03-01 13:00", "2024-03-01 23:59:59.998", "2024-12-31 23:59:59.998"]
)
@pytest.mark.parametrize(
    ("spelling", "header"),
    [
        ("%d/%m/%Y %H:%M:%S.%f", "Time"),
        ("%d.%m.%Y %H:%M:%S.%f", "Datum/Uhrzeit"),
        ("%d-%m-%y %H:%M:%S.%f", "Timestamp"),
        ("%d-%b-%Y %H:%M:%S.%f", "Time"),
        ("%d %b %Y %H:%M:%S.%f", "Time"),
        ("%m/%d/%Y %I:%M:%S.%f %p", "Time"),
        ("%Y/%m/%d %H:%M:%S.%f", "Date Time"),
        ("%Y-%m-%dT%H:%M:%S.%fZ", "stamp"),
        ("%d/%m/%Y %H:%M:%S:%f", "Time"),
        ("%H:%M:%S.%f", "Time"),
        ("%d.%m.%Y,%H:%M:%S.%f", "Date,Time"),
    ],
)
def test_clock_times_even_across_midnight(tmp_path, spelling, header, start):
    assert_every_other_row(replay(saved(tmp_path, with_clock(spelling, start, header))), None)


def test_midnight_may_fall_between_two_chunks_or_long_before_one(tmp_path, monkeypatch):
    monkeypatch.setattr(text_lines, "_CHUNK_BYTES", 64)
    content = with_clock("%H:%M:%S.%f", "2024-03-01 23:59:59.998")
    assert_every_other_row(replay(saved(tmp_path, content)), 86399.998)


def test_a_clock_time_with_a_decimal_comma(tmp_path):
    content = with_clock("%d/%m/%Y %H:%M:%S.%f", "2024-03-01", separator=";").replace(".", ",")
    assert_every_other_row(replay(saved(tmp_path, content)), pd.Timestamp("2024-03-01").timestamp())


def test_dates_keep_the_steps_of_a_fast_file(tmp_path):
    table = clean_table(4000, 5e6)
    index = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(np.arange(4000) * 200, "ns")
    pd.DataFrame(table[:, 1:], index, NAMES[1:]).to_csv(tmp_path / "fast.csv")
    np.testing.assert_array_equal(replay(tmp_path / "fast.csv").table[:, 1:], table[::500, 1:])


def test_times_that_cannot_be_read_are_named(tmp_path):
    path = saved(tmp_path, with_clock("%Hh%Mm%S.%fs", "2024-03-01"))
    assert "Time holds '00h00m00.000000s', which cannot be read as a time" in replay(path).warnings
    assert "Time holds '00h00m00.000000s'" in describe_recording(path)
    assert "cannot be read" not in replay(path, recording={"rate_hz": 2e4}).warnings


@pytest.mark.parametrize(
    ("header", "tail", "start_s"),
    [
        ("CH1V,CH2V,CH3V,CH4V,t0 =-2.000000e-03, tInc = 5.000000e-05,", ",,", -0.002),
        ("CH1(V),CH2(A),CH3(V),CH4(V),t0 = -0.002s, tInc = 5e-05s", "", -0.002),
        ("CH1V,CH2V,CH3V,CH4V,t0=1ms,tInc=50us", ",", 0.001),
        ("CH1V,CH2V,CH3V,CH4V, tInc = 5.000000e-05", "", 0.0),
        ("Sample Rate,20 kSa/s\nCH1,CH2,CH3,CH4", "", 0.0),
        ("Sampling Rate (Hz),20000\nCH1,CH2,CH3,CH4", "", 0.0),
        ("Sample rate [kHz]: 20\nCH1,CH2,CH3,CH4", "", 0.0),
        ("; Samplerate: 20 kHz\nCH1,CH2,CH3,CH4", "", 0.0),
        ("# Sample Interval: 50 µs\nCH1,CH2,CH3,CH4", "", 0.0),
        ("Sample Interval (ms),0.05\nCH1,CH2,CH3,CH4", "", 0.0),
    ],
)
def test_a_step_or_a_rate_in_the_header(tmp_path, header, tail, start_s):
    path = saved(tmp_path, f"{header}\n" + VALUES.replace("\n", f"{tail}\n"))
    assert_every_other_row(replay(path, channels=BY_POSITION), start_s)
    assert "rate: 20000 Hz" in describe_recording(path)


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_picoscope_s_mat_file(tmp_path, version, dtype):
    channels = dict(zip("ABCD", FAST[:, 1:].T.astype("f4"), strict=True))
    clock = {"Tstart": np.array(-0.002, dtype), "Tinterval": np.array(5e-5, dtype), "Length": 80}
    scipy.io.savemat(path := tmp_path / "pico.mat", clock | channels, format=version)
    assert_every_other_row(replay(path, channels=dict(zip(NAMES[1:], "ABCD", strict=True))), -0.002)


@pytest.mark.parametrize("with_times", [True, False])
@pytest.mark.parametrize("names", [["CH1", "CH2", "CH3", "CH4"], ["Varm", "1", "2", "3"]])
def test_yokogawa_s_names_are_in_the_tracename_row(tmp_path, names, with_times):
    keys = {
        "BlockNumber": ["1"] * 4,
        "TraceName": [f'"{name:8}"' for name in names],
        "BlockSize": ["40"] * 4,
        "VUnit": ['"kV "', '"A  "', '"V  "', '"V  "'],
        "SampleRate": ["10000.0"] * 4,
        "HResolution": ["1.0E-04"] * 4,
        "HOffset": ["1.0E-04"] * 4,
        "HUnit": ['"s "'] * 4,
        "Date": ['"2024/03/01"'] * 4,
        "Time": ['"10:00:00.25"'] * 4,
    }
    header = '"Header Size",12\n"Model Name","DL850"\n'
    header += "".join(f'"{key}" ,{",".join(cells)}\n' for key, cells in keys.items())
    rows = csv_text(clean_table() * [1, 1e-3, 1, 1, 1], []).splitlines()
    rows = rows if with_times else ["," + row.partition(",")[2] for row in rows]
    path = saved(tmp_path, "\n".join([header, *rows, ""]))
    assert_reads_as(replay(path, channels=dict(zip(NAMES[1:], names, strict=True))))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("row", [0, 9, 39])
@pytest.mark.parametrize(
    "sign", ["∞", "-∞", "+∞", "−∞", "Infinity", "-Infinity", "OVER", "-1.#INF"]
)
def test_an_over_range_sign_is_one_lost_value(tmp_path, sign, row, encoding):
    rows, expected = [line.split(",") for line in csv_text().splitlines()], clean_table()
    rows[row + 1][1], expected[row, 1] = sign, np.nan
    content = "\n".join(map(",".join, rows)).encode(encoding)
    assert_reads_as(replay(saved(tmp_path, content)), expected)
