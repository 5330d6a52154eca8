import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator import open_run
from orchestrator.report.building import write_report
from orchestrator.report.envelope import Envelope
from tests.browser import each_width, opened_report
from tests.processes import assert_refused, mmc_hil

HOSTILE = '</script><img src=x onerror=alert(1)> <a href="x">$\\frac$ &amp;'
AXIS_TITLES = "[...document.querySelectorAll('.xtitle, .ytitle')].map(each => each.textContent)"


@given(st.integers(1, 500), st.integers(1, 40), st.integers(1, 99), st.integers(0, 2**32))
def test_decimation_keeps_every_stretchs_extremes_whatever_the_blocks(samples, bins, block, seed):
    values = np.random.default_rng(seed).normal(size=(samples, 2)).astype("f4")
    envelope = Envelope(samples, bins)
    for first in range(0, samples, block):
        envelope.add(np.arange(samples)[first : first + block], values[first : first + block])
        envelope.add_to_means(
            np.arange(samples)[first : first + block], values[first : first + block]
        )
    stretches = np.split(values, range(envelope.width, samples, envelope.width))
    assert len(stretches) <= bins
    assert envelope.high.tolist() == [each.max(axis=0).tolist() for each in stretches]
    assert envelope.low.tolist() == [each.min(axis=0).tolist() for each in stretches]
    assert envelope.means() == pytest.approx(
        np.array([each.mean(0) for each in stretches]), abs=1e-5
    )


async def test_a_report_draws_zooms_and_keeps_names_as_text(in_process):
    events = [{"time_s": 0.4, "arm": "upper", "module": 3, "leakage_ohm": 100.0}]
    overrides = {"name": HOSTILE, "events": events, "requirements.alarms": 0}
    run = in_process("realistic", overrides, estimators=["edge-aware", "compensated"])
    spiked = np.load(run.path / "signals" / "i_out.npy")
    spiked[4321] = 9999
    np.save(run.path / "signals" / "i_out.npy", spiked)
    (path,) = write_report([open_run(run.path)])
    async with opened_report(path) as page:
        assert await page.inner_text("h1") == HOSTILE
        assert await page.locator("img, a[href='x']").count() == 0
        error_pct = run.summary["estimators"]["edge-aware"]["max_error_pct"]
        assert f"{error_pct:.3g} %" in await page.inner_text(".headlines")
        assert "leakage, upper arm, module 3 at" in await page.inner_text("main")
        for chart in ("voltages", "module", "error", "capacitance", "v_out", "i_out", "link"):
            assert await page.locator(f"#{chart} .js-line, #{chart} .point").count() > 0
        assert await page.locator("#module .js-fill").count() == 1
        assert await page.locator("#error .legendtext").all_text_contents() == [
            *("edge-aware", "compensated", "3σ as reported")
        ]
        titles = await page.evaluate(AXIS_TITLES)
        assert len(titles) == 2 * await page.locator(".chart").count()
        assert all(re.search(r"\(.+\)$", title) for title in titles)
        assert await page.evaluate("Math.max(...i_out.data.at(-1).y)") == 9999

        await page.locator("#voltages").scroll_into_view_if_needed()
        box = await page.locator("#voltages .nsewdrag").bounding_box()
        await page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 100)
        await page.mouse.down()
        await page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 101, steps=4)
        await page.mouse.up()
        await page.wait_for_function("() => Math.abs(i_out.layout.xaxis.range[0] - 0.4) < 0.02")

        await page.locator("section:has(#module) select").select_option("lower 8")
        last_v = await page.evaluate("document.getElementById('module').data.at(-1).y.at(-1)")
        assert last_v == pytest.approx(run.read(-1).v_cap[0, 1, 7], abs=1e-3)

        async for _ in each_width(page):
            verdict = await page.inner_text(".verdict")
            assert verdict.startswith("Not as required: requirements.alarms = 0 is missed: it is")
            names = await page.locator("#voltages .legendtext").all_text_contents()
            assert names[8:] == [f"true module {j}" for j in range(1, 9)]


