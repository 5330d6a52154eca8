"""Exports, read by other readers than ours and replayed; and run folders as recordings."""

import csv
import gzip
import json
import shutil
import tomllib

import comtrade
import numpy as np
import pyarrow.parquet
import pytest
import scipy.io
import typer
from typer.testing import CliRunner

import orchestrator
from orchestrator.cli.export import export_command
from orchestrator.plants.recordings.describe import describe_recording
from orchestrator.results.export import writers
from orchestrator.results.export.exporting import SUFFIXES, export_run
from orchestrator.signals import named_columns
from plant_models.errors import InputError, RunError
from tests.needs import need_shared
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    SCENARIO,
    clean_table,
    csv_text,
    replay,
    saved,
)
from tests.traces import load_trace

NAME = '=HYPERLINK("x"),\nrun é'
ESTIMATORS = ["edge-aware", "arm-mean"]


@pytest.fixture(scope="module", params=["whole", "with losses"])
def run(request, tmp_path_factory):
    """A run of a recording that starts before time 0 and has every measured signal."""
    folder, rng = tmp_path_factory.mktemp("run"), np.random.default_rng(5)
    extras = [f"{kind}_upper_{j}" for kind in ("duty", "signed_offset", "v_cap") for j in (1, 2)]
    table = np.column_stack([clean_table(200), rng.random((200, 7))])
    table[:, 0] -= 0.005
    table[:, 1:3] += rng.normal(size=(200, 2)) / 3
    if request.param == "with losses":
        table[70, 3] = np.nan
        table = np.delete(table, range(50, 60), axis=0)
    path = saved(folder, csv_text(table, [*NAMES, *extras, "level_adjustment"]))
    options = {"in_process": True, "report": False}
    scenario = SCENARIO | {"name": NAME, "estimator": {"names": ESTIMATORS}}
    return orchestrator.run(scenario, plant=path, out=folder / "out", **options)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(writers, "_CHUNK_VALUES", 1000)


def read_independently(path):
    if path.suffix == ".mat":
        return {k: v[:, 0] for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    if path.suffix == ".parquet":
        return pyarrow.parquet.read_table(path).to_pydict()
    if path.suffix in (".cfg", ".cff"):
        record = comtrade.load(str(path), use_double_precision=True)
        names = ["time", *record.analog_channel_ids, *record.status_channel_ids]
        values = [np.array(record.time) - record.trigger_time, *record.analog, *record.status]
        return dict(zip(names, values, strict=True))
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        names, *rows = csv.reader(file)
    return {name: [float(row[k] or "nan") for row in rows] for k, name in enumerate(names)}


def assert_same(actual, expected, suffix):
    """Exactly, but for COMTRADE's 32-bit integers."""
    if suffix in (".cfg", ".cff"):
        resolution = np.nanmax(np.abs(expected)) * (1e-9 if expected.itemsize == 8 else 1e-7)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=resolution)
    else:
        np.testing.assert_array_equal(np.asarray(actual, expected.dtype), expected)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_another_reader_finds_the_run_s_values(run, tmp_path, suffix):
    export_run(run, path := tmp_path / f"run{suffix}")
    found, block = read_independently(path), run.read()
    expected = {"time": (np.arange(200) - 49) / 1e4}
    for name, _, values in named_columns(block, run.scenario.converter, run.arms):
        expected[name] = np.where(values < 0, np.nan, values) if "gate" in name else values
    assert found.keys() == expected.keys() >= {"v_est_upper_2", "c_std_upper_2", "level_adjustment"}
    for name, values in expected.items():
        assert_same(np.array(found[name], float), values, suffix)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_export_can_hold_every_estimator(run, tmp_path, suffix):
    app, path = typer.Typer(), tmp_path / f"run{suffix}"
    app.command()(export_command)
    assert CliRunner().invoke(app, [str(run.path), str(path), "--every-estimator"]).exit_code == 0
    found = {name.replace("-", "_"): each for name, each in read_independently(path).items()}
    first, second = map(run.read().estimates.get, ESTIMATORS)
    for name, values in {
        "v_est_upper_2": first.voltage_v,
        "c_std_upper_2": first.capacitance_std_f,
        "v_est_upper_2_arm_mean": second.voltage_v,
    }.items():
        assert_same(np.array(found[name], float), values[:, 0, 1], suffix)
    assert replay(path).warnings == ""


