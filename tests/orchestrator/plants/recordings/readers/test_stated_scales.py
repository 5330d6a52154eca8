"""Units and scales count wherever a binary format keeps them, or are named if they cannot."""

import re

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from asammdf import MDF, Signal
from nptdms import ChannelObject, GroupObject, TdmsWriter
from scipy.io import savemat

from orchestrator.plants.recordings.describe import describe_recording
from orchestrator.plants.recordings.readers.arrays.hdf5_storage import readable
from orchestrator.plants.recordings.readers.arrays.mat_objects import _column_units
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    replay,
)

TABLE, UNITS = clean_table() * [1e3, 1e-3, 1, 1, 1], ["ms", "kV", "A", "", ""]
COLUMNS = dict(zip(NAMES, TABLE.T, strict=True))


def cells(texts):
    return np.array(texts, object)


@pytest.mark.parametrize(
    "variables",
    [
        {"data": TABLE, "names": cells(NAMES), "units": cells(UNITS)},
        {"log": {"data": TABLE, "names": cells(NAMES), "Units": np.array(UNITS)}},
        COLUMNS | {"time_unit": "ms", "v_arm_upper_units": "kV"},
        COLUMNS | {"time_unit": "ms", NAMES[1]: {"values": TABLE[:, 1], "UnitString": "kV"}},
        COLUMNS | {"units": {"time": "ms", "v_arm_upper": "kV"}},
    ],
)
def test_units_beside_a_mat_file_s_arrays(tmp_path, variables):
    savemat(path := tmp_path / "log.mat", variables)
    assert_reads_as(replay(path))


