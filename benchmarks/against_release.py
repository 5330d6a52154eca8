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
from orchestrator.plants.simulated.simulation import open_simulation
from tests.needs import ROOT
from tests.release import RELEASES, unpack_release

_AGAINST = f"release {RELEASES[-1]}"
_EXCHANGES = 5000
"""The preset `closed-loop` has one each millisecond."""
_CLOSED_LOOP = """
import sys, orchestrator
orchestrator.run("closed-loop", overrides={"duration_s": float(sys.argv[1])}, report=False)
"""


def run_python(tree: Path, *arguments: object, **variables: str) -> str:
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


def store(scenario: Scenario, path: Path) -> None:
    """The upper arm's samples, as `timed_filter.py` reads them."""
    parts: dict[str, list[np.ndarray]] = {}
    with open_simulation(scenario) as simulation:
        while left := (scenario.samples or 0) - simulation.done:
            block = simulation.advance(min(left, 1000))
            parts.setdefault("v_cap", []).append(block.v_cap[:, 0].astype(np.float32))
            for name in ("v_arm", "v_group", "i_arm", "gates"):
                if (values := getattr(block.arm_samples(0), name)) is not None:
                    parts.setdefault(name, []).append(values.copy())
    np.savez(
        path,
        tables=json.dumps(scenario.job_settings().model_dump(exclude_defaults=True)),
        capacitance_f=scenario.described_circuit().module_values("upper", "capacitance_f"),
        **{name: np.concatenate(each) for name, each in parts.items()},
    )


def filter_figures(tree: Path, samples: Path) -> dict[str, float]:
    return json.loads(run_python(tree, ROOT / "benchmarks" / "timed_filter.py", samples))


def _filter_row(release: Path, rounds: Sequence[Scenario], work: str, most: float) -> Result:
    """Each round has a seed of its own, since the errors differ by a tenth between seeds."""
    figures = []
    for scenario in rounds:
        store(scenario, path := release / "samples.npz")
        both = [filter_figures(tree, path) for tree in (ROOT, release)]
        figures.append([[each["sample_us"], each["rms_v"]] for each in both])
    (ours_us, theirs_us), (ours_v, theirs_v) = np.array(figures).T.tolist()
    more = ratios(ours_v, theirs_v)
    detail = (
        f"{np.median(ours_us):.3g} µs against {np.median(theirs_us):.3g} µs a sample of one arm; "
        f"{np.median(more):.2f} times its RMS error, and {max(more):.2f} at worst"
    )
    return Result(work, _AGAINST, ratios(ours_us, theirs_us), "times", most, True, detail)


def _cpu_s(tree: Path, *arguments: object, **variables: str) -> float:
    """With that of the processes that it starts: a broker, a node and any compiler."""
    before = os.times()
    run_python(tree, *arguments, **variables)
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
        yield _filter_row(old, rounds, f"`edge-aware`, {modules} modules", 1)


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
