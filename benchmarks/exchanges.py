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

from benchmarks import echo_node, lean_job, peers
from benchmarks.measuring import Result, interleaved, microseconds, ratios
from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.client import run_on_selector_loop
from estimator_node.protocol.frames import Kind, Message, encode
from orchestrator import run
from orchestrator.link.remote import RemoteLink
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
    """First every far end only echoes. Then ours is the real node, and HELICS's has its filter."""
    scenario, arrays = lean_job.scenario(), lean_job.samples()
    run_id, replies = uuid.uuid4().hex, []

    async def ours_seconds(lab: _Lab, node: str) -> float:
        broker, job = parse_broker(lab.broker.url), scenario.job_settings()
        link = RemoteLink(broker, node, uuid.uuid4().hex, job, scenario.link)
        async with link.connected():
            for exchange in range(1 + _EXCHANGES):
                if exchange == 1:  # the first one opens the run
                    start_s = time.perf_counter()
                replies[:] = [await link.exchange(Kind.SAMPLES, arrays)]
            return time.perf_counter() - start_s

    with _Lab() as lab, contextlib.ExitStack() as stack:
        program = [sys.executable, "-m", "benchmarks.echo_node", lab.broker.url]
        echo = stack.enter_context(subprocess.Popen(program, stdout=subprocess.PIPE))
        stack.callback(echo.kill)
        assert echo.stdout.readline()
        run_on_selector_loop(ours_seconds(lab, lab.node.name))
        sizes = len(encode(Message(Kind.SAMPLES, run_id, arrays=arrays))), len(encode(replies[0]))
        ours, helics, mosaik, tcp, filtering, helics_filtering = interleaved(
            7,
            lambda: run_on_selector_loop(ours_seconds(lab, echo_node.NAME)),
            lambda: peers.helics_seconds(_EXCHANGES, *sizes),
            lambda: peers.mosaik_seconds(_EXCHANGES, *sizes),
            lambda: peers.tcp_seconds(_EXCHANGES, *sizes),
            lambda: run_on_selector_loop(ours_seconds(lab, lab.node.name)),
            lambda: peers.helics_filtering_seconds(_EXCHANGES),
        )
    work = f"Lock-step exchanges of {sizes[0]} bytes"
    faster = min(helics, mosaik, key=statistics.median)
    real = "The same with the real node and `conventional`"
    for what, own, name, theirs, reach in (
        (work, ours, "HELICS", helics, 1.25 if faster is helics else None),
        (work, ours, "mosaik, both remote", mosaik, 1.25 if faster is mosaik else None),
        (work, ours, "bare TCP, the floor", tcp, None),
        (real, filtering, "HELICS with the same filter", helics_filtering, 1.5),
    ):
        detail = f"{microseconds(own, _EXCHANGES)} against {microseconds(theirs, _EXCHANGES)}"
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
