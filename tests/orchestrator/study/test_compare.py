import csv
import re
from dataclasses import asdict

import pytest

from orchestrator import InputError, run
from orchestrator.cli import app
from orchestrator.report.document import Table
from orchestrator.study.comparison import scoring
from orchestrator.study.comparison.compare import compare, narrow_tables
from orchestrator.study.comparison.conditions import CONDITIONS, STARTED_APART, scenario_of
from orchestrator.study.comparison.methods import METHODS, RATED, Method, methods_with
from orchestrator.study.offline import registry_with
from orchestrator.study.table_files import latex
from tests.browser import each_width, opened_report

BLIND = "tests.own_estimators:Blind"


@pytest.mark.slow
async def test_the_table_takes_a_users_estimator_and_writes_every_file(tmp_path, monkeypatch):
    tables = []

    def last_two_briefly(study, methods, *rest):
        tables.append(compare(study, methods[-2:], *rest, 0.03))
        return tables[0]

    monkeypatch.setattr("orchestrator.study.comparison.compare.compare", last_two_briefly)
    mine = ["--estimator", BLIND, "--tune", f"{BLIND}.bias_v=500,900"]
    flags = ["--out", str(tmp_path), "--workers", "1", "--figures", "svg"]
    app(["compare", *mine, *flags], standalone_mode=False)
    (table,) = tables
    assert [row[:2] for row in table.rows] == [[RATED, "0 + 0"], [BLIND, "2 + 2"]]
    assert [row[3] for row in table.rows] == ["never", "never"]
    assert table.rows[0][5:] == table.rows[1][5:]  # tuning keeps its default, which is the rating
    assert [cell for part in narrow_tables(table) for cell in part.rows[1][1:]] == table.rows[1][1:]
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        row = list(csv.DictReader(file))[1]
    assert float(row["max_error_pct"]) == pytest.approx(float(table.rows[1][2]), rel=0.05)
    assert row["convergence_s"] == ""
    assert len((tmp_path / "cases.csv").read_text().splitlines()) == 1 + 2 * len(CONDITIONS) * 5
    assert r"tests.own\_estimators:Blind & 2 + 2 &" in (tmp_path / "table.tex").read_text()
    assert {"error-noise", "convergence", "cost"} <= {each.stem for each in tmp_path.glob("*.svg")}
    async with opened_report(tmp_path / "report.html") as page:
        async for _ in each_width(page):
            assert BLIND in await page.inner_text("table")


def test_every_built_in_estimator_has_a_row_and_tunings_that_it_accepts():
    assert {each.name for each in METHODS} == {RATED, *registry_with("rls").built_in}
    for method in METHODS:
        setup = scenario_of("ideal", 0, method.sensors, 1.0).job_settings().setup("upper")
        for options in method.tunings:
            registry_with(method.name).create(method.name, setup, options)


def test_tuning_never_sees_the_converters_that_are_scored(monkeypatch):
    def scores(_, options, seed, __):
        favoured = 1 if seed in scoring.SCORING_SEEDS else 2
        return {"max_error_pct": abs(options.get("gain", 0) - favoured), "seed": seed}

    monkeypatch.setattr(scoring, "_simulated", lambda _, seed, *__: (seed, None))
    monkeypatch.setattr(scoring, "_scores", scores)
    found = scoring.method_figures(asdict(Method("", [{"gain": 1}, {"gain": 2}])), "ideal", 1.0)
    assert found["options"] == {"gain": 2}
    assert {each["seed"] for each in found["scores"]}.isdisjoint(scoring.TUNING_SEEDS)


def test_a_score_is_that_of_a_single_run(tmp_path):
    method = Method("grouped-kalman", sensors=2)
    found = scoring.method_figures(asdict(method), STARTED_APART, 0.1)["scores"][0]
    scenario = scenario_of(STARTED_APART, scoring.SCORING_SEEDS[0], 2, 0.1)
    result = run(scenario, estimators=[method.name], in_process=True, out=tmp_path, report=False)
    scores = result.summary["estimators"][method.name]
    assert scores["convergence_s"] > 0
    for key in ("max_error_pct", "rms_error_pct", "convergence_s"):
        assert found[key] == pytest.approx(scores[key])


def test_a_changed_estimator_is_another_method(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    text = "from tests.own_estimators import Blind\nclass Mine(Blind): pass\n"
    found = []
    for remark in ("", "# changed"):
        (tmp_path / "changing.py").write_text(text + remark)
        found.append(methods_with(["changing:Mine"], [])[-1])
    assert found[0] != found[1]


@pytest.mark.parametrize(
    ("names", "tune", "message"),
    [
        (["rsl"], "rls.forgetting=0.5", "did you mean 'rls'"),
        ([], "gain=1,2", "expected NAME.OPTION=A,B"),
        ([], "rls.forgetting=", "expected NAME.OPTION=A,B"),
        ([], f"{BLIND}.bias_v=1", "name it with --estimator"),
        ([BLIND], f"{BLIND}.bias=1", "its options: bias_v"),
        ([], "rls.forgetting=0.5,2", "forgetting must be"),
        ([], "rls.forgetting=" + "0.5," * 101, "the limit is 100"),
    ],
)
def test_a_wrong_request_is_refused_at_once(names, tune, message):
    with pytest.raises(InputError, match=re.escape(message)):
        methods_with(names, [tune])


def test_a_name_stays_text_in_latex():
    text = latex(Table("T", ["cost (µs)"], [[r"a_b\input{c}%"]]))
    assert r"a\_b\textbackslash{}input\{c\}\% \\" in text
    assert text.isascii()
