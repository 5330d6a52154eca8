"""Today's filter and commands beside those of the last release, out of git's history."""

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
from tests.release import RELEASES, unpack_release

_AGAINST = f"release {RELEASES[-1]}"
_EXCHANGES = 5000
"""The preset `closed-loop` has one each millisecond."""
_CLOSED_LOOP = """
import sys, orchestrator
orchestrator.run("closed-loop", overrides={"duration_s": float(sys.argv[1])}, report=False)
"""


def _python(tree: Path, *arguments: object, **variables: str) -> str:
    """Run in an empty folder, so that only `tree` supplies our packages."""
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(tree)} | variables,
            capture_output=True,
            text=True,
            check=True,
        ).stdout


def _store(scenario: Scenario, path: Path) -> None:
    block, job = simulate(scenario), scenario.job_settings()
    tables = json.dumps(job.model_dump(exclude_defaults=True))
    arm = {name: getattr(block, name)[:, 0].copy() for name in ("v_arm", "i_arm", "gates", "v_cap")}
    np.savez(path, tables=tables, **arm)


def _filter_row(release: Path, rounds: Sequence[Scenario], work: str, most: float) -> Result:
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
    return Result(work, _AGAINST, ratios(ours_s, theirs_s), "times", most, True, detail)


def _cpu_s(tree: Path, *arguments: object, **variables: str) -> float:
    """With that of the processes that it starts: a broker, a node and any compiler."""
    before = os.times()
    _python(tree, *arguments, **variables)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def first_run(old: Path) -> Result:
    """In a checkout, which is the worse case: a wheel brings its kernels built."""
    with tempfile.TemporaryDirectory() as empty:
        ours_s, theirs_s = (
            _cpu_s(tree, "-m", "orchestrator", "run", MMC_HIL_CACHE=f"{empty}/{name}")
            for name, tree in (("ours", ROOT), ("theirs", old))
        )
    work, detail = "The first run, with cold caches", f"{ours_s:.1f} s against {theirs_s:.1f} s"
    return Result(work, _AGAINST, [ours_s / theirs_s], "times", 1 / 3, True, detail)


def filters(old: Path, seeds: int = 5) -> Iterator[Result]:
    rounds = [load_scenario("realistic", {"truth.seed": seed}) for seed in range(seeds)]
    yield _filter_row(old, rounds, "`edge-aware`, 8 modules", 1.1)
    for modules in (100, 200):
        rounds = [long_arm(modules, 1, seed) for seed in range(seeds)]
        yield _filter_row(old, rounds, f"`edge-aware`, {modules} modules", 1.15)


def lock_step(old: Path, rounds: int = 5) -> Result:
    def seconds(tree: Path) -> float:
        """A short run is taken from a long one, which leaves out the start-up."""
        long_s, short_s = (
            _cpu_s(tree, "-c", _CLOSED_LOOP, ms / 1000) for ms in (_EXCHANGES + 10, 10)
        )
        return long_s - short_s

    ours_s, theirs_s = interleaved(rounds, *(functools.partial(seconds, t) for t in (ROOT, old)))
    detail = f"{microseconds(ours_s, _EXCHANGES)} against {microseconds(theirs_s, _EXCHANGES)}"
    work = "An exchange of `closed-loop`, in all three processes"
    return Result(work, _AGAINST, ratios(ours_s, theirs_s), "times", 1, True, detail)


def release() -> Iterator[Result]:
    """Every figure is our CPU time over the release's."""
    with tempfile.TemporaryDirectory() as folder:
        if not unpack_release(old := Path(folder), RELEASES[-1]):
            raise SystemExit(f"git's history does not hold {_AGAINST}")
        yield first_run(old)  # before the release has left compiled code beside its sources
        yield from filters(old)
        yield lock_step(old)
