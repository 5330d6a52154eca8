"""CSV and LVM as people have them. Every file here is synthetic."""

import gzip
import re

import numpy as np
import pytest

from orchestrator.plants.recordings.readers.text import lines as text_lines
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)

CLEAN = csv_text()
HEADER, *ROWS = CLEAN.splitlines()
BY_POSITION = {name: k for k, name in enumerate(NAMES, 1)}


def lines(*parts):
    return "\n".join(parts) + "\n"


def german(content):
    return content.replace(",", ";").replace(".", ",")


def with_row(number, row):
    return lines(HEADER, *ROWS[:number], row, *ROWS[number + 1 :])


def in_units(names, *above):
    return lines(*above, ",".join(names)) + csv_text(clean_table() * [1e6, 1e-3, 1e3, 1, 1], [])


PREFIXED = ["time (µs)", "v_arm_upper [kV]", "i_arm_upper / mA", *NAMES[3:]]
UNTIDY = {
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "zeros after the end": CLEAN + "\0" * 50,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": german(CLEAN),
    "decimal comma and spaces": german(CLEAN).replace(";", " "),
    "quoted decimal comma": re.sub(r"[^;\n]+", r'"\g<0>"', german(CLEAN)).replace(";", ","),
    "thousands": re.sub(r";1(\d\d\d)", r";1.\1", german(CLEAN)),
    "quoted thousands": re.sub(r",1(\d\d\d[.\d]*)", r',"1,\1"', CLEAN),
    "typeset minus": CLEAN.replace("-", "−"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "capitals": CLEAN.upper(),
    "spaces in names": lines(HEADER.replace("_", " ").title(), *ROWS),
    "numpy's header": "# " + CLEAN,
    "excel's separator line": "sep=;\n" + german(CLEAN),
    "titles": lines('Run 7, 5" probe', "2024,,,,", "Rate,10000", "Time,09:47:02", "") + CLEAN,
    "titles of numbers": lines("2024,3,1", "10000,8") + CLEAN,
    "descriptions": lines(HEADER, "Zeit,Spannung,Strom,G1,G2", "s,V,A,,", *ROWS),
    "unit row": lines(HEADER, "s,V,A,,", *ROWS),
    "empty rows": lines("", HEADER, ",,,,", *ROWS[:9], "", " ", ",,,,", *ROWS[9:], "", ",,,,"),
    "comments": lines("# a note", HEADER, *ROWS[:9], "# paused, 3 s", *ROWS[9:]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty first column": lines(*("," + line for line in [HEADER, *ROWS])),
    "pandas index": lines("," + HEADER, *(f"{k},{row}" for k, row in enumerate(ROWS))),
    "text first": lines("state," + HEADER, *(f"ok,{row}" for row in ROWS)),
    "notes": lines(HEADER + ",note", ROWS[0] + ',"a, b\n1,2"', *(row + ",ok" for row in ROWS[1:])),
    "name on two lines": lines(HEADER.replace("v_arm_upper", '"v_arm_upper\n(V)"'), *ROWS),
    "joined files": lines(HEADER, *ROWS[:9], HEADER, *ROWS[9:]),
    "true and false": lines(HEADER, *(r[:-1] + ("FALSE", "TRUE")[int(r[-1])] for r in ROWS)),
    "prefixes": in_units(PREFIXED),
    "prefixes in latin-1": in_units(PREFIXED).encode("latin-1"),
    "prefixes and a stray byte": b"\xff\0 note\n"
    + in_units(PREFIXED, "Prüfstand Süd, Größe").encode(),
    "prefixes as suffixes": in_units(["t_us", "v_arm_upper_kV", "i_arm_upper_mA", *NAMES[3:]]),
    "prefixes in a row": in_units(["[us]", "[kV]", "[mA]", "[-]", "[-]"], HEADER),
    "prefixes over a row of dashes": in_units(["-", "-", "-", "-", "-"], ",".join(PREFIXED)),
    "numbered rows": lines("#\t" + HEADER, *(f"{k}\t{r}" for k, r in enumerate(ROWS))).replace(
        ",", "\t"
    ),
    "time beside each channel": lines(HEADER + ",TIME", *(row + ",0" for row in ROWS)),
    "prefixes in a row above": in_units(NAMES, "us,kV,mA,,"),
}


@pytest.mark.parametrize("kind", UNTIDY)
@pytest.mark.parametrize("chunk_bytes", [256, 2**19])
def test_an_untidy_file_reads_as_the_clean_one(tmp_path, monkeypatch, kind, chunk_bytes):
    monkeypatch.setattr(text_lines, "_CHUNK_BYTES", chunk_bytes)
    replayed = replay(saved(tmp_path, UNTIDY[kind]))
    assert_reads_as(replayed)
    assert replayed.warnings == ""


@pytest.mark.parametrize(
    ("content", "rows", "warning"),
    [
        (CLEAN + "End of data\n", 40, "lines without numbers are skipped, first line 42"),
        (CLEAN + "Total,49180,70,16,24\n", 40, "lines from 42 on are not samples"),
        (lines(HEADER + ",заметка", *ROWS).encode("cp1251"), 40, "set recording.encoding"),
        (CLEAN[:-7], 39, "last line, 41, is cut off"),
        (CLEAN[:-2], 39, "last line, 41, is cut off"),
        (CLEAN.replace("time", "Czas"), 40, "Czas rises, so it is taken as the time"),
        (gzip.compress(CLEAN.encode(), 0)[:-12], 39, "packed data breaks off in line 41"),
    ],
)
def test_what_is_left_out_or_guessed_is_said(tmp_path, content, rows, warning):
    replayed = replay(saved(tmp_path, content))
    assert_reads_as(replayed, clean_table(rows))
    assert warning in replayed.warnings


def test_a_number_cut_short_at_the_end_is_not_believed(tmp_path):
    order = [0, 2, 3, 4, 1]
    content = csv_text(clean_table()[:, order], [NAMES[k] for k in order])
    assert_reads_as(replay(saved(tmp_path, content[:-6])), clean_table(39))


@pytest.mark.parametrize("row", [0, 9])
@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "-", "inf", "9.9E+37"])
def test_an_empty_cell_is_a_lost_value(tmp_path, row, cell):
    cells, expected = ROWS[row].split(","), clean_table()
    cells[1] = cells[4] = cell
    expected[row, [1, 4]] = np.nan
    assert_reads_as(replay(saved(tmp_path, with_row(row, ",".join(cells)))), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEADER + "\n", "no rows of numbers"),
        (with_row(9, "0.001,12x3,1,0,0"), "line 11, v_arm_upper: '12x3' is not a number"),
        (with_row(0, "0.0001,12x3,1,0,0"), "line 2, v_arm_upper: '12x3' is not a number"),
        (with_row(0, "O.0001,1200.5,1.5,0,0"), "line 2, time: 'O.0001' is not a number"),
        (with_row(9, "soon,1200,1,0,0"), "line 11, time: 'soon' is not a number"),
        (with_row(9, "0.001,1,0,0"), "line 11 has 4 cells, but other rows have 5"),
        (with_row(9, "0.001,1200,5,1,0,0"), "line 11 has 6 cells"),
        (with_row(9, '0.001,"1200,1,0,0'), "line 11: a quotation mark is never closed"),
        (with_row(9, "0.001,1200,1,0,3.3"), "gate_upper_2 is 3.3, not 0 or 1"),
        (CLEAN.replace(".", ","), "If commas mark decimals"),
        (german(CLEAN).replace("1203,25", "1203.25"), "see recording.decimal"),
        (lines("t\tv", "1\t1,234", "2\t1,250"), "1,234 may mark decimals or thousands"),
        (lines("t;v", "1;1.234", "2;1.250"), "1.234 may mark decimals or thousands"),
        (CLEAN.replace("i_arm_upper", "I"), "i_arm_upper is missing.*It has: time, v_arm_upper, I"),
        (CLEAN.replace("gate_upper_2", "gate_upper_1"), "2 columns named 'gate_upper_1'"),
        (CLEAN.replace("v_arm_upper", "v_arm_upper (MV)"), "milli or mega"),
        (re.sub(r"(?m)^([\d.]+),[\d.]+", r"\1,", CLEAN), "no values for v_arm_upper"),
        (CLEAN.replace("v_arm_upper", "v_arm_upper (pu)"), "the unit 'pu' is unknown"),
        (b"PK\x03\x04" + bytes(99), "save the sheet as CSV"),
        (bytes(range(256)), "it is not text"),
        (b"\x1f\x8b" + bytes(range(99)), "cannot read it"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"recording\.csv.*{message}"):
        replay(saved(tmp_path, content))


