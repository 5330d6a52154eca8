import asyncio
import contextlib
import json
import socket
import urllib.error
import urllib.request

import numpy as np
import psutil
import pytest

from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.topics import topic
from orchestrator import load_scenario
from orchestrator.report.watch.board import MAX_RUNS, Board
from plant_models.parameters import THREE_PHASE_ARMS
from tests.browser import each_width, need_chromium, opened
from tests.processes import started

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=alert(1)>"
TRACES = "waveforms.data.map((t) => ({name: t.name, x0: t.x0, dx: t.dx, y: [...t.y]}))"


@contextlib.asynccontextmanager
async def watching(broker):
    with started("watch", "--broker", broker.url) as watch:
        yield watch, (await asyncio.to_thread(watch.stdout.readline)).split()[-1]


@contextlib.asynccontextmanager
async def repeatedly(action):
    stop = asyncio.Event()

    async def keep_going():
        while not stop.is_set():
            await action()
            await asyncio.sleep(0.1)

    going = asyncio.create_task(keep_going())
    try:
        yield
    finally:
        stop.set()
        await going


async def test_the_page_joins_in_mid_run_and_freezes_on_the_alarm(mmc_simulation, mmc_broker):
    need_chromium()  # before there is a task that a skip would strand
    overrides = {"name": HOSTILE, "duration_s": 1000, "network.loss_share": 0.01}
    overrides |= {"protection.imbalance_pct": 99.0, "protection.over_voltage_pct": 999.0}
    overrides |= {"protection.under_voltage_pct": 10.0}
    async with mmc_simulation(load_scenario("realistic", overrides), realtime=True) as simulation:
        await simulation.step(5000)
        simulation.set_inputs({"leakage_ohm_lower_2": 100.0})
        await simulation.step(5000)  # the alarm is raised before anyone listens

        async with repeatedly(lambda: simulation.step(100)), watching(mmc_broker) as (watch, url):
            port = int(url.rstrip("/").rpartition(":")[2])
            listening = [c for c in psutil.Process(watch.pid).net_connections() if not c.raddr]
            assert [tuple(each.laddr) for each in listening] == [("127.0.0.1", port)]
            with socket.create_connection(("127.0.0.1", port)) as stalled:
                stalled.sendall(b"GET /plotly.js HTTP/1.0\r\nHost: localhost\r\n\r\n")  # never read
                async with opened(url) as page:
                    await page.wait_for_selector("#frozen:has-text('leakage, lower 2')")
                    await page.wait_for_selector("#waveforms .legendtext")
                    await page.wait_for_selector("#voltages .limit", state="attached")
                    assert await page.locator("#voltages .module").count() == 16
                    assert await page.locator("#capacitances .module").count() == 16
                    alarmed = page.locator("#voltages [data-arm=lower] .alarm .number")
                    assert await alarmed.all_text_contents() == ["2"]
                    levels = page.locator("#voltages [data-arm=lower] .level")
                    assert await levels.all_text_contents() == ["1200", "120", "11990"]
                    await page.wait_for_function("() => /ms$/.test(latency.textContent)")
                    assert int(await page.inner_text("#lost")) > 0
                    assert "leakage\tlower\t2\tstanding" in await page.inner_text("#alarms")
                    assert HOSTILE in await page.inner_text("#runs")
                    assert await page.locator("img").count() == 0

                    await page.wait_for_function("() => waveforms.layout.shapes.length")
                    shown_s = await page.inner_text("#time")
                    await page.wait_for_function("(t) => time.textContent !== t", arg=shown_s)
                    frozen = await page.evaluate(TRACES)
                    await page.click("#freeze")
                    await page.wait_for_function("() => waveforms.data[0].x0 > 0.9")
                    live = await page.evaluate(TRACES)
                    assert await page.inner_text("#frozen") == ""
            foreign = urllib.request.Request(url, headers={"Host": "elsewhere.example"})
            with pytest.raises(urllib.error.HTTPError, match="403"):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(foreign)

    run = simulation.result
    assert 0 < run.summary["alarms"][0]["time_s"] - frozen[0]["x0"] < 0.06
    for traces in (frozen, live):
        first = run.clock.nearest_sample(traces[0]["x0"])
        block = run.read(first, first + 600)
        recorded = {"arm voltage": block.v_arm[:, 1], "arm current": block.i_arm[:, 1]}
        for j, values in enumerate(block.estimates["edge-aware"].voltage_v[:, 1].T, 1):
            recorded[f"module {j}"] = values
        assert [trace["name"] for trace in traces] == list(recorded)
        for trace in traces:
            assert trace["dx"] == 1e-4
            np.testing.assert_allclose(trace["y"], recorded[trace["name"]], rtol=1e-6)


