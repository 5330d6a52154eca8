"""Whole commands, as a user starts them."""

import contextlib
import json
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.measuring import Result, interleaved

_COMMAND = str(Path(sysconfig.get_path("scripts"), "mmc-hil"))


@dataclass(frozen=True)
class Outcome:
    seconds: float
    peak_mb: float
    """Each process's own peak, summed over the command and its helpers."""
    summary: dict[str, Any]
    report_mb: float


def command(*arguments: object, watch_memory: bool = False) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        peaks: dict[int, int] = {}
        start_s = time.perf_counter()
        line = [_COMMAND, *map(str, arguments)]
        with psutil.Popen(
            line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            while watch_memory and process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    # A child that has not yet started its own program still counts ours.
                    children = [c for c in process.children() if c.cmdline() != process.cmdline()]
                    for each in (process, *children):
                        peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
                time.sleep(0.05)
            errors = process.communicate()[1]
        seconds = time.perf_counter() - start_s
        assert process.returncode == 0, errors
        summaries = [json.loads(path.read_text()) for path in Path(folder).glob("*/*/summary.json")]
        report_mb = sum(path.stat().st_size for path in Path(folder).glob("*/*/report.html")) / 1e6
        return Outcome(
            seconds, sum(peaks.values()) / 1e6, summaries[0] if summaries else {}, report_mb
        )


def default_run() -> Iterator[Result]:
    command("run")
    outcomes = [command("run") for _ in range(7)]
    work = "The default job over the embedded broker, recorded"
    speeds = [1 / each.summary["wall_s"] for each in outcomes]
    yield Result(work, "real time", speeds, reach=5, detail="start-up and report excluded")
    seconds = [each.seconds for each in outcomes]
    yield Result("A second `mmc-hil run`, start to exit", "", seconds, "s", 5, at_most=True)
    (seconds,) = interleaved(9, lambda: command("--help").seconds)
    yield Result("`mmc-hil --help`", "", seconds, "s", 0.3, at_most=True)


def studies() -> Iterator[Result]:
    draw = ("--draw", "truth.capacitance_f=uniform:0.0048:0.0072", "--cases", 200, "--workers", 2)
    seconds = command("sweep", *draw).seconds
    yield Result(
        "A sweep of 200 one-second runs on two cores", "", [seconds], "s", 60, at_most=True
    )
    yield Result("`mmc-hil reproduce`", "", [command("reproduce").seconds], "s", 300, at_most=True)


def duration() -> Iterator[Result]:
    runs = {
        s: command("run", "--set", f"duration_s={s}", watch_memory=True) for s in (1, 10, 60, 600)
    }
    for short_s, long_s in ((1, 10), (60, 600)):
        short, long = runs[short_s], runs[long_s]
        work, against = f"Peak memory of a {long_s} s run", f"a {short_s} s run"
        detail = f"{long.peak_mb:.0f} MB against {short.peak_mb:.0f} MB, all three processes"
        reach = 1.2 if long_s == 600 else None
        yield Result(work, against, [long.peak_mb / short.peak_mb], "times", reach, True, detail)
        wall_s = [each.summary["wall_s"] for each in (long, short)]
        detail = (
            f"{wall_s[0]:.3g} s against {wall_s[1]:.3g} s; its report has {long.report_mb:.1f} MB"
        )
        yield Result(f"Time of a {long_s} s run", against, [wall_s[0] / wall_s[1]], detail=detail)