def test_units_that_fit_no_array_are_named(tmp_path):
    savemat(path := tmp_path / "log.mat", COLUMNS | {"units": cells(["kV", "A"])})
    assert "does so: units = kV, A" in describe_recording(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_timetable_s_units(tmp_path, monkeypatch, version):
    matio = pytest.importorskip("matio")
    mattables = matio.utils.converters.mattables
    own = mattables.make_timetable_props() | {"varUnits": cells(UNITS[1:])[None]}
    monkeypatch.setattr(mattables, "make_timetable_props", lambda: own)  # it writes no units
    frame = pd.DataFrame(TABLE[:, 1:], np.arange(1, 41) * np.timedelta64(10**5, "ns"), NAMES[1:])
    matio.save_to_mat(str(path := tmp_path / "log.mat"), {"log": frame}, version=version)
    assert_reads_as(replay(path))


def test_a_table_s_matrix_has_one_unit_for_all_its_columns():
    assert _column_units(["t", "v_1", "v_2", "i"], ["s", "kV", "A"]) == ("s", "kV", "kV", "A")
    assert _column_units(["v_1", "v_2", "i_1", "i_2"], ["kV", "V", "A"]) == ()


@pytest.mark.parametrize("layout", ["matrix", "table", "vectors", "group"])
def test_units_in_hdf5_attributes(tmp_path, layout):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        if layout == "vectors":
            for (name, values), unit in zip(COLUMNS.items(), UNITS, strict=True):
                file.create_dataset(name, data=values).attrs["UNIT_STRING"] = unit
        elif layout == "group":
            file.update(COLUMNS)
            file.attrs.update(time_unit="ms", v_arm_upper_unit="kV")
        else:
            data = TABLE if layout == "matrix" else np.rec.fromarrays(TABLE.T, names=NAMES)
            file.create_dataset("log", data=data).attrs["units"] = UNITS
            file["names"] = NAMES
    assert_reads_as(replay(path))


def test_an_hdf5_gain_and_a_part_that_was_never_written_are_named(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.create_dataset("u", data=TABLE[:, 1]).attrs["Gain"] = 200.0
        file.create_dataset("i", (40,), "f8", chunks=(10,))[:20] = 1.0
    listing = describe_recording(path)
    assert "not applied, unless [channels] does so: u.Gain = 200.0" in listing
    assert "part of i was never written, and reads as 0.0" in listing


@pytest.mark.parametrize("suffix", ["mat", "h5", "parquet", "tdms"])
def test_metadata_that_would_change_the_values_is_named_in_every_format(tmp_path, suffix):
    path = tmp_path / f"log.{suffix}"
    stated = {"ProbeGain": 200, "voltage_unit": "kV", "offset": 0, "scale": 1, "carrier": 2000}
    if suffix == "mat":
        savemat(path, COLUMNS | stated)
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(COLUMNS)
            file.attrs.update(stated)
    elif suffix == "parquet":
        table = pyarrow.table(COLUMNS, metadata={key: str(each) for key, each in stated.items()})
        pyarrow.parquet.write_table(table, path)
    else:
        with TdmsWriter(path) as writer:
            channels = [ChannelObject("arm", k, each.copy()) for k, each in COLUMNS.items()]
            writer.write_segment([GroupObject("arm", stated), *channels])
    (warning,) = re.findall("not applied, unless .* does so: (.*)", describe_recording(path))
    assert sorted(warning.replace("arm.", "").split(", ")) == [
        "ProbeGain = 200",
        "voltage_unit = kV",
    ]


def test_netcdf_s_unsigned_counts(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        counts = (32 * clean_table()[:, 1]).astype("u2").view("i2")
        file.update(dict(zip(NAMES, clean_table().T, strict=True)) | {NAMES[1]: counts})
        file[NAMES[1]].attrs.update(_Unsigned="true", scale_factor=1 / 32)
    assert_reads_as(replay(path))


def test_the_codes_of_pandas_categories_are_not_taken_for_values(tmp_path):
    frame = pd.DataFrame(COLUMNS).astype({"v_arm_upper": "category"})
    frame.to_hdf(path := tmp_path / "log.h5", key="log", format="table")
    with pytest.raises(InputError, match=r"v_arm_upper \(the codes of categories\)"):
        replay(path)


def test_the_cache_holds_all_the_packed_chunks_of_a_row(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("log", (4_000_000, 3), "f8", chunks=(2_000_000, 1), compression="gzip")
        assert readable(file["log"]).id.get_access_plist().get_chunk_cache()[1] >= 3 * 16e6
        file.create_dataset("wide", (2**24, 9), "f8", chunks=(2**24, 1), compression="gzip")
        with pytest.raises(ValueError, match="past the limit of 1 GiB"):
            readable(file["wide"])


def test_units_among_a_data_frame_s_attributes(tmp_path):
    frame = pd.DataFrame(COLUMNS)
    frame.attrs["units"] = dict(zip(NAMES, UNITS, strict=True))
    frame.to_parquet(tmp_path / "log.parquet")
    assert_reads_as(replay(tmp_path / "log.parquet"))


def test_a_parquet_name_that_starts_another_is_not_taken_for_it(tmp_path):
    time, volts, *others = clean_table().T
    table = pyarrow.table([time, volts * 2, volts, *others], ["time", "u.x", "u", *NAMES[2:]])
    pyarrow.parquet.write_table(table, path := tmp_path / "log.parquet")
    assert_reads_as(replay(path, channels={"v_arm_upper": "u"}))


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    options = {"compression": None, "use_dictionary": False, "write_page_checksum": True}
    pyarrow.parquet.write_table(pyarrow.table(COLUMNS), path := tmp_path / "log.parquet", **options)
    path.write_bytes(path.read_bytes().replace(TABLE[7, 1].tobytes(), bytes(8)))
    with pytest.raises(InputError, match="checksum"):
        replay(path)


def test_a_tdms_file_s_other_places_for_units(tmp_path):
    clock = {"wf_increment": 0.1, "wf_start_offset": 0.1, "wf_xunit_string": "ms"}
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for name, unit in zip(NAMES[1:], UNITS[1:], strict=True):
            own = clock | {"NI_UnitDescription": unit}
            writer.write_segment([ChannelObject("arm", name, COLUMNS[name].copy(), own)])
    assert_reads_as(replay(path))


def test_a_tdms_property_that_changes_within_the_file_is_named(tmp_path):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for unit in ("V", "kV"):
            own = {"unit_string": unit, "wf_increment": 1e-4}
            writer.write_segment([ChannelObject("arm", "u", TABLE[:, 1].copy(), own)])
    assert "applied to all of it: unit_string of /'arm'/'u'\n" in describe_recording(path) + "\n"


def test_a_tdms_table_scale_maps_from_its_pre_scaled_values(tmp_path):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Table"}
    for side, last in (("Pre_Scaled", 10.0), ("Scaled", 10_000.0)):
        key = f"NI_Scale[0]_Table_{side}_Values"
        scale |= {f"{key}_Size": 2, f"{key}[0]": 0.0, f"{key}[1]": last}
    own = {"time": {"unit_string": "ms"}, "v_arm_upper": scale}
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        writer.write_segment(
            [ChannelObject("a", k, v.copy(), own.get(k)) for k, v in COLUMNS.items()]
        )
    assert_reads_as(replay(path))


def mdf_file(folder, raw, conversion, unit="V", flags=0):
    times, _, *others = clean_table().T
    signals = [Signal(raw, times, unit, NAMES[1], conversion=conversion)]
    signals += [Signal(v, times, name=name) for name, v in zip(NAMES[2:], others, strict=True)]
    with MDF() as file:
        file.append(signals)
        file.groups[0].channels[1].flags |= flags
        return file.save(folder / "log.mf4")


@pytest.mark.parametrize("marker", [0, 65535])
@pytest.mark.parametrize("lost", [np.s_[:1], np.s_[5:9]])
def test_an_mdf_text_among_scaled_values_is_a_lost_value(tmp_path, marker, lost):
    expected, raw = clean_table(), (clean_table()[:, 1] * 4).astype("u2")
    raw[lost], expected[lost, 1] = marker, np.nan
    conversion = {"val_0": marker, "text_0": "no signal", "default_addr": {"a": 0.25, "b": 0.0}}
    assert_reads_as(replay(mdf_file(tmp_path, raw, conversion)), expected)


def test_an_mdf_channel_that_is_all_invalid_is_not_read(tmp_path):
    with pytest.raises(InputError, match="all its values are marked as invalid"):
        replay(mdf_file(tmp_path, TABLE[:, 1].copy(), None, flags=1))


def test_an_mdf_formula_is_applied_or_named(tmp_path):
    raw = (clean_table()[:, 1] * 4).astype("u2")
    assert_reads_as(replay(mdf_file(tmp_path, raw, {"formula": "X / 4"})))
    for formula in ("X ^ 2", "pow(X, 2)", "X +"):
        with pytest.raises(InputError, match=r"v_arm_upper \(its formula, .* cannot be applied"):
            replay(mdf_file(tmp_path, raw, {"formula": formula}))


def test_an_mdf_channel_s_unit_comes_before_its_conversion_s(tmp_path):
    path = mdf_file(tmp_path, TABLE[:, 1] / 2, {"a": 2.0, "b": 0.0, "unit": "V"}, "kV")
    assert_reads_as(replay(path))
