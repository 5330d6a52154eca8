"""`orchestrator.sweep`."""

import json
import re

import numpy as np
import pandas
import pytest

import orchestrator
from estimator_node import Health
from orchestrator import InputError, export_run, load_scenario
from orchestrator.scenario.loading import scenario_table
from orchestrator.study.case import case_figures
from orchestrator.study.plan import make_plan
from orchestrator.study.sweep import Sweep
from orchestrator.study.sweep_document import sweep_document
from tests.browser import opened_report
from tests.own_estimators import Blind
from tests.processes import assert_refused, mmc_hil, mmc_hil_here

BLIND = "tests.own_estimators:Blind"
STILL = {"duration_s": 0.0001, "truth": None}  # in one sample the modules stay at 1200 V


def test_the_options_of_a_class_are_swept_into_a_dataframe(tmp_path):
    key = f"estimator.options.{BLIND}.bias_v"
    table = orchestrator.sweep(
        "balanced",
        {key: np.array([12.0, 36.0])},
        draw={"modulation.index": ("uniform", 0.5, 0.6)},
        cases=np.int64(2),
        estimators=[Blind],
        overrides=STILL,
        workers=1,
        out=tmp_path,
    )
    assert table[key].tolist() == [12, 12, 36, 36]
    assert table["max_error_pct"].tolist() == pytest.approx([1, 1, 3, 3], abs=0.01)
    assert table["modulation.index"].between(0.5, 0.6).all()
    stored = pandas.read_csv(tmp_path / "results.csv").drop(columns="message")
    pandas.testing.assert_frame_equal(table.drop(columns="message"), stored, check_dtype=False)


def test_a_notebooks_class_runs_afresh_after_each_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for volts in (12.0, 24.0):

        class Mine(Blind):
            def __init__(self, setup, bias_v=volts):
                super().__init__(setup, bias_v)

        grid = {"modulation.index": iter([0.5, -1])}
        with pytest.warns(UserWarning, match="case-0002 failed: .*modulation.index"):
            table = orchestrator.sweep("balanced", grid, estimators=[Mine], overrides=STILL)
        assert table["status"].tolist() == ["complete", "failed"]
        assert table["max_error_pct"][0] == pytest.approx(volts / 12, abs=0.01)


async def test_warnings_are_told_and_choices_are_named(tmp_path):
    class Mine(Blind):
        def health(self):
            return Health(warnings=["latched"] * (self.setup.modulation.latch == "period"))

    grid = ["modulation.latch=none,period,<b>,<b>"]
    with pytest.warns(UserWarning, match="of 4 cases") as said:
        orchestrator.sweep("balanced", grid, estimators=[Mine], overrides=STILL, out=tmp_path)
    failed, warned = (str(each.message) for each in said)
    assert failed.startswith("case-0003 and 1 more failed: ")
    assert re.fullmatch("1 of 4 cases gave warnings; case-0002: .*latched", warned)
    async with opened_report(tmp_path / "report.html") as page:
        assert await page.locator("#key-1 .xtick").all_text_contents() == ["none", "period"]
        assert "latched" in await page.inner_text("section:has-text('Cases with warnings')")


def test_a_fault_that_raised_no_alarm_is_told():
    keys = {"duration_s": 0.05, "events": [{"time_s": 0.01, "arm": "upper", "leakage_ohm": 1e3}]}
    figures = case_figures(scenario_table(load_scenario("balanced", keys)))["edge-aware"]
    assert "leakage, upper arm from 0.01 s, not detected" in figures["message"]
    keys["requirements.detection_delay_s"] = 1.0
    figures = case_figures(scenario_table(load_scenario("balanced", keys)))["edge-aware"]
    assert "is missed: a fault was not detected" in figures["message"]


def test_each_estimator_gets_the_figures_of_its_own_run(in_process):
    event = {"time_s": 0.02, "arm": "upper", "module": 2, "leakage_ohm": 5.0}
    keys = {"duration_s": 0.2, "events": [event], "requirements.max_error_pct": 10.0}
    names = ["conventional", BLIND]
    scenario = load_scenario("balanced", keys | {"estimator.names": names})
    figures = case_figures(scenario_table(scenario))
    for name in names:
        alone = in_process("balanced", keys, estimators=[name]).summary
        assert figures[name]["alarms"] == alone["alarms_raised"]
        for key in ("max_error_pct", "convergence_s"):
            assert figures[name][key] == alone["estimators"][name][key]
    assert [bool(figures[name]["alarms"]) for name in names] == [True, False]
    assert [figures[name]["status"] for name in names] == ["complete", "missed"]


def test_an_old_journals_alarms_are_given_to_its_first_estimator_alone(tmp_path):
    plan = make_plan(load_scenario("balanced"), {"modulation.index": [0.6]}, {}, None, 0)
    Sweep(plan, tmp_path)
    old = {"max_error_pct": 1.0, "alarms": 3, "status": "complete", "message": ""}
    outcome = {"case": "case-0001", "figures": {"edge-aware": old, "rls": old}}
    (tmp_path / "cases.jsonl").write_text(json.dumps(outcome))
    resumed = Sweep(plan, tmp_path)
    assert [(row["max_error_pct"], row["alarms"]) for row in resumed.rows()] == [(1, 3), (1, None)]
    assert "with rls: an earlier release judged this case by edge-aware alone" in resumed.warning()