def test_the_limits_refuse(tmp_path):
    with pytest.raises(InputError, match="line 2 is past the limit of 1048576 characters"):
        replay(saved(tmp_path, HEADER + "\n" + "1" * 2**21))
    with pytest.raises(InputError, match="limit of 32768 columns"):
        replay(saved(tmp_path, lines(*["1," * 40_000] * 3)))
    # The damage at its end shows that it was refused before it was read to there.
    bomb = gzip.compress(CLEAN.encode()) + gzip.compress(b"\n" * 2**22) * 500 + b"damage"
    with pytest.raises(InputError, match="unpacks past the limit of 200 times its size"):
        replay(saved(tmp_path, bomb))


def test_keys_settle_what_a_file_leaves_open(tmp_path):
    table = clean_table() * [1e6, 1, 8, 1, 1]
    table[:, 1] = 1.234
    content = german(csv_text(table)).replace(";", "\t").replace("v_arm_upper", "napięcie")
    keys = {"decimal": ",", "encoding": "cp1250", "time_unit": "us", "separator": "\t"}
    path = saved(tmp_path, ("time\tof\tday\tand\tmore\n" + content).encode("cp1250"))
    replayed = replay(
        path, recording=keys | {"header_line": 2}, channels={"v_arm_upper": "Napięcie"}
    )
    assert_reads_as(replayed, table / [1e6, 1, 1, 1, 1])


