import pytest

from orchestrator.study.trials import run_trial
from tests.browser import opened_report
from tests.needs import ROOT
from tests.processes import mmc_hil


def verdicts(markdown):
    """Each row's place, claim and verdict. Last digits may differ between machines."""
    rows = [line.split("|")[1:-1] for line in markdown.splitlines() if line.startswith("| ")]
    return [(row[0], row[1], row[3]) for row in rows if len(row) == 5]


@pytest.mark.slow
async def test_reproduce_draws_every_figure_and_the_docs_hold_its_table(tmp_path):
    done = mmc_hil("reproduce", "--out", tmp_path, "--figures", "svg")
    assert done.returncode == 0, done.stderr
    drawn = {path.name.partition("-")[0].removesuffix(".svg") for path in tmp_path.glob("*.svg")}
    assert drawn == {f"fig{number}" for number in (5, 6, 7, 8, 9, 10, 12, 13)}
    measured = verdicts((tmp_path / "claims.md").read_text("utf-8"))
    assert len(measured) == 2 + 13
    assert measured == verdicts((ROOT / "docs" / "paper.md").read_text("utf-8"))
    async with opened_report(tmp_path / "report.html") as page:
        assert await page.locator("#fig10 .point").count() == 3 * 7
        baseline = page.locator("section:has-text('plainest baseline') th")
        assert "arm-mean" in await baseline.all_text_contents()


def test_the_papers_filters_get_at_least_their_default_accuracy(in_process):
    overrides = {"duration_s": 0.3}
    trial = run_trial("level-adjusted", overrides)
    names = ["conventional", "compensated"]
    defaults = in_process("level-adjusted", overrides, estimators=names).summary["estimators"]
    assert trial.max_error_pct("edge-aware") < trial.max_error_pct("arm-mean")
    for name in names:
        assert 0 < trial.max_error_pct(name) <= 1.02 * defaults[name]["max_error_pct"]
