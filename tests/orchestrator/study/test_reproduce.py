import csv
import functools

import pytest

from orchestrator import InputError
from orchestrator.cli import app
from orchestrator.study.fixed_study import FixedStudy
from orchestrator.study.paper import tables
from orchestrator.study.paper.cases import DRAWN, SETTINGS, Setting, cases_of
from orchestrator.study.paper.claims import CLAIMS
from orchestrator.study.paper.reproduce import reproduce
from orchestrator.study.paper.trials import trial_figures
from tests.browser import each_width, opened_report
from tests.needs import ROOT


@pytest.mark.slow
async def test_reproduce_draws_every_figure(tmp_path, monkeypatch, capsys):
    settings = [DRAWN, Setting(0.9, suppressed=False, locked=True)]
    smaller = functools.partial(reproduce, settings=settings, duration_s=0.25)
    monkeypatch.setattr("orchestrator.study.paper.reproduce.reproduce", smaller)
    flags = ["--out", str(tmp_path), "--workers", "1", "--figures", "svg"]
    app(["reproduce", *flags], standalone_mode=False)
    assert capsys.readouterr().out.count("measured:") == len(CLAIMS)
    drawn = {path.stem.partition("-")[0] for path in tmp_path.glob("*.svg")}
    assert drawn == {"claim", *(f"fig{number}" for number in (5, 6, 7, 8, 9, 10, 12, 13))}
    with (tmp_path / "claims.csv").open(encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == sum(2 - claim.own_index for claim in CLAIMS)
    async with opened_report(tmp_path / "report.html") as page:
        async for _ in each_width(page):
            assert await page.locator("#fig10 .point").count() == 3 * 7
        baseline = page.locator("section:has-text('plainest baseline') th")
        assert "arm-mean" in await baseline.all_text_contents()


def test_a_study_resumes_and_runs_equal_cases_once(tmp_path):
    def progress(*durations_s):
        cases = {
            place: {"preset": "balanced", "overrides": {"duration_s": each}}
            for place, each in enumerate(durations_s)
        }
        shown = []
        study = FixedStudy("reproduce", tmp_path, 1)
        outcomes = study.run(cases, lambda *counts: shown.append(counts))
        return shown, ["figures" in each for each in outcomes.values()]

    assert progress(0.01, 0.01, -1) == ([(0, 2), (1, 2), (2, 2)], [True, True, False])
    assert progress(0.01) == ([(1, 1)], [True])
    with pytest.raises(InputError, match="holds another study"):
        FixedStudy("compare", tmp_path, 1)


def test_a_claim_lists_the_indices_at_which_it_holds():
    def cases(setting):
        error_pct = setting.index - 0.15 if setting.locked else 1 + 3 * setting.suppressed
        errors = {"conventional": 4.0, "compensated": error_pct}
        figures = dict.fromkeys(("max_error_pct", "mean_error_pct", "arm_error_v"), errors)
        figures |= {"rated_v": 1200, "fundamental_v": 1, "module_means_v": [43.5, 45]}
        return dict.fromkeys(cases_of(setting), figures)

    table = tables.claims_table({setting: cases(setting) for setting in SETTINGS})
    assert table.headings[3:] == ["locked", "locked, suppressed", "free", "free, suppressed"]
    assert table.rows[1][2:] == ["0.35 to 4 %", "0.5, 0.6", "0.5, 0.6", "none", "none"]
    assert table.rows[2][2:] == ["0 to 91.2 % less", "all", "all", "all", "none"]
    assert table.rows[9][3:] == ["yes", "yes", "yes", "no"]
    assert table.rows[10][2:] == ["1.5 to 1.5 V off", "no", "no", "no", "no"]


@pytest.mark.parametrize("setting", [DRAWN, Setting(0.9, suppressed=False, locked=True)], ids=str)
def test_the_docs_say_where_the_balanced_claim_holds(setting):
    claim, page = CLAIMS[1], (ROOT / "docs" / "paper.md").read_text("utf-8")
    (row,) = [line.split(" | ") for line in page.splitlines() if claim.text in line]
    value = claim.value({"balanced": trial_figures(**cases_of(setting)["balanced"])})
    assert claim.holds(value) == (str(setting.index) in row[3].split(", "))


def test_the_papers_filters_get_at_least_their_default_accuracy(in_process):
    overrides = {"duration_s": 0.3}
    errors_pct = trial_figures("level-adjusted", overrides)["max_error_pct"]
    names = ["conventional", "compensated"]
    defaults = in_process("level-adjusted", overrides, estimators=names).summary["estimators"]
    assert errors_pct["edge-aware"] < errors_pct["arm-mean"]
    for name in names:
        assert 0 < errors_pct[name] <= 1.02 * defaults[name]["max_error_pct"]