def test_the_page_keeps_tunings_apart_on_a_logarithmic_axis():
    key = "estimator.options.rls.forgetting"
    scenario = load_scenario("balanced", {"estimator.names": ["rls", "adaline"]})
    plan = make_plan(scenario, {key: [0.5, 0.9], "modulation.index": [0.6, 0.8]}, {}, None, 0)
    rows = [
        {"case": case.name, **case.values, "estimator": name, "status": "complete", "message": ""}
        | {"max_error_pct": 100 * case.values[key] if name == "rls" else 0.01, "alarms": 0}
        for case in plan.cases()
        for name in ("rls", "adaline")
    ]
    statistics, *sections = sweep_document(plan, rows).sections
    medians = {row[0]: float(row[2]) for row in statistics.rows}
    assert medians == {"rls (forgetting=0.5)": 50, "adaline": 0.01, "rls (forgetting=0.9)": 90}
    charts = {chart.key: chart for chart in sections}
    for chart, names in (("key-1", {"rls", "adaline"}), ("key-2", set(medians))):
        assert {each.name for each in charts[chart].views["largest error (%)"]} == names
        assert (charts[chart].log_y, charts[f"{chart}-other"].log_y) == (True, False)


@pytest.mark.parametrize("preset", ["balanced", "three-phase"])
def test_each_arm_can_have_draws_of_its_own(preset):
    draw = {"truth.each_arm.capacitance_f": ("uniform", 0.005, 0.007)}
    plan = make_plan(load_scenario(preset), {}, draw, 1, 0)
    scenario = plan.scenario_of(next(plan.cases()))
    values_f = scenario.true_values("capacitance_f", scenario.converter.arms, 0)
    assert len(np.unique(values_f)) == values_f.size
    with pytest.raises(InputError, match="each_arm needs the same arms"):
        make_plan(scenario, {"converter.phases": [1, 3]}, draw, 1, 0)


def test_a_sweep_with_fixed_truth_is_not_resumed_as_one_that_follows_the_nameplate(tmp_path):
    following = load_scenario("realistic")
    fixed, grid = load_scenario(scenario_table(following)), {"converter.capacitance_f": [0.006]}
    Sweep(make_plan(fixed, grid, {}, None, 0), tmp_path)
    with pytest.raises(InputError, match="holds another sweep"):
        Sweep(make_plan(following, grid, {}, None, 0), tmp_path)


def test_a_recording_is_every_cases_plant(tmp_path, in_process):
    rig = in_process("realistic", {"duration_s": 0.05, "truth.voltage_offset_v": 200.0})
    path = tmp_path / "rig.csv"
    export_run(rig, path)
    pandas.read_csv(path).filter(regex="^(time|v_arm|i_arm|gate)").to_csv(path, index=False)
    command = ["sweep", "--plant", "rig.csv", "--grid", "converter.capacitance_f=0.006,0.012"]
    command += ["--out", "out", "--workers", 1]
    done = mmc_hil(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "no scenario is given" in done.stderr
    assert "RMS innovation" in done.stdout
    row = pandas.read_csv(tmp_path / "out" / "results.csv").iloc[1]
    alone = in_process("realistic", {"truth": None, "converter.capacitance_f": 0.012}, plant=path)
    health = alone.summary["estimators"]["edge-aware"]["health"].values()
    assert row["innovation_rms_v"] == pytest.approx(max(arm["innovation_rms_v"] for arm in health))
    assert np.isnan(row["max_error_pct"])
    path.write_text(path.read_text().replace("1", "2"))
    assert_refused(mmc_hil_here(*command, cwd=tmp_path), 2, "holds another sweep")


@pytest.mark.parametrize(
    ("plant", "key", "message"),
    [
        ("udp://127.0.0.1:0", "duration_s", "cannot use a live rig"),
        ("absent.csv", "duration_s", "absent.csv: No such file"),
        (__file__, "load.resistance_ohm", "does not change that plant"),
        (__file__, "duration_s", "does not change that plant"),
    ],
)
def test_a_plant_that_cannot_serve_is_refused(tmp_path, plant, key, message):
    with pytest.raises(InputError, match=message):
        orchestrator.sweep("realistic", {key: [1.0]}, plant=plant, out=tmp_path)


def test_numpy_values_tuples_and_classes_are_overrides():
    overrides = {
        "converter.modules": np.int64(3),
        "modulation.index": np.float32(0.5),
        "protection.enabled": np.False_,
        "truth": {"capacitance_f": np.linspace(1, 3, 3), "esr_ohm": (np.float32(1), 2, 3)},
        "truth.leakage_ohm": pandas.Series([1.0, 2.0, 3.0]),
        "estimator.names": [Blind, np.str_("rls")],
        f'estimator.options."{BLIND}".bias_v': np.array(2.0),
    }
    scenario = load_scenario("realistic", overrides)
    assert (scenario.converter.modules, scenario.modulation.index) == (3, 0.5)
    assert scenario.protection.enabled is False
    truth = scenario.truth
    assert truth.capacitance_f == truth.esr_ohm == truth.leakage_ohm == [1, 2, 3]
    assert scenario.estimator.names == [BLIND, "rls"]
    assert scenario.estimator.options == {BLIND: {"bias_v": 2}}
