"""MAT structures, HDF5 and MDF, written by SciPy, mat-io, h5py, pandas and asammdf."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from orchestrator.plants.recordings.describe import describe_recording
from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    replay,
)

matio = pytest.importorskip("matio")
MatlabOpaque = matio.utils.matclass.MatlabOpaque

TIMES = clean_table()[:, 0].copy()
LABELS, UNITS = ["Varm", "Iarm", "G1", "G2"], ["kV", "mA", "", ""]
VALUES = (clean_table()[:, 1:] * [1e-3, 1e3, 1, 1]).T.copy()
SIGNALS = list(zip(LABELS, UNITS, VALUES, strict=True))
BY_LABEL = dict(zip(NAMES[1:], LABELS, strict=True))
SI_VALUES = clean_table()[:, 1:].T.copy()


def structures(*items):
    """A 1×N array of MATLAB structures."""
    array = np.empty((1, len(items)), [(key, object) for key in items[0]])
    for k, item in enumerate(items):
        for key, value in item.items():
            array[0, k][key] = np.array([value]) if isinstance(value, str) else np.atleast_2d(value)
    return array


def save(path, variables, version):
    if version == "7.3":
        matio.save_to_mat(str(path), variables, version="v7.3")
    else:
        scipy.io.savemat(path, variables, do_compression=version == "7")
    return path


def controldesk(rasters, signals):
    x = [
        {"Name": "", "Type": 4, "Data": times, "Unit": "s", "Raster": "Periodic"}
        for times in rasters
    ]
    y = [
        {"Name": name, "Type": 4, "Data": values, "Unit": unit, "Path": path, "XIndex": index}
        for name, unit, values, path, index in signals
    ]
    description = structures({"GeneralInfo": "a rig", "Length": 0.004})
    return {
        "rec1_001": structures(
            {"X": structures(*x), "Y": structures(*y), "Description": description}
        )
    }


def with_time(**signals):
    fields = [
        {"values": np.transpose(np.atleast_2d(v)), "dimensions": 1, "label": k}
        for k, v in signals.items()
    ]
    return structures(
        {"time": TIMES[:, None], "signals": structures(*fields), "blockName": "m/Scope"}
    )


def time_series(name, unit, values):
    def held(kind, **properties):
        return MatlabOpaque(properties, kind)

    return held(
        "timeseries",
        Name=np.array([name]),
        DataInfo=held("tsdata.datametadata", Units=np.array([unit])),
        TimeInfo=held("tsdata.timemetadata", Units=np.array(["seconds"])),
        Time_=TIMES[:, None],
        Data_=values[:, None],
    )


FINE = TIMES[0] + np.arange(79) * 5e-5
LAYOUTS = {
    "dspace": (controldesk([TIMES], [(*each, "Model Root", 1) for each in SIGNALS]), BY_LABEL),
    "dspace with two rasters": (
        controldesk(
            [FINE, TIMES],
            [(*each, "Model Root", 2) for each in SIGNALS[:2]]
            + [(n, u, np.repeat(v, 2)[:79], "Model Root", 1) for n, u, v in SIGNALS[2:]],
        ),
        BY_LABEL,
    ),
    "dspace with blocks' outputs": (
        controldesk([TIMES], [("Out1", u, v, f"Model Root/{n}", 1) for n, u, v in SIGNALS]),
        {name: f"Model Root/{label}/Out1" for name, label in BY_LABEL.items()},
    ),
    "dspace by place": (
        controldesk([TIMES], [(*each, "Model Root", 1) for each in SIGNALS]),
        {name: f"rec1_001.Y({k}).Data" for k, name in enumerate(NAMES[1:], 1)},
    ),
    "dspace with our names": (
        controldesk(
            [TIMES], [(n, *each[1:], "Root", 1) for n, each in zip(NAMES[1:], SIGNALS, strict=True)]
        ),
        {},
    ),
    "a matrix and its names": (
        {"channels_names": np.array(LABELS), "channels_data": SI_VALUES, "time_data": TIMES},
        BY_LABEL | {"gate_upper_2": "channels_data_4"},
    ),
    "scope": ({"ScopeData": with_time(**dict(zip(LABELS, SI_VALUES, strict=True)))}, BY_LABEL),
    "scope with a bus of gates": (
        {
            "out": with_time(
                v_arm_upper=SI_VALUES[0], i_arm_upper=SI_VALUES[1], gate_upper=SI_VALUES[2:]
            )
        },
        {},
    ),
    "to workspace": (
        {name: with_time(**{"": values}) for name, values in zip(LABELS, SI_VALUES, strict=True)},
        BY_LABEL,
    ),
    "structure with tout": (
        {
            "tout": TIMES[:, None],
            "yout": structures(
                {
                    "time": np.empty((0, 0)),
                    "signals": with_time(**dict(zip(LABELS, SI_VALUES, strict=True)))[0, 0][
                        "signals"
                    ],
                }
            ),
        },
        BY_LABEL,
    ),
}


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_mat_structure_keeps_its_signals_names_and_units(tmp_path, layout, version):
    variables, channels = LAYOUTS[layout]
    assert_reads_as(replay(save(tmp_path / "a.mat", variables, version), channels=channels))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_simulink_s_time_series_and_a_table(tmp_path, version):
    series = {f"ts{k}": time_series(*each) for k, each in enumerate(SIGNALS)}
    matio.save_to_mat(str(path := tmp_path / "series.mat"), series, version=version)
    assert_reads_as(replay(path, channels=BY_LABEL))
    table = pd.DataFrame(clean_table(), columns=NAMES)
    matio.save_to_mat(str(path := tmp_path / "table.mat"), {"log": table}, version=version)
    assert_reads_as(replay(path))


def test_a_simulation_s_output_with_its_logged_signals(tmp_path):
    elements = np.empty((1, 4), object)
    for k, (name, unit, values) in enumerate(SIGNALS):
        own = {"Name": np.array([name]), "Values": time_series("unnamed", unit, values)}
        elements[0, k] = MatlabOpaque(own, "Simulink.SimulationData.Signal")
    storage = MatlabOpaque(
        {"Elements": elements}, "Simulink.SimulationData.Storage.RamDatasetStorage"
    )
    data = np.empty((1, 1), [("logsout", object)])
    data[0, 0]["logsout"] = MatlabOpaque({"Storage_": storage}, "Simulink.SimulationData.Dataset")
    output = MatlabOpaque({"Data": data}, "Simulink.SimulationOutput")
    matio.save_to_mat(str(path := tmp_path / "out.mat"), {"out": output}, version="v7")
    assert_reads_as(replay(path, channels=BY_LABEL))


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_whatever_is_skipped_is_named(tmp_path, version):
    others = {"note": np.array(["hello"]), "gain": np.array([[2.0]]), "spectrum": TIMES * 1j}
    others["cube"] = np.zeros((3, 4, 5))
    path = save(tmp_path / "a.mat", LAYOUTS["dspace"][0] | others, version)
    listing, warnings = describe_recording(path), replay(path, channels=BY_LABEL).warnings
    for name in ("note (text)", "gain (one number)"):
        assert name in listing
    for name in ("spectrum (complex)", "cube (more than two dimensions)"):
        assert name in listing
        assert name in warnings
    with pytest.raises(InputError, match=r"(?s)gain is missing.*not read: .*gain \(one number\)"):
        replay(path, channels=BY_LABEL | {"i_arm_upper": "gain"})


def write_datasets(file):
    file["Time"] = TIMES
    for name, unit, values in SIGNALS:
        file.create_dataset(f"signals/{name}", data=values, compression="gzip").attrs["unit"] = unit


def write_records(file):
    file["capture"] = np.rec.fromarrays([TIMES, *SI_VALUES], names=["time", *LABELS])


def write_titled_matrix(file):
    file["data"], file["columns"] = clean_table(), ["time", *LABELS]


def write_signal_groups(file):
    for name, unit, values in SIGNALS:
        file[f"{name}/time"], file[f"{name}/data"] = TIMES, values
        file[name].attrs["unit"] = unit


def write_array_attributes(file):
    file["t"] = TIMES * 1e3
    file["t"].attrs["units"] = np.array([b"ms"])
    for name, unit, values in SIGNALS:
        file[name] = values[None]
        file[name].attrs["units"] = [unit]


def write_packed_counts(file):
    file["time"] = TIMES
    for name, values in zip(LABELS, SI_VALUES, strict=True):
        file[name] = ((values - 1) * 8).astype("i2")
        file[name].attrs.update(scale_factor=0.125, add_offset=1.0)


@pytest.mark.parametrize(
    "write",
    [
        write_datasets,
        write_records,
        write_titled_matrix,
        write_signal_groups,
        write_array_attributes,
        write_packed_counts,
    ],
)
@pytest.mark.parametrize("userblock_size", [0, 512])
def test_hdf5_from_h5py(tmp_path, write, userblock_size):
    with h5py.File(path := tmp_path / "capture.h5", "w", userblock_size=userblock_size) as file:
        write(file)
    assert_reads_as(replay(path, channels=BY_LABEL))


def test_a_scope_s_raw_counts_are_pointed_out(tmp_path):
    with h5py.File(path := tmp_path / "scope.h5", "w") as file:
        for name, values in zip(LABELS, SI_VALUES, strict=True):
            file[f"Waveforms/{name} wave/{name}"] = values.astype("i2")
            file[f"Waveforms/{name} wave"].attrs.update(XInc=1e-4, XOrg=1e-4, YInc=0.25, YOrg=-3.0)
    replayed = replay(path, channels=BY_LABEL)
    assert replayed.origin == 1
    assert "Varm may be raw counts" in replayed.warnings
    assert "scale = 0.25, offset = -3" in replayed.warnings


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("packing", [None, "zlib"])
def test_hdf5_from_pandas(tmp_path, layout, packing):
    data = pd.DataFrame(SI_VALUES.T, pd.to_timedelta(np.arange(1, 41) * 100, "us"), LABELS)
    data = (
        data.astype({"Iarm": "f4", "G1": bool, "G2": "i1"})
        .assign(state="run")
        .astype({"state": object})
    )
    packed = {"complib": packing, "complevel": 5} if packing else {}
    data.to_hdf(path := tmp_path / "capture.h5", key="data", format=layout, **packed)
    assert_reads_as(replay(path, channels=BY_LABEL))


def test_a_compression_that_h5py_lacks_is_named(tmp_path):
    data = pd.DataFrame(SI_VALUES.T, TIMES, NAMES[1:])
    data.to_hdf(path := tmp_path / "capture.h5", key="data", complib="blosc", complevel=5)
    with pytest.raises(InputError, match="packed with blosc; save it with gzip"):
        replay(path)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
@pytest.mark.parametrize("grouped", [True, False])
def test_mdf(tmp_path, version, grouped):
    from asammdf import MDF, Signal

    signals = [Signal(values, TIMES, unit, name) for name, unit, values in SIGNALS]
    counts = np.rint((SI_VALUES[0] - 1000) * 4).astype("i2")
    signals[0] = Signal(counts, TIMES, "kV", "Varm", conversion={"a": 0.00025, "b": 1.0})
    words = {"val_0": 0, "text_0": "off", "val_1": 1, "text_1": "on"}
    signals[2] = Signal(VALUES[2].astype("u1"), TIMES, name="G1", conversion=words)
    with MDF(version=version) as file:
        for group in [signals] if grouped else [[each] for each in signals]:
            file.append(group)
        path = file.save(tmp_path / "capture.mf4", compression=2)
    replayed = replay(path, channels=BY_LABEL)
    assert_reads_as(replayed)
    assert replayed.warnings == ""


def test_an_mdf_value_marked_invalid_is_lost(tmp_path):
    from asammdf import MDF, Signal

    signals = [Signal(values, TIMES, unit, name) for name, unit, values in SIGNALS]
    signals[1] = Signal(VALUES[1], TIMES, "mA", "Iarm", invalidation_bits=np.arange(40) == 7)
    with MDF(version="4.10") as file:
        file.append(signals)
        path = file.save(tmp_path / "capture.mf4")
    expected = clean_table()
    expected[7, 2] = np.nan
    assert_reads_as(replay(path, channels=BY_LABEL), expected)


def test_mdf_without_its_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "asammdf", None)
    (path := tmp_path / "capture.mf4").write_bytes(b"MDF     4.10    ")
    with pytest.raises(InputError, match='needs the extra "mdf"'):
        replay(path)