def test_a_scale_replaces_the_unit_and_a_wrong_unit_is_noticed(tmp_path):
    path = saved(tmp_path, in_units(["time (us)", "CH1 (kV)", "CH2 (V)", *NAMES[3:]]))
    channels = {"v_arm_upper": {"source": "CH1", "scale": 1000.0}, "i_arm_upper": "ch2 (v)"}
    replayed = replay(path, channels=channels)
    assert_reads_as(replayed, clean_table() * [1, 1, 1e3, 1, 1])
    assert "CH2 (V) is in V, but is taken as it is for i_arm_upper" in replayed.warnings
    assert "CH1" not in replayed.warnings


def test_phase_a_is_not_amperes(tmp_path):
    path = saved(tmp_path, CLEAN.replace("v_arm_upper", "U_A"))
    assert replay(path, channels={"v_arm_upper": "U_A"}).warnings == ""


def test_a_duty_in_per_cent_needs_its_unit(tmp_path):
    table = np.column_stack([clean_table(), np.full((40, 2), 25)])
    content = csv_text(table, [*NAMES, "duty_upper_1 (%)", "duty_upper_2 (%)"])
    assert (replay(saved(tmp_path, content)).block.duty == 0.25).all()
    with pytest.raises(InputError, match="a duty is 25, not between 0 and 1"):
        replay(saved(tmp_path, content.replace(" (%)", "")))


