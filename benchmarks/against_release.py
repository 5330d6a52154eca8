"""Today's filter and default job beside those of the first release, out of git's history."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.kernels import long_arm
from benchmarks.measuring import Result, interleaved, microseconds, ratios
from orchestrator import Scenario, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from tests.needs import ROOT
from tests.release import FIRST_RELEASE, unpack_release

_AGAINST = f"release {FIRST_RELEASE}"


def _python(tree: Path, *arguments: object) -> str:
    """Run in an empty folder, so that only `tree` supplies our packages."""
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(tree)},
            capture_output=True,
            text=True,
            check=True,
        ).stdout


def _store(scenario: Scenario, path: Path) -> None:
    block, job = simulate(scenario), scenario.job_settings()
    tables = json.dumps(job.model_dump(exclude_defaults=True))
    arm = {name: getattr(block, name)[:, 0].copy() for name in ("v_arm", "i_arm", "gates", "v_cap")}
    np.savez(path, tables=tables, **arm)


def _filter_row(release: Path, rounds: Sequence[Scenario], work: str, reach: float) -> Result:
    """Each round has a seed of its own, since the errors differ by a tenth between seeds."""
    figures = []
    for scenario in rounds:
        _store(scenario, path := release / "samples.npz")
        script = ROOT / "benchmarks" / "timed_filter.py"
        figures.append([_python(tree, script, path).split() for tree in (ROOT, release)])
    (ours_s, theirs_s), (ours_v, theirs_v) = np.array(figures, float).T.tolist()
    samples, more = rounds[0].samples or 0, ratios(ours_v, theirs_v)
    detail = (
        f"{microseconds(ours_s, samples)} against {microseconds(theirs_s, samples)} a sample of "
        f"one arm; {np.median(more):.2f} times its RMS error, and {max(more):.2f} at worst"
    )
    return Result(work, _AGAINST, ratios(theirs_s, ours_s), reach=reach, detail=detail)


def _job_seconds(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        _python(tree, "-m", "orchestrator", "run", "--set", "duration_s=5", "--out", out)
        return json.loads((out / "summary.json").read_text())["wall_s"]


def release() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        if not unpack_release(old := Path(folder)):
            raise SystemExit(f"git's history does not hold {_AGAINST}")
        rounds = [load_scenario("realistic", {"truth.seed": seed}) for seed in range(15)]
        yield _filter_row(old, rounds, "`edge-aware`, 8 modules", 0.67)
        for modules, reach in ((100, 3), (200, 6)):
            for duration_s in (1, 5):
                work = f"`edge-aware`, {modules} modules, {duration_s} s"
                rounds = [long_arm(modules, duration_s, seed) for seed in range(5)]
                yield _filter_row(old, rounds, work, reach)
        _job_seconds(old)
        ours, theirs = interleaved(15, *(functools.partial(_job_seconds, t) for t in (ROOT, old)))
        work, detail = "The default job, 5 s of it", "start-up and report excluded"
        yield Result(work, _AGAINST, ratios(theirs, ours), reach=1, detail=detail)
