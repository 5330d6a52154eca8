"""Judge the five promises on random benches: `python -m benchmarks.random_benches 0-999`.

It prints a line for each bench that breaks one, and exits with 1 if more than one in 200 do, or if
fewer than 95 % of failed switches are named. `tests/random_benches` draws and judges them.
"""

import argparse
import collections
import functools
import os
import statistics
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import tomli_w

from orchestrator.signals import named_columns
from tests.random_benches import broken_promises, run_bench
from tests.random_benches.facts import DOUBTING_KINDS, ArmFacts
from tests.random_benches.promises import PROMISES, Breach, naming_delays_s
from tests.random_benches.trial import Trial

MOST_FAILING_SHARE, LEAST_NAMED_SHARE = 0.005, 0.95
LONG_EVERY = 25
"""One seed in this many also gives a long arm, which is drawn from its negative."""


@dataclass(frozen=True)
class Accuracy:
    """Of a healthy bench, in the second half of its run."""

    error_over_std: float
    """The median."""
    covered_share: float
    max_error_pct: float
    states_tolerance: bool
    is_doubted: bool


@dataclass(frozen=True)
class Outcome:
    seed: int
    description: str
    breaches: list[Breach]
    naming_delays_s: list[float | None]
    accuracy: Accuracy | None
    ends_untrusted: bool
    """Although its mishaps are over, and its sensors are stated."""
    was_cut: bool
    command: str


def measure(seed: int, keep: Path | None, save: Path | None) -> Outcome:
    trial = run_bench(seed, keep)
    bench, breaches = trial.bench, broken_promises(trial)
    arms = [ArmFacts(trial, arm) for arm in trial.arms.values()]
    was_cut = len(trial.block) < trial.scenario.samples
    is_over = all(each.end_s < np.inf for each in bench.mishaps) and not was_cut
    is_over &= bench.instruments.knowledge != "unstated"
    return Outcome(
        seed=seed,
        description=str(bench),
        breaches=breaches,
        naming_delays_s=naming_delays_s(trial),
        accuracy=None if bench.mishaps else _accuracy(arms),
        ends_untrusted=is_over and any(facts.stood("untrusted")[-1] for facts in arms),
        was_cut=was_cut,
        command=_saved(trial, save) if save and breaches else "",
    )


def _accuracy(arms: list[ArmFacts]) -> Accuracy:
    half, bench = arms[0].count // 2, arms[0].bench
    gain_tolerance = (bench.instruments.stated or {}).get("voltage", {}).get("gain_tolerance")
    error, std = (np.array([getattr(f, name)[half:] for f in arms]) for name in ("error", "std"))
    return Accuracy(
        error_over_std=float(np.median(error / std)),
        covered_share=float(np.mean(error <= 3 * std)),
        max_error_pct=100 * float(error.max()),
        states_tolerance=bool(gain_tolerance or bench.misstated.get("drop_tolerance_v")),
        is_doubted=any(facts.stood(*DOUBTING_KINDS).any() for facts in arms),
    )


def _saved(trial: Trial, folder: Path) -> str:
    """Write the bench's scenario and recording, and return the command that runs them."""
    import pandas as pd  # slow to load

    folder.mkdir(parents=True, exist_ok=True)
    stem, block = folder / trial.scenario.name, trial.block
    stem.with_suffix(".toml").write_text(tomli_w.dumps(trial.bench.stated()))
    columns = {"time": np.arange(1, len(block) + 1) / trial.scenario.sample_hz}
    for name, _, values in named_columns(block, trial.scenario.converter, trial.bench.arms):
        columns[name] = np.where(values < 0, np.nan, values) if "gate" in name else values
    pd.DataFrame(columns).to_parquet(stem.with_suffix(".parquet"))
    return f"mmc-hil run {stem}.toml --plant {stem}.parquet"


def _print_line(outcome: Outcome, *, always: bool) -> None:
    faults = [
        *map(str, outcome.breaches),
        *["switch not named"] * (None in outcome.naming_delays_s),
    ]
    if faults or always:
        print(f"{outcome.seed}: {'; '.join(faults) or 'kept'} | {outcome.description}", flush=True)
    if outcome.command:
        print(f"    {outcome.command}")


def _summarise(outcomes: list[Outcome]) -> bool:
    """Print the totals, and return whether they meet the limits."""
    failing = [each.seed for each in outcomes if each.breaches]
    counts = collections.Counter(breach.promise for each in outcomes for breach in each.breaches)
    print(f"\n{len(failing)} of {len(outcomes)} benches break a promise:", *failing)
    print(", ".join(f"{promise} {counts[promise]}" for promise in PROMISES))
    delays_s = [delay_s for each in outcomes for delay_s in each.naming_delays_s]
    named_s = [delay_s for delay_s in delays_s if delay_s is not None]
    if delays_s:
        typical = f", typically after {1e3 * statistics.median(named_s):.0f} ms" if named_s else ""
        share = len(named_s) / len(delays_s)
        print(f"{len(named_s)} of {len(delays_s)} failed switches are named ({share:.0%}){typical}")
    healthy = [each.accuracy for each in outcomes if each.accuracy]
    for states_tolerance, words in ((False, "no"), (True, "a")):
        if some := [each for each in healthy if each.states_tolerance == states_tolerance]:
            print(
                f"{len(some)} healthy benches with {words} stated tolerance, as medians: "
                f"error {statistics.median(each.error_over_std for each in some):.2f} σ, "
                f"{statistics.median(each.covered_share for each in some):.0%} within 3σ, "
                f"largest error {statistics.median(each.max_error_pct for each in some):.2f} %; "
                f"{sum(each.is_doubted for each in some)} put in doubt by an alarm"
            )
    print("Untrusted at the end, with no mishap left:", *_seeds(outcomes, "ends_untrusted"))
    print("Judged only until a true voltage left 0 to 400 %:", *_seeds(outcomes, "was_cut"))
    few_fail = len(failing) <= MOST_FAILING_SHARE * len(outcomes)
    return few_fail and len(named_s) >= LEAST_NAMED_SHARE * len(delays_s)


def _seeds(outcomes: Iterable[Outcome], flag: str) -> list[object]:
    return [each.seed for each in outcomes if getattr(each, flag)] or ["none"]


def seed_list(text: str) -> list[int]:
    """Such as `3,17,100-199`."""
    ends = [part.split("-", 1) for part in text.split(",")]
    return [seed for each in ends for seed in range(int(each[0]), int(each[-1]) + 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="+", type=seed_list, help="such as 3 17 100-199")
    parser.add_argument("--keep", type=Path, help="a folder of recordings: a rerun only filters")
    parser.add_argument("--save", type=Path, help="a folder for failing benches, as scenarios")
    parser.add_argument("--all", action="store_true", help="print a line for every bench")
    parser.add_argument("--long", action="store_true", help="only the seeds' long arms: 7 for -7")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    seeds = [seed for each in arguments.seeds for seed in each]
    chosen = seeds if arguments.long else [s for s in seeds if s % LONG_EVERY == LONG_EVERY - 1]
    seeds = seeds * (not arguments.long) + [-seed for seed in chosen if seed]
    work, outcomes = functools.partial(measure, keep=arguments.keep, save=arguments.save), []
    with ProcessPoolExecutor(arguments.jobs) as workers:
        for outcome in (workers.map if arguments.jobs > 1 else map)(work, seeds):
            _print_line(outcome, always=arguments.all)
            outcomes.append(outcome)
    sys.exit(0 if _summarise(outcomes) else 1)


if __name__ == "__main__":
    main()
