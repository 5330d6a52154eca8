"""Score `edge-aware` on the rig simulator's cases: `python -m benchmarks.rig_table [PATTERN]...`.

Each case is calibrated on one seed and load, and scored on another, with `reference` but no
`duty`. The same recording is also scored with no calibration. The benches are told that their link
is known, and a link that sags is recorded as `v_dc`. It exits with 1 if a row misses.
"""

import argparse
import functools
import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from orchestrator import InputError, Scenario, calibrate, load_scenario
from tests import rig_table
from tests.rig_recordings import as_block, case_names, read_case, simulate_case
from tests.rig_table import Verdict, judge, limit_pct

HEADING = (
    "| Case | Calibrated: error, % | limit | within 3σ, % | error / σ | CPU s | "
    "Uncalibrated: error, % | limit | within 3σ, % | warned | Missed |\n" + "|---" * 11 + "|"
)


@dataclass(frozen=True)
class Row:
    name: str
    before: Verdict
    after: Verdict | None = None
    """`None` if the case is not calibrated, or was refused."""
    calibration_s: float = 0.0
    refusal: str = ""

    @property
    def misses(self) -> list[str]:
        calibrated = self.after.misses if self.after else [self.refusal] * bool(self.refusal)
        return [*calibrated, *(f"uncalibrated {each}" for each in self.before.misses)]

    def text(self) -> str:
        cells = [f"`{self.name}`", *[""] * 5]
        if self.after:
            ratio, time_s = f"{self.after.error_over_std:.2f}", f"{self.calibration_s:.0f}"
            cells[1:] = [*self._cells(self.after, calibrated=True), ratio, time_s]
        cells += self._cells(self.before, calibrated=False)
        cells += ["yes" * bool(self.before.warnings), ", ".join(self.misses)]
        return f"| {' | '.join(cells)} |"

    def _cells(self, verdict: Verdict, *, calibrated: bool) -> list[str]:
        limit = limit_pct(self.name, calibrated=calibrated)
        return [f"{verdict.max_pct:.2f}", str(limit or ""), f"{100 * verdict.covered_share:.0f}"]


def recorded(name: str, seed: int, load_share: float, kept: Path) -> dict:
    """A case's columns, which are simulated only if `kept` does not have them."""
    path = kept / f"{name}-{seed}-{load_share}.npz"
    if not path.exists():
        effects = {"logger": {"link": read_case(name)[0]["circuit"]["link_ohm"] > 0}}
        columns = simulate_case(name, seed=seed, load_share=load_share, effects=effects)[1]
        np.savez(unfinished := path.with_suffix(f".{os.getpid()}.npz"), **columns)
        unfinished.replace(path)
    with np.load(path) as file:
        return dict(file)


def stated_of(name: str) -> Scenario:
    overrides = rig_table.KNOWN_LINK if rig_table.is_bench(name) else {}
    return load_scenario(read_case(name)[2], overrides)


@functools.cache
def calibrated(name: str, seed: int, kept: Path) -> tuple[Scenario, float]:
    """The new scenario, and the CPU time that it took."""
    columns = recorded(name, seed, rig_table.CALIBRATION["load_share"], kept)
    with tempfile.TemporaryDirectory() as folder:
        recording = rig_table.write_recording(columns, Path(folder, f"{name}.parquet"))
        began_s = time.process_time()
        return calibrate(stated_of(name), recording).scenario, time.process_time() - began_s


def measure(seed: int, kept: Path, name: str) -> Row:
    stated = stated_of(name)
    block = as_block(stated, recorded(name, seed, 1.0, kept))
    before = judge(name, stated, block, calibrated=False)
    if (healthy := rig_table.calibration_case(name)) is None:
        return Row(name, before)
    try:
        found, calibration_s = calibrated(healthy, seed + rig_table.CALIBRATION["seed"] - 1, kept)
    except InputError as error:
        return Row(name, before, refusal=str(error))
    return Row(name, before, judge(name, found, block, calibrated=True), calibration_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", metavar="PATTERN", help="such as 's-iso-*'")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--benches", action="store_true", help="only those with a known link")
    parser.add_argument("--seed", type=int, default=1, help="of the recordings that are scored")
    parser.add_argument("--keep", type=Path, help="a folder that keeps recordings for the next run")
    arguments = parser.parse_args()
    patterns = arguments.patterns or ["*"]
    names = [name for name in case_names() if any(fnmatch(name, each) for each in patterns)]
    names = [name for name in names if rig_table.is_bench(name) or not arguments.benches]
    if not names:
        parser.error("no case has such a name; they are in tests/rig_cases")
    print(HEADING)
    rows = []
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(arguments.jobs) as workers:
        (kept := arguments.keep or Path(folder)).mkdir(parents=True, exist_ok=True)
        for row in workers.map(functools.partial(measure, arguments.seed, kept), names):
            print(row.text(), flush=True)
            rows.append(row)
    missed = [row.name for row in rows if row.misses]
    print(f"\n{len(rows) - len(missed)} of {len(rows)} cases meet every condition.")
    if times_s := [row.calibration_s for row in rows if row.after]:
        typical_s = statistics.median(times_s)
        print(f"A calibration takes {typical_s:.0f} s of CPU, and at most {max(times_s):.0f} s.")
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
