"""COMTRADE as recorders of each revision write it. Every file here is synthetic."""

# ruff: noqa: RUF001  (names in other scripts)

import struct

import numpy as np
import pytest

from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    replay,
    saved,
)

KINDS = ["ASCII", "BINARY", "BINARY32", "FLOAT32"]
MARKS = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}


def parts(
    kind,
    rate="1\n10000,40",
    date="01/02/2024,10:00:00.000000",
    names=NAMES[1:],
    year=2013,
    mark=None,
):
    """The configuration and the samples. The sixth current is `mark`."""
    ratio, status = ("", ",0") if year == 1991 else (",1,1,P", ",,,0")
    cfg = (
        f"Substation,relay{'' if year == 1991 else f',{year}'}\n4,2A,2D\n"
        f"1,{names[0]} ,,, kV,0.00025,1.2,0,-32767,32767{ratio}\n"
        f"2,{names[1]},,,A,0.0625,0,0,-32767,32767{ratio}\n"
        f"1,{names[2]}{status}\n2,{names[3]}{status}\n"
        f"50\n{rate}\n{date}\n{date}\n{kind}\n" + ("" if year == 1991 else "2\n")
    )
    dat = b""
    for k, (_, v_arm, i_arm, *gates) in enumerate(clean_table()):
        raw = [k + 1, 50 * k, round((v_arm - 1200) * 4), round(i_arm * 16)]
        if k == 5:
            raw[3] = MARKS[kind] if mark is None else mark
        if kind == "ASCII":
            dat += ",".join(f"{each:.0f}" for each in raw + gates).encode() + b"\r\n"
        else:
            code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
            dat += struct.pack(f"<II2{code}H", *raw, int(gates[0] + 2 * gates[1]))
    return cfg, dat


def write_pair(folder, cfg, dat):
    saved(folder, dat, "fault.dat")
    return saved(folder, cfg, "fault.cfg")


def write_cff(path, kind="BINARY", rate="1\n10000,40"):
    cfg, dat = parts(kind, rate)
    heading = f"--- file type: DAT {kind}: {len(dat)} ---\r\n"
    path.write_bytes(f"--- file type: CFG ---\r\n{cfg}{heading}".encode() + dat)


def expected_table():
    table = clean_table() - [1e-4, 0, 0, 0, 0]
    table[5, 2] = np.nan
    return table


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate", ["1\n10000,40", "0\n0,40"])
def test_each_data_type(tmp_path, kind, rate):
    cfg, dat = parts(kind, rate)
    paths = [saved(tmp_path, cfg, "FAULT.CFG"), saved(tmp_path, dat, "FAULT.DAT")]
    write_cff(tmp_path / "fault.cff", kind, rate)
    for path in [*paths, tmp_path / "fault.cff"]:
        assert_reads_as(replay(path), expected_table())


def test_two_rates(tmp_path):
    expected = expected_table()[[*range(0, 20, 2), *range(20, 40)]]
    expected[:, 0] = np.arange(30) / 1e4
    assert_reads_as(
        replay(write_pair(tmp_path, *parts("BINARY", "2\n20000,21\n10000,40"))), expected
    )


def test_samples_that_are_cut_off_or_do_not_fit(tmp_path):
    cfg, dat = parts("BINARY")
    with pytest.raises(InputError, match=r"its samples, fault\.dat, are missing"):
        replay(saved(tmp_path, cfg, "fault.cfg"))
    assert "declares 40 samples, but has 39" in replay(write_pair(tmp_path, cfg, dat[:-3])).warnings
    expected = expected_table()
    expected[8:10, 1:] = np.nan
    assert_reads_as(replay(write_pair(tmp_path, cfg, dat[: 14 * 8] + dat[14 * 10 :])), expected)
    with pytest.raises(InputError, match="do not count up"):
        replay(write_pair(tmp_path, cfg, parts("BINARY32")[1]))


@pytest.mark.parametrize("rate", ["1\n10000,40", "0\n0,40"])
@pytest.mark.parametrize(
    "date",
    [
        "01/02/2024,10:00:00",
        "12/25/2024,10:00:00.000000",
        "12/25/24,9:05:00.5",
        "2024-12-25, 10:00:00.000",
        "00/00/0000,00:00:00.000000",
        "31/12/2016,23:59:60.000000",
        ",",
    ],
)
def test_any_start_time(tmp_path, date, rate):
    replayed = replay(write_pair(tmp_path, *parts("BINARY", rate, date)))
    assert_reads_as(replayed, expected_table())
    assert replayed.warnings == ""


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 14, 100, 512])
def test_padding_with_the_end_of_file_mark(tmp_path, kind, count):
    cfg, dat = parts(kind)
    replayed = replay(write_pair(tmp_path, cfg + "\x1a" * count, dat + b"\x1a" * count))
    assert_reads_as(replayed, expected_table())
    assert replayed.warnings == ""


