"""The live page with several runs, with runs that end badly, and under the reader's hand."""

import base64
import json

import numpy as np
import pytest

from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.topics import node_status_topic, topic
from orchestrator.report.watch.board import Board
from tests.browser import assert_readable, each_width, need_chromium, opened
from tests.orchestrator.report.test_watch import repeatedly, watching

ARM = {"voltage_v": [1200.0 + 5 * j for j in range(8)], "std_v": [5.0] * 8}
ARM |= {"capacitance_f": [0.006] * 8, "capacitance_std_f": [0.0001] * 8}
SUMMARY = {"time_s": 2.0, "estimator": "e", "rated_v": 1200.0, "alarms": []}
SUMMARY |= {"arms": {"upper": ARM, "lower": ARM}}
STATUS = {"status": "running", "time_s": 2.0, "samples": 1, "lost_samples": 0, "latency_s": {}}
STATUS |= {"limits": {"over_v": 1440.0, "under_v": 960.0, "nameplate_f": 0.006}}


def alarm(kind, time_s, module=3, **more):
    return {"kind": kind, "arm": "upper", "module": module, "time_s": time_s, **more}


def waveforms(start_s):
    wave = base64.b64encode((1200 + np.sin(np.arange(600) / 32)).astype("<f4").tobytes()).decode()
    arm = {"v_arm": wave, "i_arm": wave, "voltage_v": {f"module {j}": wave for j in range(1, 9)}}
    return {"start_s": start_s, "sample_hz": 1e4, "alarm": None, "arms": {"upper": arm}}


def verdict_after(*messages, trouble=None):
    board = Board()
    for channel, content in messages:
        board.receive(topic(channel, "n", "r"), json.dumps(content).encode())
    assert board.malformed == 0
    return json.loads(board.snapshot(trouble))["runs"][0]


def test_the_gravest_alarm_comes_first():
    alarms = [alarm("imbalance", 0.1), alarm("untrusted", 0.2, None), alarm("over-voltage", 0.3)]
    run = verdict_after(("summary", SUMMARY | {"alarms": alarms}))
    assert [text for text, _ in run["signs"]] == [
        "Alarm: over-voltage, upper 3, at 0.3000 s, and 1 more",
        "Not to be trusted (upper): the signals do not fit the model",
    ]
    assert (run["doubted_arms"], run["stale"]) == (["upper"], False)


@pytest.mark.parametrize(
    ("channel", "content", "words"),
    [
        ("status", {"status": "failed", "error": "the rig is silent"}, "failed: the rig is silent"),
        ("status", {"status": "complete", "missed": ["alarms = 0 is missed"]}, "alarms = 0"),
        ("node", {"state": "stopped"}, "the node was stopped"),
        ("node", {"state": "lost"}, "the node has died"),
    ],
)
def test_an_ending_makes_the_figures_stale_and_is_named(channel, content, words):
    ending = channel, STATUS | {"name": "a"} | content
    run = verdict_after(("summary", SUMMARY), ending)
    assert (run["stale"], words in run["worst"][0], run["worst"][1]) == (True, True, "bad")


def test_estimates_that_follow_a_will_are_fresh():
    """The will was a namesake's, or that of a connection that the node has since replaced."""
    assert not verdict_after(("node", {"state": "lost"}), ("summary", SUMMARY))["stale"]


@pytest.mark.slow
async def test_two_runs_at_both_widths(mmc_broker):
    need_chromium()
    connection = Connection(parse_broker(mmc_broker.url), ["unused"], lambda *_: None)
    sent, ticks = {}, iter(range(10**6))

    def begin(name):
        sent["summary", name] = dict(SUMMARY)
        sent["status", name] = STATUS | {"name": name}

    async def publish():
        time_s = 2 + next(ticks) // 10
        for (channel, name), content in sent.items():
            payload = json.dumps(content | {"time_s": time_s}).encode()
            connection.send(topic(channel, name, name), payload)
            if channel == "summary":
                payload = json.dumps(waveforms(time_s)).encode()
                connection.send(topic("waveforms", name, name), payload)

    async def two_updates():
        for _ in range(2):
            start_s = await page.evaluate("waveforms.data[0].x0")
            await page.wait_for_function("(t) => waveforms.data[0].x0 > t", arg=start_s)

    async def shown():
        return (await page.inner_text("#runs [aria-current=true] b")).split()[0]

    begin("first")
    async with (
        connection.kept_up(),
        repeatedly(publish),
        watching(mmc_broker) as (_, url),
        opened(url) as page,
    ):
        async for width in each_width(page):
            other = f"other-{width}"
            await page.wait_for_selector("#waveforms .legendtext")
            begin(other)
            cause = "run `mmc-hil calibrate`"
            sent["summary", other]["alarms"] = [
                *(alarm("leakage", 0.1), alarm("over-voltage", 0.5, 5)),
                alarm("untrusted", 0.3, None, cause=cause) | {"arm": "lower"},
            ]
            await page.wait_for_selector(f"#signs:has-text('Another run, {other}')")
            assert await shown() == "first"
            assert "Alarm: over-voltage" in await page.inner_text(f"#runs [data-run={other}]")

            await page.click(f"#runs [data-run={other}]")
            await page.reload()
            await page.wait_for_selector("#signs :first-child:has-text('Alarm: over-voltage')")
            assert await page.inner_text("#signs code") == "mmc-hil calibrate"
            marks = "(e) => e.map((each) => getComputedStyle(each, '::before').content)"
            assert await page.eval_on_selector_all("#voltages .alarm", marks) == ['"!"'] * 2
            assert "not to be trusted" in await page.inner_text("#voltages [data-arm=lower] h3")

            await page.locator("#waveforms .legendtoggle").nth(1).click(force=True)
            await page.wait_for_function("() => waveforms._fullData[3].visible === 'legendonly'")
            box = await page.locator("#waveforms .nsewdrag").first.bounding_box()
            await page.mouse.move(box["x"] + 0.25 * box["width"], box["y"] + 50)
            await page.mouse.down()
            await page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 51, steps=3)
            await page.mouse.up()
            await page.dispatch_event("#waveforms .modebar-btn[data-title=Pan]", "click")
            await two_updates()
            hidden, tool, window_s = await page.evaluate(
                """() => [waveforms._fullData.filter((t) => t.visible !== true).map((t) => t.name),
                waveforms._fullLayout.dragmode,
                waveforms._fullLayout.xaxis.range.map((t) => t - waveforms.data[0].x0)]"""
            )
            assert (hidden, tool) == (["module 2"], "pan")
            assert window_s == pytest.approx([0.015, 0.045], abs=0.002)

            del sent["summary", other]
            will = json.dumps({"node": other, "state": "lost"}).encode()
            connection.send(node_status_topic(other), will)
            await page.wait_for_selector("#signs:has-text('the node has died')")
            sent["status", other] |= {"status": "failed", "error": "its node is silent"}
            await page.wait_for_selector("#signs:has-text('has failed: its node is silent')")
            assert await shown() == other
            assert await page.eval_on_selector_all("#voltages h3", marks) == ['"Stale: "'] * 2
            assert await page.locator("#voltages .doubted").count() == 2
            await assert_readable(page)

            await page.click("#follow")
            await page.wait_for_selector("#signs:has-text('Running')")
            assert await shown() == "first"
            assert await page.locator(".doubted").count() == 0
