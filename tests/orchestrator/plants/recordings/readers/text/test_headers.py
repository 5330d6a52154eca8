"""Names that hold the separator, labelled rows of units, and GW Instek's pairs of cells."""

import numpy as np
import pytest

from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)

CHANNELS = dict(zip(NAMES[1:], ["u", "i", "s1", "s2"], strict=True))
WITH_SPARES = np.insert(clean_table(), [3, 5], 1.0, axis=1)
IN_KV = clean_table() * [1, 1e-3, 1, 1, 1]


def with_header(folder, header, separator=",", line_end="\n"):
    rows = csv_text(WITH_SPARES, []).replace(",", separator).replace("\n", line_end)
    return saved(folder, header + line_end + rows)


@pytest.mark.parametrize("line_end", ["\n", ",\n"])
@pytest.mark.parametrize("name", ["der(q,1)", "x[1,2,3]", "V(a,b)", "{f(a,b),c}", '"a, b"'])
def test_a_comma_in_brackets_or_quotes_stays_in_its_name(tmp_path, name, line_end):
    path = with_header(tmp_path, f"time,u,i,{name},s1,s2,s3", line_end=line_end)
    assert_reads_as(replay(path, channels=CHANNELS))


@pytest.mark.parametrize(
    "header",
    [
        "time  u  i  Vc 1  s1  s2  s3",
        "time [s] u [V] i (A) c s1 s2 s3",
        "time u i V(a, b) s1 s2 s3",
    ],
)
def test_a_space_stays_in_its_name(tmp_path, header):
    assert_reads_as(replay(with_header(tmp_path, header, " "), channels=CHANNELS))


@pytest.mark.parametrize(
    ("header", "separator", "line_end"),
    [
        ("time,u,i,Vc, top,s1,s2,s3", ",", "\n"),
        ("time,u,i,Vc, top,s1,s2,s3", ",", ",\n"),
        ("time;u;i;Vc; top;s1;s2;s3", ";", "\n"),
        ("time u i Vc top s1 s2 s3", " ", "\n"),
        ("# Columns: time u i c s1 s2 s3", " ", "\n"),
    ],
)
def test_a_name_too_many_is_refused(tmp_path, header, separator, line_end):
    with pytest.raises(InputError, match=r"line 1 has \d names, but the rows have \d cells"):
        replay(with_header(tmp_path, header, separator, line_end), channels=CHANNELS)


def test_one_of_our_own_names_too_many_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 1 has 6 names, but the rows have 5 cells"):
        replay(saved(tmp_path, csv_text(names=[*NAMES[:2], "v_out", *NAMES[2:]])))


def test_rows_that_end_in_a_separator_do_not_hide_a_name_too_many(tmp_path):
    rows = csv_text(WITH_SPARES, []).replace("\n", ",\n")
    path = saved(tmp_path, f"time,u,i,Vc, top,s1,s2,s3\n{rows}")
    assert "the names after it are shifted" in replay(path, channels=CHANNELS).warnings


def test_last_names_may_have_no_values(tmp_path):
    assert_reads_as(replay(saved(tmp_path, csv_text(names=[*NAMES, "spare"]))))
    path = with_header(tmp_path, "time,u,i,c,s1,s2,s3,Comment")
    assert_reads_as(replay(path, channels=CHANNELS))
    path = with_header(tmp_path, "time,u,i,c,s1,s2,s3,s4")
    replayed = replay(path, channels=CHANNELS, recording={"header_line": 1})
    assert_reads_as(replayed)
    assert "the last names are taken to have no values" in replayed.warnings


@pytest.mark.parametrize(
    "header",
    [
        "time,u,i,s1,s2\nUnit: s,Unit: kV,Unit: A,,\n,Interp: linear,Interp: linear,Interp: zoh,",
        "time,u,i,s1,s2\n,Type: double,Units=A,Type: boolean,Type: boolean\n,Units=kV,,,",
        "time,u,i,s1,s2\nUnits:,kV,A,state,state",
        "time,u,i,s1,s2\ns,kV,A,on/off,on/off\ndouble,double,double,flag,flag",
        "# Units: s, kV, A, -, -\ntime,u,i,s1,s2",
        "time,u,i,s1,s2\nUnits,s,kV,A,,",
        "Unit,kV,A,,\nDevice,a,a,b,b\ntime,u,i,s1,s2",
    ],
)
def test_units_count_in_any_labelled_line(tmp_path, header):
    assert_reads_as(replay(saved(tmp_path, f"{header}\n{csv_text(IN_KV, [])}"), channels=CHANNELS))


def test_a_remark_on_a_unit_is_named(tmp_path):
    assert (
        "Voltage unit = kV" in replay(saved(tmp_path, "Voltage unit: kV\n" + csv_text())).warnings
    )


def test_a_stated_gain_is_named(tmp_path):
    path = saved(tmp_path, f"time,u,i,s1,s2\n,Gain: 200,Gain: 1.0,,\n{csv_text(names=[])}")
    assert (
        "not applied, unless [channels] does so: u.Gain = 200"
        in replay(path, channels=CHANNELS).warnings
    )


@pytest.mark.parametrize("mode", ["Detail", "Fast"])
def test_an_instek_file_of_several_channels(tmp_path, mode):
    scales = np.array([500, 2.5, 1, 1])
    counts = np.rint(clean_table()[:, 1:] / scales * 25)
    table = np.column_stack([np.arange(len(counts)) * 1e-4, counts * scales / 25])
    keys = {
        "Memory Length": [len(counts)] * 4,
        "Source": ["CH1", "CH2", "CH3", "CH4"],
        "Vertical Units": "VAVV",
        "Label": ["", "i_arm_upper", "", ""],
        "Probe Ratio": ["1.000e+01"] * 4,
        "Vertical Scale": [f"{each:.3e}" for each in scales],
        "Vertical Position": ["-1.100e+01"] * 4,
        "Sampling Period": ["1.000e-04"] * 4,
        "Mode": [mode] * 4,
        "Waveform Data": [""] * 4,
    }
    lines = ["Format,1.0B,", *("".join(f"{key},{v}," for v in row) for key, row in keys.items())]
    if mode == "Fast":
        lines += ["".join(f"{each:.0f}, ," for each in row) for row in counts]
    else:
        lines += ["".join(f"{row[0]:e},{each:e}," for each in row[1:]) for row in table]
    channels = {"v_arm_upper": "CH1", "gate_upper_1": "CH3", "gate_upper_2": "CH4"}
    assert_reads_as(replay(saved(tmp_path, "\r\n".join([*lines, ""])), channels=channels), table)
