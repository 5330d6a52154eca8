"""A long run on a bad day: `python -m benchmarks.soak [--duration-s 900]`. It needs Mosquitto.

The emulator streams 10 kHz as VILLASnode's RT-LAB client does, with a float32 time from 250 s on.
The run keeps 10 s of signals, and its broker takes no packet over 128 kB. The node is killed after
a third of the run and the broker after two thirds, and each is started again 2 s later.
"""

import argparse
import asyncio
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.measuring import HEADING, Result
from estimator_node.mqtt.client import run_on_selector_loop
from orchestrator import open_run
from tests.processes import Mosquitto, free_port, started

_PACKET_BYTES = 128_000
_KEEP_S = 10
_OUTAGE_S = 2.0
_LOOKS = 180
_FLAT = 1.1  # the most that a size may grow by, from early in the run to its end
_BROKER = f"""listener 8883 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_packet_size {_PACKET_BYTES}"""

Look = dict[str, float]
"""Sizes in MB, and the share of the run that had passed."""


def _memory_mb(pid: int) -> float:
    """Of a process and its children."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        return sum(each.memory_info().rss for each in (process, *process.children())) / 1e6
    return np.nan


def _disk_mb(folder: Path) -> float:
    size = 0
    for parent, _, names in os.walk(folder):  # the run deletes files and folders meanwhile
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                size += Path(parent, name).stat().st_size
    return size / 1e6


async def _ready(process: "subprocess.Popen[str]") -> "subprocess.Popen[str]":
    assert process.stdout is not None
    if "ready" not in (line := await asyncio.to_thread(process.stdout.readline)):
        raise SystemExit(f"{process.args!r} did not start: {line}")
    return process


async def _soak(folder: Path, duration_s: float) -> list[Look]:
    url = f"udp://127.0.0.1:{free_port('udp')}?format=villas-binary&extra=v_cap_*"
    length = ("--set", f"duration_s={duration_s}")
    looks = []
    async with Mosquitto(folder, _BROKER) as broker:
        with contextlib.ExitStack() as stack:

            async def start(*arguments: object) -> "subprocess.Popen[str]":
                # A session for each, as in three terminals: Linux shares busy cores by session.
                process = started(*arguments, stderr=None, start_new_session=True)
                return await _ready(stack.enter_context(process))

            node_command = ("node", "--broker", broker.url, "--name", "soak")
            node = await start(*node_command)
            run = await start(
                *("run", "realistic", "--plant", url, "--out", folder / "run", *length),
                *("--broker", broker.url, "--node", "soak", "--set", f"storage.keep_s={_KEEP_S}"),
                *("--set", f"link.max_message_bytes={_PACKET_BYTES}"),
                *("--set", "rig.connect_timeout_s=120"),
            )
            await start("emulate", "realistic", url, "--start-time-s", 250, *length)
            began_s, victims = time.monotonic(), {1 / 3: "node", 2 / 3: "broker"}
            while (share := (time.monotonic() - began_s) / duration_s) < 1 and run.poll() is None:
                sizes = {
                    "the run's memory": _memory_mb(run.pid),
                    "the node's memory": _memory_mb(node.pid),
                }
                looks.append(sizes | {"the run folder": _disk_mb(folder / "run"), "share": share})
                if victims and share > min(victims):
                    if victims.pop(min(victims)) == "node":
                        node.kill()
                        await asyncio.sleep(_OUTAGE_S)
                        node = await start(*node_command)
                    else:
                        broker.kill()
                        await asyncio.sleep(_OUTAGE_S)
                        await broker.start()
                await asyncio.sleep(duration_s / _LOOKS)
            print((await asyncio.to_thread(run.communicate))[0], file=sys.stderr)
            if run.returncode:
                raise SystemExit(f"the run ended with status {run.returncode}")
    return looks


def _results(summary: dict[str, Any], looks: list[Look], unestimated: int) -> Iterator[Result]:
    link, counters = summary["link"], summary["plant_counters"]
    # An emulator that a busy machine held back would have made the run's work easier.
    yield Result("The rig's rate", "", [counters["arrival_hz"] / 1000], "kHz", 9.9)
    detail = f"of {summary['samples']}"
    yield Result("Lost", "", [summary["lost_samples"]], "samples", 0, True, detail)
    detail = (
        f"{link['resumed']} resumes, {link['reconnects']} reconnections, {link['resent']} resent"
    )
    yield Result("Not estimated", "", [unestimated], "samples", 0, True, detail)
    (score,) = summary["estimators"].values()
    yield Result("Largest error", "", [score["max_error_pct"]], "%")
    latency_s = link["latency_s"]
    detail = f"99 % within {latency_s['p99']:.2g} s, longest {latency_s['max']:.2g} s"
    yield Result("Median latency", "", [1000 * latency_s["p50"]], "ms", detail=detail)
    for name in sorted(looks[0].keys() - {"share"}):
        # The early stretch lies before the first kill, and after the folder has filled.
        early, late = (
            np.nanmedian([look[name] for look in looks if low < look["share"] < high])
            for low, high in ((0.23, 0.33), (0.9, 1))
        )
        peak = np.nanmax([look[name] for look in looks])
        detail = f"from {early:.0f} to {late:.0f} MB, at most {peak:.0f} MB"
        yield Result(
            f"At the end, {name}", "early on", [late / early], "times", _FLAT, True, detail
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration-s", type=float, default=900, help="at least 60")
    parser.add_argument("--sizes", type=Path, help="write every measured size here, as JSON")
    arguments = parser.parse_args()
    if arguments.duration_s < 6 * _KEEP_S:
        parser.error("a run of under 60 s is over before its folder has filled")
    with tempfile.TemporaryDirectory() as name:
        looks = run_on_selector_loop(_soak(Path(name), arguments.duration_s))
        summary = open_run(Path(name, "run")).summary
    if arguments.sizes:
        arguments.sizes.write_text(json.dumps(looks))
    print(f"10 kHz for {arguments.duration_s:g} s, on {os.cpu_count()} cores\n\n{HEADING}")
    rows = [result.row() for result in _results(summary, looks, summary["unestimated_samples"])]
    print("\n".join(rows))
    sys.exit(any("MISSED" in row for row in rows))


if __name__ == "__main__":
    main()