@pytest.mark.parametrize("suffix", [*SUFFIXES, "folder"])
def test_an_export_or_a_run_folder_replays_as_the_run(run, tmp_path, suffix):
    if suffix == "folder":  # whatever map its own plant had
        replayed = replay(run.path, channels={"v_arm_upper": {"source": "CH1", "scale": 2.0}})
    else:
        export_run(run, path := tmp_path / f"run{suffix}")
        replayed = replay(path)
    assert (replayed.origin, replayed.warnings) == (-49, "")
    assert replayed.block.arrays().keys() == run.read().arrays().keys()
    for name, values in run.read().arrays().items():
        assert_same(replayed.block.arrays()[name], values, suffix)


def test_a_run_folder_is_listed_and_keeps_its_rate(run):
    assert "run folder, 200 rows\nrate: 10000 Hz" in describe_recording(run.path)
    with pytest.raises(InputError, match="its rate is 10000 Hz, but sample_hz is 20000"):
        replay(run.path, sample_hz=2e4)


def test_a_killed_run_exports_what_it_has(run, tmp_path):
    folder = shutil.copytree(run.path, tmp_path / "killed")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"status": "interrupted"}))
    for path in folder.rglob("*.npy"):
        lost_rows = 30 if "voltage_v" in path.name else 10
        path.write_bytes(path.read_bytes()[: -lost_rows * np.load(path)[0].nbytes])
    export_run(orchestrator.open_run(folder), tmp_path / "run.csv")
    estimates = read_independently(tmp_path / "run.csv")["v_est_upper_1"]
    assert np.isfinite(estimates).tolist() == [True] * 170 + [False] * 20


def test_the_scenario_s_name_stays_text(run, tmp_path):
    export_run(str(run.path), str(tmp_path / "run.cfg"))
    assert comtrade.load(str(tmp_path / "run.cfg")).station_name == "_HYPERLINK__x____run é"
    export_run(run, tmp_path / "run.parquet")
    schema = pyarrow.parquet.read_schema(tmp_path / "run.parquet")
    assert tomllib.loads(schema.metadata[b"scenario"].decode())["name"] == NAME
    assert schema.field("i_arm_upper").metadata[b"unit"] == b"A"


@pytest.mark.parametrize(("target", "taken"), [("a.csv", "a.csv"), ("a.cfg", "a.dat")])
def test_only_force_replaces_a_file(run, tmp_path, target, taken):
    app, earlier = typer.Typer(), saved(tmp_path, "earlier", taken)
    app.command()(export_command)
    arguments = [str(run.path), str(tmp_path / target)]
    refusal = CliRunner().invoke(app, arguments).exception
    assert str(refusal) == f"{earlier} exists already; --force replaces it"
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(earlier, "earlier")]
    assert "Wrote 200 samples" in CliRunner().invoke(app, [*arguments, "--force"]).output
    assert len(replay(tmp_path / target).block) == 200


@pytest.mark.parametrize(
    ("failure", "reported"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), RunError)],
)
def test_a_failed_export_leaves_the_earlier_file(run, tmp_path, monkeypatch, failure, reported):
    def failing(self, chunks=writers.RunColumns.chunks):
        yield next(chunks(self))
        raise failure

    monkeypatch.setattr(writers.RunColumns, "chunks", failing)
    earlier = saved(tmp_path, "earlier")
    with pytest.raises(reported):
        export_run(run, earlier, overwrite=True)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(earlier, "earlier")]


def test_a_wrong_target_is_refused(run, tmp_path):
    with pytest.raises(InputError, match=r"use one of \.csv, \.csv\.gz"):
        export_run(run, tmp_path / "run.xlsx")
    with pytest.raises(InputError, match="cannot write it"):
        export_run(run, saved(tmp_path, "") / "run.csv")


def test_a_circuit_trace_replays_whole_whatever_the_duration():
    scenario, block = load_trace("ideal-imbalanced")
    path = need_shared("circuit-traces", "ideal-imbalanced.csv.gz")
    replayed = replay(path, scenario, duration_s=0.01)
    assert (replayed.origin, replayed.warnings) == (1, "")
    np.testing.assert_equal(replayed.block.arrays(), block.arrays())
