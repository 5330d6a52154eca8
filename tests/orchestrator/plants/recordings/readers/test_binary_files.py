"""TDMS, MAT and Parquet. Every file here is synthetic."""

import struct

import h5py
import nptdms
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io

from orchestrator.plants.recordings.describe import describe_recording
from orchestrator.plants.recordings.readers import source
from orchestrator.plants.recordings.readers.arrays import mat_variables
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.readers.test_comtrade import write_cff
from tests.orchestrator.plants.recordings.replaying import (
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
    assert_reads_as(replay(path))
    assert "clock 2, with 4 rows: Temperature" in describe_recording(path)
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
