"""A report is written at the end of every run, so no run may be too odd for one."""

import json

import numpy as np
import pytest

from orchestrator import open_run
from orchestrator.report.document import Chart
from orchestrator.report.figures import stacked_figure
from orchestrator.report.page import page_text
from orchestrator.report.run_document import comparison_document, run_document
from orchestrator.report.window import Window

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def altered(folder, pattern, change):
    """The run as if it had been cut off with those arrays changed."""
    for path in folder.glob(pattern):
        np.save(path, change(np.load(path)))
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    summary |= {"status": "interrupted", "closed": False}
    (folder / "summary.json").write_text(json.dumps(summary))
    return open_run(folder)


def charts_of(run):
    document = run_document(Window(run))
    for each in (document, comparison_document([Window(run)] * 2)):
        assert "NaN" not in page_text(each).partition('id="data">')[2].partition('"arrays"')[0]
    return {each.key: each for each in document.sections if isinstance(each, Chart)}


def test_a_comparison_keeps_its_runs_doubts(in_process):
    healthy = in_process("realistic", {"duration_s": 0.1})
    warned = in_process("closed-loop", {"duration_s": 0.1, "protection.enabled": False})
    assert comparison_document([Window(healthy)] * 2).tone == "good"
    document = comparison_document([Window(healthy), Window(warned)])
    assert document.tone == "doubtful"
    assert document.warnings == [f"{warned.path.name}: {warned.summary['warnings'][0]}"]


@pytest.mark.parametrize(
    ("pattern", "change", "drawn"),
    [
        ("*/**/*.npy", lambda rows: rows[:0], set()),
        ("*/**/*.npy", lambda rows: rows[:1], {"voltages", "i_arm"}),
        ("estimates/*/*.npy", lambda rows: rows[:0], {"i_arm", "spectrum"}),
        ("estimates/*/*.npy", lambda rows: rows[:300], {"voltages", "capacitance"}),
        ("estimates/*/*.npy", lambda rows: np.full_like(rows, np.inf), {"i_arm"}),
        ("estimates/*/voltage_v.npy", lambda rows: 1e300 * rows, {"i_arm"}),
        ("signals/?_*.npy", lambda rows: np.full_like(rows, np.nan), {"voltages"}),
        ("signals/?_*.npy", np.zeros_like, {"voltages"}),
    ],
    ids=["empty", "one", "unanswered", "cut", "infinite", "huge", "lost", "dead"],
)
def test_a_run_that_went_wrong(in_process, pattern, change, drawn):
    run = altered(in_process("realistic", {"duration_s": 0.1}).path, pattern, change)
    charts = charts_of(run)
    assert drawn <= charts.keys()
    if "module" in charts:
        assert len(stacked_figure([charts["module"], charts["error"]]).axes) == 2


@pytest.mark.parametrize(
    "overrides",
    [
        {"modulation.output_hz": 0.1},
        {"modulation.output_hz": 4000.0},
        {"sample_hz": 1e6},
    ],
    ids=str,
)
def test_an_unusual_converter(in_process, overrides):
    overrides = {"duration_s": 0.045, "truth": None} | overrides
    run = in_process("realistic", overrides, estimators=["conventional"])
    upper = charts_of(run)["i_arm"].views[""][0]
    assert upper.y[-1] == pytest.approx(run.read(-1).i_arm[0, 0])
