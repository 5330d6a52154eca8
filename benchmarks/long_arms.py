"""The filter on HVDC arms, beside the last release that kept their covariance dense.

The release needs about five minutes for this. Its results and the samples are kept in the folder
that `MMC_HIL_BENCHMARK_KEEP` names, if any, so that a second run times only today's filter.
"""

import contextlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.against_release import filter_figures, run_python, store
from benchmarks.kernels import long_arm
from benchmarks.measuring import Result
from orchestrator import Scenario, load_scenario
from tests.needs import ROOT
from tests.release import PACKAGES, unpack_release

_DENSE_RELEASE = "eedfd33"
_SEED, _DURATION_S = 9100, 5
_MOST_ERROR_RATIO, _LEAST_COVERED_PCT = 1.1, 90
_ROWS = (  # the work, its kind, modules and sensors, and how many times as fast it is to be
    ("400 modules, carriers, one sensor", ("carriers", 400, 1), 2.5),
    ("400 modules, carriers, ten sensors", ("carriers", 400, 10), 7),
    ("`hvdc`", ("hvdc", 400, 10), 12),
    ("100 modules", ("carriers", 100, 1), 1),
    ("8 modules", ("carriers", 8, 1), 1),
)

Figures = dict[str, float]


def _scenario(kind: str, modules: int, sensors: int) -> Scenario:
    """`hvdc` is sorted from true voltages here, so that its samples depend on no filter."""
    if kind == "hvdc":
        sorting = {"balancer": None, "control.sort_every": 10, "control.module_noise": 0.0}
        return load_scenario("hvdc", sorting | {"duration_s": _DURATION_S, "truth.seed": _SEED})
    noise_v = 1.2 * modules / sensors
    grouped = {"sensors.voltage_groups": sensors, "sensors.voltage_noise_v": noise_v}
    return load_scenario(long_arm(modules, _DURATION_S, _SEED), grouped)


def _samples(tree: Path, folder: Path, case: tuple[str, int, int]) -> Path:
    path = folder / f"{'-'.join(map(str, case))}.npz"
    if not path.exists():
        run_python(tree, "-m", "benchmarks.long_arms", path, *case)
    return path


def _kept_figures(release: Path, samples: Path) -> Figures:
    if not (kept := samples.with_suffix(".json")).exists():
        kept.write_text(json.dumps(filter_figures(release, samples)))
    return json.loads(kept.read_text())


def _beside(work: str, ours: Figures, theirs: Figures, reach: float) -> Iterator[Result]:
    against = f"release {_DENSE_RELEASE}"
    detail = f"{ours['sample_us']:.3g} µs against {theirs['sample_us']:.4g} µs of CPU a sample"
    speed = [theirs["sample_us"] / ours["sample_us"]]
    yield Result(f"{work}: speed", against, speed, reach=reach, detail=detail)
    for after, key in (("1 s", "rms_v after 1 s"), (f"{_DURATION_S} s", "rms_v")):
        own_v, other_v = ours[key], theirs[key]
        detail = f"{own_v:.3g} V against {other_v:.3g} V"
        name = f"{work}: RMS error after {after}"
        yield Result(name, against, [own_v / other_v], "times", _MOST_ERROR_RATIO, True, detail)
    for quantity in ("voltages", "capacitances"):
        covered = [100 * ours[f"covered {quantity}"]]
        yield Result(f"{work}: {quantity} within 3σ", "", covered, "%", _LEAST_COVERED_PCT)


def _growth(folder: Path, scratch: Path) -> Iterator[Result]:
    """A scenario may have 400 modules, so this takes a copy of the packages with a higher limit."""
    for package in (*PACKAGES, "tests", "benchmarks"):
        shutil.copytree(ROOT / package, scratch / package)
    limits = scratch / "plant_models" / "parameters.py"
    limits.write_text(limits.read_text().replace("MAX_MODULES = 400", "MAX_MODULES = 800"))
    few, many = (
        filter_figures(scratch, _samples(scratch, folder, ("carriers", count, 1)))
        for count in (400, 800)
    )
    for name, key, unit in (("time", "sample_us", "µs"), ("memory", "memory_mb", "MB")):
        detail = f"{many[key]:.3g} {unit} against {few[key]:.3g}"
        ratio = [many[key] / few[key]]
        yield Result(f"800 modules: {name}", "400 modules", ratio, "times", 2.5, True, detail)


def long_arms() -> Iterator[Result]:
    with contextlib.ExitStack() as stack:
        old, copy, own = (Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in "123")
        if not unpack_release(old, _DENSE_RELEASE):
            raise SystemExit(f"git's history does not hold release {_DENSE_RELEASE}")
        folder = Path(os.environ.get("MMC_HIL_BENCHMARK_KEEP") or own).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for work, case, reach in _ROWS:
            samples = _samples(ROOT, folder, case)
            theirs = _kept_figures(old, samples)
            yield from _beside(work, filter_figures(ROOT, samples), theirs, reach)
        yield from _growth(folder, copy)


if __name__ == "__main__":  # record PATH KIND MODULES SENSORS
    store(_scenario(sys.argv[2], int(sys.argv[3]), int(sys.argv[4])), Path(sys.argv[1]))
