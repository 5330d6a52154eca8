"""TDMS, MAT, Parquet and COMTRADE. Every file here is synthetic."""

import struct

import h5py
import nptdms
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io

from orchestrator.recordings import mat_variables, source
from orchestrator.recordings.listing import describe_recording
from plant_models.errors import InputError
from tests.orchestrator.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    csv_text,
    replay,
    saved,
)

COLUMNS = dict(zip(NAMES, clean_table().T.copy(), strict=True))
BY_POSITION = {name: k for k, name in enumerate(NAMES, 1) if name != "time"}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_VALUES", 1)


def write_tdms(path, slow_group=False):
    clock = {"wf_increment": 1e-4, "wf_start_offset": 1e-4}
    with nptdms.TdmsWriter(path) as writer:
        for rows in np.split(clean_table(), 4):
            channels = [
                ("Analog", NAMES[1], rows[:, 1] / 1000, clock | {"unit_string": "kV"}),
                ("Analog", NAMES[2], rows[:, 2].astype("f4"), clock),
                ("Digital", NAMES[3], rows[:, 3].astype(bool), clock),
                ("Digital", NAMES[4], rows[:, 4].astype("u1"), clock),
                *[("Slow", "Temperature", rows[:1, 1], {"wf_increment": 1e-3})] * slow_group,
            ]
            writer.write_segment([nptdms.ChannelObject(*each) for each in channels])


def write_mat_7_3(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_parquet(path):
    columns = COLUMNS | {
        "time": pyarrow.array(np.arange(1, 41) * 100, pyarrow.duration("us")),
        NAMES[3]: COLUMNS[NAMES[3]].astype(bool),
        "note": ["ok"] * 40,
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=15)


def comtrade_parts(kind, rate="1\n10000,40"):
    cfg = (
        "Gare de l'Est é,relay,2013\n4,2A,2D\n"
        "1,v_arm_upper ,,, kV,0.00025,1.2,0,-32767,32767,1,1,P\n"
        "2,i_arm_upper,,,A,0.125,0,0,-32767,32767,1,1,P\n"
        "1,gate_upper_1,,,0\n2,gate_upper_2,,,0\n"
        f"50\n{rate}\n01/02/2024,10:00:00.000000\n01/02/2024,10:00:00.001000\n{kind}\n2\n"
    )
    dat = b""
    for k, (_, v_arm, i_arm, *gates) in enumerate(clean_table()):
        raw = [k + 1, 50 * k, round((v_arm - 1200) * 4), round(i_arm * 8)]
        if k == 5:
            raw[3] = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31)}.get(kind, np.nan)
        if kind == "ASCII":
            dat += ",".join(f"{each:g}" for each in raw + gates).encode() + b"\r\n"
        else:
            code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
            dat += struct.pack(f"<II2{code}H", *raw, int(gates[0] + 2 * gates[1]))
    return cfg.encode("latin-1"), dat


def write_cff(path, kind="BINARY"):
    cfg, dat = comtrade_parts(kind)
    heading = f"--- file type: DAT {kind}: {len(dat)} ---\r\n".encode()
    path.write_bytes(b"--- file type: CFG ---\r\n" + cfg + heading + dat)


def comtrade_table():
    table = clean_table() - [1e-4, 0, 0, 0, 0]
    table[5, 2] = np.nan
    return table


NAMED = {
    "waveforms.tdms": write_tdms,
    "table.parquet": write_parquet,
    "version 4.mat": lambda path: scipy.io.savemat(path, COLUMNS, format="4"),
    "rows.mat": lambda path: scipy.io.savemat(path, COLUMNS | {"fs": 1e4}),
    "columns.mat": lambda path: scipy.io.savemat(path, COLUMNS, oned_as="column"),
    "packed.mat": lambda path: scipy.io.savemat(path, COLUMNS | {"by": "me"}, do_compression=True),
    "structure.mat": lambda path: scipy.io.savemat(path, {"out": COLUMNS}),
    "version 7.3.mat": lambda path: write_mat_7_3(path, COLUMNS),
}


@pytest.mark.parametrize("name", NAMED)
def test_named_channels(tmp_path, name):
    NAMED[name](tmp_path / name)
    replayed = replay(tmp_path / name)
    assert_reads_as(replayed)
    assert replayed.warnings == ""


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
@pytest.mark.parametrize(("rows", "turned"), [(40, True), (4, True), (40, False)])
def test_one_matrix_as_opwritefile_writes_it(tmp_path, version, rows, turned):
    path, table = tmp_path / "opvar.mat", clean_table(rows)
    variables = {"opvar": table.T if turned else table}
    if version == "7.3":
        write_mat_7_3(path, variables)
    else:
        scipy.io.savemat(path, variables, format=version)
    assert_reads_as(replay(path, channels=BY_POSITION), table)


