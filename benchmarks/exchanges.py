"""Lock-step over Mosquitto: bare exchanges against the peers, and the closed loop."""

import asyncio
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from benchmarks import echo_node, peers
from benchmarks.measuring import Result, interleaved, microseconds, ratios
from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.client import run_on_selector_loop
from estimator_node.protocol.frames import Kind, Message, encode
from orchestrator import load_scenario, run
from orchestrator.link.remote import RemoteLink
from orchestrator.plants.simulation import simulate
from orchestrator.signals import measured_arrays
from orchestrator.testing import Node
from tests.processes import Mosquitto

_EXCHANGES = 3000


class _Lab:
    """Mosquitto and a node, for as long as the `with` lasts."""

    def __enter__(self) -> "_Lab":
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self.broker = Mosquitto(self.folder)
        self.node = Node(self.broker.url)
        asyncio.run(self.broker.start())
        asyncio.run(self.node.start())
        return self

    def __exit__(self, *_: object) -> None:
        self.node.kill()
        self.broker.kill()
        self._folder.cleanup()


def exchanges() -> Iterator[Result]:
    """Every far end only echoes. A last row puts the real node, with a filter, in its place."""
    lean = {"estimator.names": ["conventional"], "protection.enabled": False}
    scenario = load_scenario("realistic", lean | {"duration_s": 0.0002})
    arrays, run_id, replies = measured_arrays(simulate(scenario)), uuid.uuid4().hex, []

    async def ours_seconds(lab: _Lab, node: str) -> float:
        broker, job = parse_broker(lab.broker.url), scenario.job_settings()
        link = RemoteLink(broker, node, uuid.uuid4().hex, job, scenario.link)
        link.on_reply = replies.append
        async with link.connected():
            for exchange in range(1 + _EXCHANGES):
                if exchange == 1:  # the first one opens the run
                    start_s = time.perf_counter()
                link.submit(Kind.SAMPLES, arrays)
                await link.wait()
            del replies[1:]
            return time.perf_counter() - start_s

    with _Lab() as lab, contextlib.ExitStack() as stack:
        program = [sys.executable, "-m", "benchmarks.echo_node", lab.broker.url]
        echo = stack.enter_context(subprocess.Popen(program, stdout=subprocess.PIPE))
        stack.callback(echo.kill)
        assert echo.stdout.readline()
        run_on_selector_loop(ours_seconds(lab, lab.node.name))
        sizes = len(encode(Message(Kind.SAMPLES, run_id, arrays=arrays))), len(encode(replies[0]))
        ours, helics, mosaik, tcp, filtering = interleaved(
            7,
            lambda: run_on_selector_loop(ours_seconds(lab, echo_node.NAME)),
            lambda: peers.helics_seconds(_EXCHANGES, *sizes),
            lambda: peers.mosaik_seconds(_EXCHANGES, *sizes),
            lambda: peers.tcp_seconds(_EXCHANGES, *sizes),
            lambda: run_on_selector_loop(ours_seconds(lab, lab.node.name)),
        )
    work = f"Lock-step exchanges of {sizes[0]} bytes"
    faster = min(helics, mosaik, key=statistics.median)
    for what, own, name, theirs in (
        (work, ours, "HELICS", helics),
        (work, ours, "mosaik, both remote", mosaik),
        (work, ours, "bare TCP, the floor", tcp),
        ("The same with the real node and `conventional`", filtering, "HELICS, echoing", helics),
    ):
        detail = f"{microseconds(own, _EXCHANGES)} against {microseconds(theirs, _EXCHANGES)}"
        reach = 1.25 if own is ours and theirs is faster else None
        yield Result(what, name, ratios(theirs, own), reach=reach, detail=detail)


def closed_loop() -> Iterator[Result]:
    with _Lab() as lab:

        def seconds() -> float:
            aim = {"broker": lab.broker.url, "node": lab.node.name}
            summary = run(
                "closed-loop", out=lab.folder / uuid.uuid4().hex, report=False, **aim
            ).summary
            assert summary["link"]["exchanges"] == 3000
            return summary["wall_s"]

        (ours,) = interleaved(5, seconds)
    work, detail = "Closed loop, an exchange every 1 ms", f"{microseconds(ours, 3000)} an exchange"
    yield Result(work, "real time", [3 / each for each in ours], reach=1, detail=detail)
