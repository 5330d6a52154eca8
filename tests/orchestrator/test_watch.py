import asyncio
import json
import socket
import urllib.error
import urllib.request

import psutil
import pytest

from orchestrator import load_scenario
from orchestrator.watch.board import MAX_RUNS, Board
from tests.browser import need_chromium, opened
from tests.processes import started

HOSTILE = "<img src=x onerror=alert(1)>"


async def test_the_page_joins_in_mid_run_and_follows_it(mmc_simulation, mmc_broker):
    need_chromium()  # before there is a task that a skip would strand
    overrides = {"name": HOSTILE, "duration_s": 1000, "network.loss_share": 0.01}
    async with mmc_simulation(load_scenario("realistic", overrides), realtime=True) as simulation:
        await simulation.step(5000)
        simulation.set_inputs({"leakage_ohm_lower_2": 100.0})
        await simulation.step(5000)  # the alarm is raised before anyone listens

        stop = asyncio.Event()

        async def keep_going():
            while not stop.is_set():
                await simulation.step(100)
                await asyncio.sleep(0.05)

        going = asyncio.create_task(keep_going())
        with started("watch", "--broker", mmc_broker.url) as watch:
            url = (await asyncio.to_thread(watch.stdout.readline)).split()[-1]
            port = int(url.rstrip("/").rpartition(":")[2])
            listening = [c for c in psutil.Process(watch.pid).net_connections() if not c.raddr]
            assert [tuple(each.laddr) for each in listening] == [("127.0.0.1", port)]
            with socket.create_connection(("127.0.0.1", port)) as stalled:
                stalled.sendall(b"GET /plotly.js HTTP/1.0\r\nHost: localhost\r\n\r\n")  # never read
                async with opened(url) as page:
                    await page.wait_for_selector("#modules .errorbar", state="attached")
                    assert await page.locator("#modules .point").count() == 16
                    before_v = await page.evaluate("modules.data[0].y[0]")
                    await page.wait_for_function("(v) => modules.data[0].y[0] !== v", arg=before_v)
                    await page.wait_for_function("() => /ms$/.test(latency.textContent)")
                    assert int(await page.inner_text("#lost")) > 0
                    assert "leakage\tlower\t2\tstanding" in await page.inner_text("#alarms")
                    assert HOSTILE in await page.inner_text("#runs")
                    assert await page.locator("img").count() == 0
            foreign = urllib.request.Request(url, headers={"Host": "elsewhere.example"})
            with pytest.raises(urllib.error.HTTPError, match="403"):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(foreign)
        stop.set()
        await going


def test_the_board_drops_what_is_malformed_and_stays_bounded():
    board = Board()
    good = {"name": "a", "status": "running", "time_s": 1, "samples": 1, "lost_samples": 0}
    for payload in (b"", b"[]", b"\xff", json.dumps(good).encode(), b" " * 2**21):
        board.receive("mmc-hil/v1/status/n/r", payload)
    for run in range(3 * MAX_RUNS):
        board.receive(f"mmc-hil/v1/status/n/{run}", json.dumps(good | {"latency_s": {}}).encode())
    state = json.loads(board.snapshot(None))
    assert (state["malformed"], len(state["runs"])) == (5, MAX_RUNS)
    assert state["runs"][-1]["run"] == str(3 * MAX_RUNS - 1)
