"""Score `edge-aware` on the rig simulator's cases: `python -m benchmarks.rig_table [PATTERN]...`.

Each case is calibrated on one seed and load, and scored on another, with `reference` but no
`duty`. The same recording is also scored with no calibration. It exits with 1 if a row misses.
"""

import argparse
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

from orchestrator import InputError, calibrate
from tests.rig_recordings import case_names, record_case, simulate_case
from tests.rig_table import CALIBRATION, Verdict, judge, limit_pct, write_recording

HEADING = (
    "| Case | Calibrated: error, % | limit | within 3σ, % | σ / RMS | CPU s | "
    "Uncalibrated: error, % | limit | within 3σ, % | warned | Missed |\n" + "|---" * 11 + "|"
)


@dataclass(frozen=True)
class Row:
    name: str
    before: Verdict
    after: Verdict | None = None
    """`None` if the case has no limit with calibration, or was refused."""
    calibration_s: float = 0.0
    refusal: str = ""

    @property
    def misses(self) -> list[str]:
        calibrated = self.after.misses if self.after else [self.refusal] * bool(self.refusal)
        return [*calibrated, *(f"uncalibrated {each}" for each in self.before.misses)]

    def text(self) -> str:
        cells = [f"`{self.name}`", *[""] * 5]
        if self.after:
            ratio, time_s = f"{self.after.std_over_rms:.1f}", f"{self.calibration_s:.0f}"
            cells[1:] = [*self._cells(self.after, calibrated=True), ratio, time_s]
        cells += self._cells(self.before, calibrated=False)
        cells += ["yes" * bool(self.before.warnings), ", ".join(self.misses)]
        return f"| {' | '.join(cells)} |"

    def _cells(self, verdict: Verdict, *, calibrated: bool) -> list[str]:
        limit = limit_pct(self.name, calibrated=calibrated)
        return [f"{verdict.max_pct:.2f}", str(limit or ""), f"{100 * verdict.covered_share:.0f}"]


def measure(name: str) -> Row:
    stated, block = record_case(name)
    before = judge(name, stated, block, calibrated=False)
    if limit_pct(name, calibrated=True) is None:
        return Row(name, before)
    _, columns = simulate_case(name, **CALIBRATION)
    with tempfile.TemporaryDirectory() as folder:
        recording = write_recording(columns, Path(folder, f"{name}.parquet"))
        began_s = time.process_time()
        try:
            found = calibrate(stated, recording).scenario
        except InputError as error:
            return Row(name, before, refusal=str(error))
        calibration_s = time.process_time() - began_s
    return Row(name, before, judge(name, found, block, calibrated=True), calibration_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", metavar="PATTERN", help="such as 's-iso-*'")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    patterns = arguments.patterns or ["*"]
    names = [name for name in case_names() if any(fnmatch(name, each) for each in patterns)]
    if not names:
        parser.error("no case has such a name; they are in tests/rig_cases")
    print(HEADING)
    rows = []
    with ProcessPoolExecutor(arguments.jobs) as workers:
        for row in workers.map(measure, names):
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