async def test_six_long_arms_from_a_node_that_sends_no_waveforms(mmc_broker):
    """The messages start with only the keys of the first release, and then turn bad."""
    need_chromium()
    arms = {arm: {"voltage_v": [1000.0] * 100, "std_v": [5.0] * 100} for arm in THREE_PHASE_ARMS}
    arms["b_lower"]["voltage_v"][36] = 1200.0
    alarm = {"kind": "over-voltage", "arm": "b_lower", "module": 37, "time_s": 1.0}
    summary = {"time_s": 2.0, "estimator": "e", "rated_v": 1000.0, "arms": arms, "alarms": [alarm]}
    status = {"name": "long", "status": "running", "time_s": 2.0, "samples": 20_000}
    status |= {"lost_samples": 0, "latency_s": {}}
    sent = {"summary": summary, "status": status}
    connection = Connection(parse_broker(mmc_broker.url), ["unused"], lambda *_: None)

    async def publish():
        for channel, content in sent.items():
            connection.send(topic(channel, "old", "0" * 32), json.dumps(content).encode())

    async with (
        connection.kept_up(),
        repeatedly(publish),
        watching(mmc_broker) as (_, url),
        opened(url, height=800) as page,
    ):
        await page.wait_for_selector("#signs:has-text('Alarm: over-voltage, b_lower 37')")
        await page.wait_for_selector("#scope-note:has-text('None have come')")
        bars = await page.evaluate(
            "[...document.querySelectorAll('#voltages .bar')].map((b) => b.getBoundingClientRect())"
        )
        assert len(bars) == 600
        assert min(bar["width"] for bar in bars) >= 3
        assert max(bar["bottom"] for bar in bars) <= 800  # all on one screen
        assert np.argmax([bar["height"] for bar in bars]) == 336
        assert "alarm on 37" in await page.inner_text("#voltages [data-arm=b_lower] h3")
        assert await page.locator("#voltages .alarm").count() == 1

        status |= {"limits": {"over_v": 1200.0}, "late": True, "behind_s": 4.2}
        await page.wait_for_selector("#signs:has-text('the estimates are 4.2 s behind')")
        assert await page.locator("#voltages .doubted").count() == 6
        limit = await page.evaluate(
            "['.limit', '.alarm .bar'].map((each) => "
            "document.querySelector(`[data-arm=b_lower] ${each}`).getBoundingClientRect().top)"
        )
        assert limit[0] == pytest.approx(limit[1], abs=1.5)

        status["late"] = False
        cause = HOSTILE + " is slow" * 99
        summary["alarms"] = [alarm | {"kind": "untrusted", "module": None, "cause": cause}]
        await page.wait_for_selector("#signs:has-text('Not to be trusted (b_lower)')")
        assert HOSTILE in await page.inner_text("#signs")
        assert await page.locator("img").count() == 0
        await page.wait_for_function("() => document.querySelectorAll('.doubted').length === 1")

        failed = alarm | {"kind": "switch-fault", "module": 9, "time_s": 1.5, "cause": "it is open"}
        summary["alarms"] = [alarm, failed]
        await page.wait_for_selector("#signs :last-child:has-text('Failed switch: b_lower 9')")
        assert (await page.inner_text("#signs")).endswith("it is open")

        summary["alarms"], status["limits"] = [], {"nameplate_f": 0.01}
        for arm in arms.values():
            arm |= {"capacitance_f": [0.01] * 100, "capacitance_std_f": [0.0006] * 100}
        arms["a_lower"]["std_v"][5], arms["c_upper"]["capacitance_std_f"][7] = 70.0, 0.0008
        await page.wait_for_selector("#signs:has-text('Uncertain (a_lower)')")
        vague = page.locator("#capacitances h3:has-text('1 no better than the nameplate')")
        assert (await vague.inner_text()).startswith("c_upper")

        assert await page.locator("#voltages .module").count() == 600

        for name in arms:  # too long for bars
            arms[name] = {"voltage_v": [1000.0] * 400, "std_v": [5.0] * 400}
        arms["b_lower"]["voltage_v"][36], arms["b_lower"]["voltage_v"][300:302] = 1010, (940, 1050)
        summary["alarms"] = [alarm]
        await page.wait_for_selector("[data-arm=b_lower] .worst .alarmed")
        assert (await page.locator("[data-arm=b_lower] .worst li").all_text_contents())[:3] == [
            "+10module 37: 1010 V ± 15, over-voltage",
            "−60module 301: 940 V ± 15",
            "+50module 302: 1050 V ± 15",
        ]
        async for _ in each_width(page):
            assert await page.locator("#voltages .map .module").count() == 2400
        colours = await page.locator("#voltages [data-arm=b_lower] .module").evaluate_all(
            "(cells) => cells.map((cell) => cell.style.backgroundColor)"
        )
        assert [j for j, colour in enumerate(colours) if colour != colours[0]] == [36, 300, 301]

        del sent["summary"]
        await page.wait_for_selector("#signs:has-text('Late: no estimates for')")


def test_notices_amend_the_last_summary():
    board = Board()

    def standing_after(channel, content):
        board.receive(f"mmc-hil/v1/{channel}/n/r", json.dumps(content).encode())
        return [
            (a["kind"], a["cause"]) for a in json.loads(board.snapshot(None))["runs"][0]["standing"]
        ]

    alarm = {"kind": "switch-fault", "arm": "upper", "module": 1, "time_s": 1.0}
    summary = {"time_s": 2, "estimator": "e", "rated_v": 1, "arms": {"upper": {"voltage_v": [1]}}}
    raised, later = alarm | {"active": True, "cause": "shorted"}, {"time_s": 3.0}
    assert standing_after("alarms", raised) == [("switch-fault", "shorted")]
    assert standing_after("summary", summary | {"alarms": [alarm]}) == [("switch-fault", "shorted")]
    assert standing_after("alarms", alarm | later | {"active": False}) == []
    assert standing_after("alarms", raised | later | {"kind": "new"}) == [("new", "shorted")]
    assert standing_after("summary", summary | {"time_s": 4, "alarms": []}) == []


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