def test_a_cut_off_big_endian_matrix_keeps_its_whole_samples(tmp_path):
    content = (
        struct.pack(">5i6s", 1000, 5, 40, 0, 6, b"opvar") + clean_table().astype(">f8").tobytes()
    )
    replayed = replay(saved(tmp_path, content[:-50], "cut.mat"), channels=BY_POSITION)
    assert_reads_as(replayed, clean_table(38))
    assert "cut off after 38 of opvar's 40 columns" in replayed.warnings


def test_a_packed_mat_file_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(mat_variables, "MAX_LOADED_BYTES", 2**20)
    scipy.io.savemat(tmp_path / "big.mat", {"x": np.zeros(2**18)}, do_compression=True)
    with pytest.raises(InputError, match=r"past the limit .* save it with -v7\.3"):
        replay(tmp_path / "big.mat")


def test_a_group_or_variable_can_be_picked(tmp_path):
    write_tdms(path := tmp_path / "two.tdms", slow_group=True)
    assert "left out: Slow/Temperature" in replay(path).warnings
    with pytest.raises(InputError, match="no group 'Fast'; it has: Analog, Digital, Slow"):
        replay(path, recording={"group": "Fast"})
    scipy.io.savemat(path := tmp_path / "two.mat", {"a": COLUMNS, "b": np.zeros(99)})
    assert_reads_as(replay(path, recording={"group": "a"}))


def test_a_cut_off_tdms_file_says_so(tmp_path):
    write_tdms(path := tmp_path / "cut.tdms")
    path.write_bytes(path.read_bytes()[:-4])
    expected = clean_table()
    expected[36:, 4] = np.nan
    replayed = replay(path)
    assert_reads_as(replayed, expected)
    assert "its last segment is cut off" in replayed.warnings


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
@pytest.mark.parametrize("rate", ["1\n10000,40", "0\n0,40"])
def test_comtrade(tmp_path, kind, rate):
    cfg, dat = comtrade_parts(kind, rate)
    paths = [saved(tmp_path, cfg, "FAULT.CFG"), saved(tmp_path, dat, "FAULT.DAT")]
    write_cff(tmp_path / "fault.cff", kind)
    for path in [*paths, tmp_path / "fault.cff"]:
        assert_reads_as(replay(path), comtrade_table())


def test_comtrade_with_two_rates(tmp_path):
    cfg, dat = comtrade_parts("BINARY", "2\n20000,21\n10000,40")
    saved(tmp_path, dat, "fault.dat")
    expected = comtrade_table()[[*range(0, 20, 2), *range(20, 40)]]
    expected[:, 0] = np.arange(30) / 1e4
    assert_reads_as(replay(saved(tmp_path, cfg, "fault.cfg")), expected)


def test_comtrade_that_is_cut_off_or_does_not_fit(tmp_path):
    cfg, dat = comtrade_parts("BINARY")
    path = saved(tmp_path, cfg, "fault.cfg")
    with pytest.raises(InputError, match=r"its samples, fault\.dat, are missing"):
        replay(path)
    saved(tmp_path, dat[:-3], "fault.dat")
    assert "declares 40 samples, but has 39" in replay(path).warnings
    saved(tmp_path, dat[: 14 * 8] + dat[14 * 10 :], "fault.dat")
    expected = comtrade_table()
    expected[8:10, 1:] = np.nan
    assert_reads_as(replay(path), expected)
    saved(tmp_path, comtrade_parts("BINARY32")[1], "fault.dat")
    with pytest.raises(InputError, match="do not count up"):
        replay(path)


DAMAGEABLE = {name: NAMED[name] for name in NAMED if "7.3" not in name} | {
    "fault.cff": write_cff,
    "text.csv": lambda path: path.write_text(csv_text()),
}


@pytest.mark.parametrize("name", DAMAGEABLE)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    DAMAGEABLE[name](path := tmp_path / name)
    whole, rng, messages = path.read_bytes(), np.random.default_rng(4), []
    for trial in range(30):
        content = np.frombuffer(whole, "u1").copy()
        if trial % 3:
            content[rng.integers(len(whole), size=3)] = rng.integers(256, size=3)
        else:
            content = content[: len(whole) * trial // 30]
        path.write_bytes(content.tobytes())
        for read in (replay, describe_recording):
            try:
                read(path)
            except InputError as error:
                messages.append(str(error))
    assert messages
    assert all(name in message for message in messages)
