"""What a user does in a notebook."""

import nbclient
import nbformat
import numpy as np
import pandas
import pytest
from matplotlib import pyplot

from orchestrator import InputError, export_run
from tests.needs import ROOT
from tests.processes import PATIENCE_S


@pytest.mark.slow
def test_the_example_notebook_runs_and_shows_each_result_once(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    folder = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, timeout=PATIENCE_S, resources=folder).execute()
    cells = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    (view,), (figure,), (frame,), (), (table,) = (
        [output.data for output in outputs if "data" in output] for outputs in cells
    )
    assert "largest error of edge-aware" in view["text/html"]
    assert figure.keys() & {"image/png", "image/svg+xml"}
    assert "v_est_upper_1_compensated" in frame["text/html"]
    assert table["text/html"].count("complete") == 3


def test_a_runs_dataframe_has_the_exports_columns_and_every_estimator(in_process, tmp_path):
    overrides = {"duration_s": 0.05, "network.outages": [{"start_s": 0.01, "duration_s": 0.002}]}
    run = in_process("realistic", overrides, estimators=["edge-aware", "dual-kalman"])
    export_run(run, tmp_path / "run.parquet")
    frame, exported = run.to_pandas(), pandas.read_parquet(tmp_path / "run.parquet")
    assert list(frame.columns[: exported.shape[1]]) == list(exported.columns)
    np.testing.assert_array_equal(frame[exported.columns], exported)
    assert frame["gate_upper_1"].isna().sum() == run.summary["lost_samples"] > 0
    first, second = run.read().estimates.values()
    np.testing.assert_array_equal(frame["v_est_lower_3_dual-kalman"], second.voltage_v[:, 1, 2])
    np.testing.assert_array_equal(frame["c_std_lower_3"], first.capacitance_std_f[:, 1, 2])
    assert frame.attrs["units"]["c_std_lower_3"] == "F"
    assert run.to_pandas(-2)["time"].tolist() == [0.0499, 0.05]
    assert list(run.to_pandas(5, 5).columns) == list(frame.columns)


def test_a_dataframe_that_would_not_fit_is_refused(in_process, monkeypatch):
    monkeypatch.setattr("orchestrator.results.frames.MAX_FRAME_BYTES", 10_000)
    run = in_process("realistic", {"duration_s": 0.01})
    with pytest.raises(InputError, match="give to_pandas a start and a stop"):
        run.to_pandas()
    assert len(run.to_pandas(0, 10)) == 10


def test_a_script_shows_a_plot_replays_a_run_and_is_told_that_times_are_not_samples(in_process):
    run = in_process("realistic", {"duration_s": 0.01}, estimators=["conventional"])
    figure = run.plot("i_arm")
    assert pyplot.gcf() is figure
    pyplot.close(figure)
    assert in_process(run, plant=run).to_pandas().equals(run.to_pandas())
    with pytest.raises(InputError, match="not seconds"):
        run.to_pandas(0.002, 0.004)
    with pytest.raises(InputError, match=r"start_s=0\.002"):
        run.plot(0.002)