FOREIGN_NAMES = {
    "cp1251": ["Uплеча", "Iплеча", "Ключ 1", "Ключ 2"],
    "cp866": ["Напряжение", "Ток", "Ключ 1", "Ключ 2"],
    "gbk": ["桥臂电压", "桥臂电流", "开关1", "开关2"],
    "shift_jis": ["アーム電圧", "アーム電流", "ゲート1", "ゲート2"],
    "cp1250": ["Napięcie", "Prąd", "Łącznik 1", "Łącznik 2"],
    "cp1252": ["Tensão", "Strömung", "Gâchette 1", "Gâchette 2"],
    "cp1253": ["Τάση", "Ρεύμα", "Πύλη 1", "Πύλη 2"],
    "cp1254": ["Gerilim", "Akım", "Kapı 1", "Kapı 2"],
    "cp949": ["전압", "전류", "게이트1", "게이트2"],
    "utf-8": ["Uплеча", "桥臂电流", "Gâchette", "Πύλη"],
}


@pytest.mark.parametrize("encoding", FOREIGN_NAMES)
def test_names_in_a_code_page(tmp_path, encoding):
    names = FOREIGN_NAMES[encoding]
    cfg, dat = parts("BINARY", names=names)
    channels = dict(zip(NAMES[1:], names, strict=True))
    path = write_pair(tmp_path, cfg.encode(encoding), dat)
    assert_reads_as(replay(path, channels=channels), expected_table())


@pytest.mark.parametrize(("unit", "encoding"), [("кВ", "cp1251"), ("千伏", "gbk"), ("KV", "ascii")])
def test_a_unit_in_another_script(tmp_path, unit, encoding):
    names = FOREIGN_NAMES.get(encoding, NAMES[1:])
    cfg, dat = parts("BINARY", names=names)
    path = write_pair(tmp_path, cfg.replace("kV", unit).encode(encoding), dat)
    assert_reads_as(
        replay(path, channels=dict(zip(NAMES[1:], names, strict=True))), expected_table()
    )


@pytest.mark.parametrize(
    ("year", "kind", "mark", "current_a"),
    [
        (1991, "ASCII", 999999, np.nan),
        (1991, "ASCII", 99999, np.nan),
        (1991, "BINARY", -(2**15), np.nan),
        (1991, "BINARY", -1, np.nan),
        (1999, "ASCII", 999999, np.nan),
        (1999, "BINARY", -1, -0.0625),
    ],
)
def test_each_revision_s_mark_of_a_lost_value(tmp_path, year, kind, mark, current_a):
    expected = expected_table()
    expected[5, 2] = current_a
    assert_reads_as(replay(write_pair(tmp_path, *parts(kind, year=year, mark=mark))), expected)


def test_a_mark_within_the_channel_s_stated_range_is_a_value(tmp_path):
    cfg, dat = parts("ASCII", year=1991, mark=99999)
    path = write_pair(tmp_path, cfg.replace("-32767,32767", "0,999998"), dat)
    assert replay(path).block.i_arm[5, 0] == 99999 / 16


def test_a_channel_s_skew_is_pointed_out(tmp_path):
    cfg, dat = parts("BINARY")
    replayed = replay(write_pair(tmp_path, cfg.replace("0.0625,0,0", "0.0625,0,12.5"), dat))
    assert "skews, from 0 to 12.5 µs, are not applied" in replayed.warnings


def test_a_decimal_comma_does_not_shift_a_channel_s_fields(tmp_path):
    cfg, dat = parts("ASCII")
    with pytest.raises(InputError, match="a channel has more than 13 fields: 2,i_arm_upper"):
        replay(write_pair(tmp_path, cfg.replace("0.0625", "0,0625"), dat))
    of_1991 = "a,b\n1,1A,0D\n1,u,,,V,1,25,0,0,-99998,99998\n"
    with pytest.raises(InputError, match="a channel has more than 10 fields: 1,u"):
        replay(write_pair(tmp_path, of_1991, dat))


def test_the_stamps_are_multiplied_whatever_year_the_revision_has(tmp_path):
    assert_reads_as(
        replay(write_pair(tmp_path, *parts("ASCII", "0\n0,40", year=2000))), expected_table()
    )
