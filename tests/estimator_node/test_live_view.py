import base64
import json
from types import SimpleNamespace

import numpy as np
import pytest

from estimator_node import live_view
from estimator_node.protocol.frames import Kind, Message
from orchestrator import load_scenario

RUN = "f" * 32


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), "<f4")


class Bench:
    """A scope whose every value is its sample's number, plus 1000 for each module below."""

    def __init__(self, monkeypatch, overrides=None, max_bytes=None):
        self.settings = load_scenario("balanced", overrides).job_settings()
        self.scope = live_view.Scope("n" * 64, RUN, self.settings, max_bytes)
        self.done, self.now_s = 0, 100.0
        monkeypatch.setattr(live_view, "time", SimpleNamespace(monotonic=lambda: self.now_s))

    def feed(self, samples, alarm_at=None):
        arms, modules = self.settings.arms, self.settings.converter.modules
        numbers = np.arange(self.done, self.done + samples, dtype=float)
        by_arm = np.tile(numbers[:, None], len(arms))
        request = Message(Kind.SAMPLES, RUN, arrays={"v_arm": by_arm, "i_arm": -by_arm})
        estimates = {"estimates/0/voltage_v": by_arm[..., None] + 1000 * np.arange(modules)}
        fields = {}
        if alarm_at is not None and self.done <= alarm_at < self.done + samples:
            alarm = {"kind": "capacitance-loss", "arm": arms[-1], "module": 2, "active": True}
            fields["alarms"] = [alarm | {"time_s": (1 + alarm_at) / self.settings.sample_hz}]
        self.done += samples
        reply = Message(Kind.ESTIMATES, RUN, 0, fields, estimates)
        return list(self.scope.take(request, reply, self.done))

    def end(self):
        report, health = Message(Kind.REPORT, RUN), Message(Kind.HEALTH, RUN)
        return list(self.scope.take(report, health, self.done))


def captures(payloads):
    return [each for each in map(json.loads, payloads) if each["alarm"]]


@pytest.mark.parametrize("block", [1, 7, 200, 3000])
def test_a_capture_holds_every_sample_around_its_alarm_whatever_the_blocks(monkeypatch, block):
    bench = Bench(monkeypatch)
    sent = [each for _ in range(3000 // block) for each in bench.feed(block, alarm_at=2000)]
    (capture,) = captures(sent)
    assert (capture["start_s"], capture["alarm"]["time_s"]) == (0.1551, 0.2001)
    arm, numbers = capture["arms"]["lower"], np.arange(1550, 2150)
    assert unpacked(arm["v_arm"]).tolist() == numbers.tolist()
    assert unpacked(arm["i_arm"]).tolist() == (-numbers).tolist()
    assert unpacked(arm["voltage_v"]["module 3"]).tolist() == (numbers + 2000).tolist()
    assert (unpacked(arm["low_v"])[1], unpacked(arm["high_v"])[1]) == (2550, 3149)
    assert len(sent) == 2  # the clock stood still, so only the first live message was due


def test_a_capture_is_repeated_and_the_end_of_a_run_completes_one(monkeypatch):
    bench = Bench(monkeypatch)
    assert captures(bench.feed(1000, alarm_at=990)) == []
    (capture,) = captures(bench.end())
    assert unpacked(capture["arms"]["upper"]["v_arm"])[[0, -1]].tolist() == [400, 999]
    bench.now_s += live_view.REPEAT_PERIOD_S
    assert captures(bench.feed(10)) == [capture]


@pytest.mark.parametrize("max_bytes", [None, 30_000, 8000, 4000, 1000])
@pytest.mark.parametrize(("modules", "phases"), [(8, 1), (12, 3), (100, 3), (400, 3)])
def test_no_message_passes_the_limit(monkeypatch, modules, phases, max_bytes):
    overrides = {"converter.modules": modules, "converter.phases": phases, "truth": None}
    bench = Bench(monkeypatch, overrides, max_bytes)
    sent = bench.feed(700, alarm_at=500)
    assert all(len(each) <= (max_bytes or live_view.MAX_BYTES) for each in sent)
    if max_bytes is None or max_bytes >= 8000:
        arm = captures(sent)[0]["arms"][bench.settings.arms[-1]]
        assert "module 2" in arm["voltage_v"]
        assert set(np.diff(unpacked(arm["v_arm"]))) == {1}