@pytest.mark.slow
async def test_a_hundred_modules_with_no_true_voltages(in_process):
    overrides = {"converter.modules": 100, "converter.dc_link_v": 120e3, "truth": None}
    overrides |= {
        "load.resistance_ohm": 100.0,
        "converter.arm_inductance_h": 0.06,
        "duration_s": 0.1,
    }
    simulated = in_process("realistic", overrides, estimators=["conventional"]).path
    for name in ("v_cap", "i_clamp", "v_out", "i_out"):
        (simulated / "signals" / f"{name}.npy").unlink()
    run = in_process("realistic", overrides, plant=simulated, report=True)
    assert run.summary["estimators"]["edge-aware"]["max_error_pct"] is None
    async with opened_report(run.path / "report.html") as page:
        assert "innovation" in await page.inner_text(".headlines")
        assert await page.locator("#voltages .legendtext").count() == 2
        assert await page.locator("#balance .hm image").count() == 1
        least = run.read(-1).estimates["edge-aware"].capacitance_f.argmin()
        row = page.locator("section:has-text('The worst modules') tr:has-text('least capacitance')")
        named = await row.locator("td:first-child").all_text_contents()
        assert f"{run.arms[least // 100]} {least % 100 + 1}" in named
        assert await page.locator("section:has(#module) option").count() == 200
        for chart in ("error", "residual", "v_inner", "i_circulating"):
            assert await page.locator(f"#{chart} .js-line").count() > 0
        async for _ in each_width(page):
            assert await page.locator("#balance .colorbar").count() == 1


@pytest.mark.parametrize(
    ("modules", "phases"), [(8, 1), (12, 3), pytest.param(400, 3, marks=pytest.mark.slow)]
)
def test_a_page_stays_under_10_mb(in_process, tmp_path, modules, phases):
    """Rows are repeated until every chart has more samples than points."""
    overrides = {"converter.modules": modules, "converter.phases": phases, "truth": None}
    run = in_process("realistic", overrides | {"duration_s": 0.002})
    sizes = []
    for rows in {8: (11_000, 100_000), 12: (2500, 12_000), 400: (1300,)}[modules]:
        longer = shutil.copytree(run.path, tmp_path / str(rows))
        for path in longer.glob("*/**/*.npy"):
            array = np.load(path)
            np.save(path, np.resize(array, (rows, *array.shape[1:])))
        summary = (longer / "summary.json").read_text()
        (longer / "summary.json").write_text(summary.replace('"samples": 20', f'"samples": {rows}'))
        sizes.append(write_report([open_run(longer)])[0].stat().st_size)
    assert max(sizes) < 10_000_000


@pytest.mark.slow
async def test_runs_are_compared_and_figures_saved(in_process, tmp_path):
    names = ["<b>bold &amp; $x$", "_plain"]
    estimators = ["edge-aware", "compensated"]
    for name, index in zip(names, (0.9, 0.5), strict=True):
        overrides = {"duration_s": 0.1, "modulation.index": index, "requirements.max_error_pct": 0}
        in_process("realistic", overrides, out=tmp_path / name, estimators=estimators)
    done = mmc_hil("report", *names, "--figures", "svg", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    async with opened_report(tmp_path / "comparison.html") as page:
        legend = await page.locator("#error .legendtext").all_text_contents()
        assert legend == [f"{name}: {each}" for name in names for each in estimators]
        differences = page.locator("section:has-text('differ') td")
        assert await differences.all_text_contents() == ["modulation.index", "0.9", "0.5"]
        async for _ in each_width(page):
            colours = "(id) => document.getElementById(id).data.map((t) => t.line.color)"
            first, second = await page.evaluate(colours, "spread")
            assert await page.evaluate(colours, "error") == [first, first, second, second]
            assert "missed max_error_pct" in await page.inner_text("section:has-text('Results')")
    svg = (tmp_path / "comparison-figures" / "error.svg").read_text()
    assert "&lt;b&gt;bold &amp;amp; $x$: edge-aware" in svg
    assert "_plain: edge-aware" in svg
    assert_refused(mmc_hil("report", *names, cwd=tmp_path), 2, "already exists")

    assert mmc_hil("report", tmp_path / "_plain", "--figures", "png").returncode == 0
    image = tmp_path / "_plain" / "report-figures" / "voltages-upper-arm.png"
    assert image.read_bytes().startswith(b"\x89PNG")