def test_clock_times_give_the_rate(tmp_path):
    rows = [f"2024-03-01 10:00:{row}".replace(":0.", ":00.") for row in ROWS]
    replayed = replay(saved(tmp_path, lines(HEADER, *rows)))
    np.testing.assert_array_equal(replayed.table[:, 1:], clean_table()[:, 1:])
    assert replayed.origin == 1709287200 * 10_000 + 1


VALUES = [row.partition(",")[2] for row in ROWS]
LVM_SEGMENT = lines(
    "Channels,4,,,,",
    "Samples,20,20,20,20,",
    "Time,09:51:40.5,09:51:40.5,09:51:40.5,09:51:40.5,",
    "Y_Unit_Label,Volts,Amps,,,",
    "X0,1E-4,1E-4,1E-4,1E-4,",
    "Delta_X,1E-4,1E-4,1E-4,1E-4,",
    "***End_of_Header***,,,,,",
    "X_Value,a,b,c,d,Comment",
)
INSTRUMENTS = {
    "yokogawa": lines(
        '"Header Size",9',
        '"Model Name","DLM3000"',
        '"BlockNumber",1,1,1,1',
        '"TraceName","CH1 ","CH2 ","CH3 ","CH4 "',
        '"BlockSize",40,40,40,40',
        '"VUnit","V ","A ","V ","V "',
        '"HResolution",1.0E-04,1.0E-04,1.0E-04,1.0E-04',
        '"HOffset",1.0E-04,1.0E-04,1.0E-04,1.0E-04',
        '"HUnit","s","s","s","s"',
        "",
        *(f",{row}" for row in VALUES),
    ),
    "rigol": lines(
        "X,CH1,CH2,CH3,CH4,Start,Increment,",
        "Sequence,Volt,Volt,Volt,Volt,-4.0e-04,1.0e-04,",
        *(f"{k},{row}," for k, row in enumerate(VALUES, 5)),
    ),
    "rigol in capitals, with notes": lines(
        "X,CH1,CH2,CH3,CH4,START,INCREMENT,NOTE",
        "SEQUENCE,VOLT,VOLT,VOLT,VOLT,1E-4,1E-4,",
        *(f"{k},{row},,,ok" for k, row in enumerate(VALUES)),
    ),
    "keysight": lines("x-axis,1,2,3,4", "second,Volt,Volt,Volt,Volt", *ROWS),
    "plecs": lines('"Time / s","Vm1","Am1","Gate","Gate"', *ROWS),
    "plecs without names": lines(*ROWS),
    "lvm in two segments": lines("LabVIEW Measurement,", "Separator,Comma", "***End_of_Header***,")
    + LVM_SEGMENT
    + lines(*(f",{row}" for row in VALUES[:20]), ",")
    + LVM_SEGMENT
    + lines(*(f",{row}" for row in VALUES[20:])),
}


@pytest.mark.parametrize("make", INSTRUMENTS)
def test_instruments_files(tmp_path, make):
    channels = {name: k for name, k in BY_POSITION.items() if name != "time"}
    assert_reads_as(replay(saved(tmp_path, INSTRUMENTS[make]), channels=channels))


def test_an_old_tektronix_file_has_its_notes_beside_the_numbers(tmp_path):
    notes = ["Record Length,4.0e+01,", "Sample Interval,1.0e-04,", ",,", "Source,CH1,"]
    content = lines(*(f"{(notes[k:] or [',,'])[0]},{row}," for k, row in enumerate(ROWS)))
    channels = {name: k + 3 for name, k in BY_POSITION.items() if name != "time"}
    assert_reads_as(replay(saved(tmp_path, content), channels=channels))


def test_columns_without_names_are_taken_as_a_rig_s_frame(tmp_path):
    table = np.column_stack([clean_table(), clean_table()[::-1, 1:]])
    replayed = replay(saved(tmp_path, csv_text(table, [])))
    assert_reads_as(replayed)
    np.testing.assert_array_equal(replayed.block.v_arm[:, 1], table[:, 5])
    assert "in the order of a rig's frame" in replayed.warnings
