"""A failed switch, and estimates that cannot be trusted, must be plain from a report."""

import numpy as np
import pytest

from orchestrator.report.building import write_report
from orchestrator.report.document import Chart
from orchestrator.report.notebook import run_html
from orchestrator.report.run_document import comparison_document, run_document
from orchestrator.report.window import Window
from tests.browser import each_width, opened_report
from tests.orchestrator.results.by_hand import alarm, filled, recorded

pytestmark = pytest.mark.slow

FACTS = {"status": "complete", "samples": 2000, "lost_samples": 0, "sample_hz": 1000.0}
FACTS |= dict.fromkeys(("plant", "started_at", "version", "broker", "node", "wall_s"))
FACTS |= {"link": {}, "plant_counters": {}, "estimators": {"conventional": {"health": {}}}}
SHADES = "voltages.layout.shapes.filter((s) => s.type === 'rect').map((s) => [s.x0, s.x1])"


def with_alarms(folder, *alarms, **facts):
    return recorded(folder, filled(2000, 100), alarms=alarms, **(FACTS | facts))


def charts_of(document):
    return {each.key: each for each in document.sections if isinstance(each, Chart)}


async def test_a_failed_switch_heads_the_page_which_opens_on_its_arm(in_process):
    event = {"time_s": 0.2, "arm": "lower", "module": 3, "switch": "shorted"}
    run = in_process("realistic", {"duration_s": 0.3, "events": [event]})
    raised = {each["kind"]: each for each in run.alarms()}
    async with opened_report(write_report([run])[0]) as page:
        assert await page.inner_text(".verdict") == "Complete, but a switch has failed"
        failed, doubted, _ = await page.locator(".signs li").all_text_contents()
        assert failed.startswith("Failed switch in lower module 3, at 0.2")
        assert raised["switch-fault"]["cause"] in failed
        assert raised["untrusted"]["cause"] in doubted
        view = page.locator("section:has(#voltages) select")
        assert await view.input_value() == "lower arm"
        assert await page.evaluate(SHADES) == [[raised["untrusted"]["time_s"], 0.3]]
        assert "not to be trusted" in await page.text_content("#voltages .legend")
        async for _ in each_width(page):
            assert "not trusted" in await page.text_content("#voltages .shape-label-text")
        await view.select_option("upper arm")
        assert await page.evaluate(SHADES) == []
    assert failed in run_html(run)
    assert comparison_document([Window(run)] * 2).signs[0].endswith(failed)
    assert "not to be trusted" in [t.get_text() for t in run.plot().axes[1].get_legend().texts]


def test_an_arm_is_in_doubt_while_any_of_its_causes_stands(tmp_path):
    run = with_alarms(
        tmp_path,
        alarm("untrusted", 0.1, cause="a slow sensor"),
        alarm("voltage-sensor", 0.2),
        alarm("untrusted", 0.3, active=False),
        alarm("untrusted", 0.35, arm="lower"),
        alarm("voltage-sensor", 0.4, active=False),
        alarm("untrusted", 0.5, arm="lower", active=False),
        alarm("untrusted", 1.0, cause="a slow sensor"),
        alarm("untrusted", 1.1, active=False),
    )
    document = run_document(Window(run))
    assert (document.tone, "for a time" in document.verdict) == ("doubtful", True)
    assert document.signs[:2] == [
        "The upper arm is not to be trusted at times from 0.1 s to 1.1 s: a slow sensor. "
        "Also, its voltage sensor has failed.",
        "The lower arm is not to be trusted from 0.35 s to 0.5 s: "
        "the signals do not fit the model.",
    ]
    charts = charts_of(document)
    assert charts["voltages"].doubted["upper arm"] == [(0.1, 0.4), (1.0, 1.1)]
    assert charts["module"].doubted["lower 2"] == [(0.35, 0.5)]
    assert charts["error"].doubted[""] == [(0.1, 0.5), (1.0, 1.1)]
    assert charts_of(run_document(Window(run, 0.45, 0.9)))["error"].doubted[""] == [(0.45, 0.5)]


def test_a_doubt_counts_after_more_alarms_than_the_summary_lists(tmp_path):
    times_s = np.arange(1, 1202) / 1000
    flapping = [alarm("untrusted", t, active=k % 2 == 0) for k, t in enumerate(times_s)]
    document = run_document(Window(with_alarms(tmp_path, *flapping)))
    assert document.verdict == "Complete, but the estimates are not to be trusted"
    spans_s = charts_of(document)["voltages"].doubted["upper arm"]
    assert all(any(a <= t <= b for a, b in spans_s) for t in (*times_s[::2], 2.0))


@pytest.mark.parametrize(("share", "tone"), [(0.0, "good"), (0.4, "doubtful")])
def test_with_protection_off_the_filters_own_doubt_counts(tmp_path, share, tone):
    health = {"conventional": {"health": {"lower": {"untrusted_share": share}}}}
    assert run_document(Window(with_alarms(tmp_path, estimators=health))).tone == tone


def test_a_fault_that_raised_no_alarm_is_no_clean_run(tmp_path):
    events = [{"time_s": 1.0, "arm": "upper", "module": 1, "switch": "lower-open"}]
    document = run_document(Window(with_alarms(tmp_path, overrides={"events": events})))
    assert (document.verdict, document.tone) == ("Complete; 1 undetected fault", "doubtful")
