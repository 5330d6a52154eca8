"""A calibration's page, in a browser."""

import shlex

import pytest

from orchestrator import calibrate
from tests.browser import each_width, need_chromium, opened_report


@pytest.mark.slow
async def test_the_page_ends_with_the_next_command(in_process, tmp_path):
    need_chromium()
    recorded = in_process("bench", {"duration_s": 0.25}, estimators=["arm-mean"])
    out = tmp_path / "my rig.toml"
    calibrate("bench", recorded, out=out)
    async with opened_report(out.with_suffix(".html")) as page:
        async for _ in each_width(page):
            assert await page.locator("#step-response .js-line").count() > 0
            command = await page.inner_text("body > section:last-of-type code")
            assert shlex.split(command) == [
                *("mmc-hil", "run", str(out), "--plant", str(recorded.path))
            ]
