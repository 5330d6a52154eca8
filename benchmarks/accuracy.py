"""The tables of docs/estimators.md, with no duty channels: `python -m benchmarks.accuracy [NAME]`.

ngspice's circuit traces are left out where ../shared does not hold them.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from estimator_node.estimators.expected_error import expected_error_pct
from estimator_node.estimators.paper import default_process_noise_v
from orchestrator import load_scenario, run
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block
from tests import traces
from tests.estimator_node.converters import (
    SEEDS,
    random_converter,
    resized,
    varied_converter,
)
from tests.estimator_node.scoring import score
from tests.needs import ROOT
from tests.traces import load_trace

Case = tuple[Scenario, Block]

TRACES = traces.TRACES if (ROOT.parent / "shared" / "circuit-traces").exists() else ()
PAPERS = ("conventional", "compensated")
ESTIMATORS = ("edge-aware", *PAPERS, "arm-mean")
FRESH_SEEDS = range(9000, 9030)
"""No constant of the filter was chosen on these."""
PROCESS_NOISE_FACTORS = np.logspace(-2, 3, 16)


def print_table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        cells = (f"{cell:#.2g}".rstrip(".") if isinstance(cell, float) else cell for cell in row)
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def best_tuned_pct(case: Case, name: str) -> float:
    """The least error over Q/R, chosen with the true voltages in hand."""
    default_v = default_process_noise_v(case[0].job_settings().setup("upper"))
    choices = ({"process_noise_v": default_v * factor} for factor in PROCESS_NOISE_FACTORS)
    return float(np.nanmin([score(*case, name, options=options).max_pct for options in choices]))


def simulated(
    make: Callable[[int], Scenario], duration_s: float, seeds: Iterable[int] = SEEDS
) -> Iterable[Case]:
    for seed in seeds:
        scenario = make(seed).model_copy(update={"duration_s": duration_s})
        yield scenario, simulate(scenario)


def realistic(seed: int) -> Scenario:
    return load_scenario("realistic", {"truth.seed": seed})


def comparison_rows() -> Iterable[list[object]]:
    circuit, randoms = [load_trace(name) for name in TRACES], list(simulated(random_converter, 1.0))

    def row(label: str, error_pct: Callable[[Case], float]) -> list[object]:
        return [label, *map(error_pct, circuit), np.median([error_pct(case) for case in randoms])]

    for name in ESTIMATORS:
        yield row(f"`{name}`", lambda case, name=name: score(*case, name).max_pct)
        if name in PAPERS:
            yield row(f"`{name}`, best Q/R", lambda case, name=name: best_tuned_pct(case, name))


def trace_rows() -> Iterable[list[object]]:
    for name in TRACES:
        scenario, block = load_trace(name)
        whole = score(scenario, block)
        starts = [score(scenario, block.rows(row)) for row in range(1, len(block) // 2, 37)]
        late_pct = [outcome.max_pct for outcome in starts]
        settled = round(0.06 * scenario.sample_hz)
        yield [
            f"`{name}`",
            whole.capacitance_error_pct.max(),
            f"{100 * whole.covered_share:.1f}",
            whole.std_over_rms,
            np.median(late_pct),
            max(late_pct),
            max(np.abs(outcome.error_pct[settled:]).max() for outcome in starts),
        ]


def family_rows() -> Iterable[list[object]]:
    families = [("random", random_converter, 1.0)]
    families += [("varied", varied_converter, duration_s) for duration_s in (1.0, 10.0)]
    for label, make, duration_s in families:
        outcomes = [score(*case) for case in simulated(make, duration_s, FRESH_SEEDS)]
        quiet = [outcome for outcome in outcomes if not outcome.warnings]
        largest_pct = [each.max_pct for each in quiet]
        errors_pct = np.concatenate([each.capacitance_error_pct.ravel() for each in outcomes])
        stds_pct = np.concatenate([each.capacitance_std_pct.ravel() for each in outcomes])
        yield [
            f"{label}, {duration_s:g} s",
            len(outcomes) - len(quiet),
            np.median(largest_pct),
            max(largest_pct),
            f"{100 * min(each.covered_share for each in quiet):.1f}",
            np.sqrt(np.mean(errors_pct**2)),
            f"{100 * np.mean(errors_pct <= 3 * stds_pct):.1f}",
            np.median(errors_pct / stds_pct),
        ]


def preset_rows() -> Iterable[list[object]]:
    for estimator in ("edge-aware", "compensated", "arm-mean"):
        scenarios = map(realistic, range(1, 41))
        errors_pct = [score(each, simulate(each), estimator).max_pct for each in scenarios]
        yield [f"`{estimator}`", np.median(errors_pct), max(errors_pct)]


def group_rows() -> Iterable[list[object]]:
    """Each sensor's noise is 0.1 % of its range."""
    for modules, groups in ((20, 1), (20, 4), (50, 1), (50, 5), (100, 1), (100, 10), (200, 1)):
        table = {"sensors.voltage_groups": groups, "modulation.carrier_hz": 1973.0}
        table["sensors.voltage_noise_v"] = 1.2 * modules / groups
        scenarios = [resized(modules, seed, table) for seed in FRESH_SEEDS[:3]]
        outcomes = [score(each, simulate(each)) for each in scenarios]
        yield [
            modules,
            groups,
            np.median([each.max_pct for each in outcomes]),
            expected_error_pct(modules, groups, 0.001),
            np.median([each.rms_pct for each in outcomes]),
            f"{100 * min(each.covered_share for each in outcomes):.1f}",
        ]


def second_pass_rows() -> Iterable[list[object]]:
    def largest_pct(scenario: Scenario, out: Path, plant: Path | None) -> float:
        table = {"recording.second_pass": plant is not None}
        block = run(
            scenario, overrides=table, plant=plant, out=out, in_process=True, report=False
        ).read(round(0.02 * scenario.sample_hz))
        error_v = np.abs(block.estimates["edge-aware"].voltage_v - block.v_cap).max()
        return float(100 * error_v / scenario.converter.rated_module_v)

    for label, make in (("`realistic`", realistic), ("random", random_converter)):
        pairs = []
        for scenario in map(make, FRESH_SEEDS[:15]):
            with tempfile.TemporaryDirectory() as folder:
                once, twice = Path(folder, "once"), Path(folder, "twice")
                pairs.append(
                    (largest_pct(scenario, once, None), largest_pct(scenario, twice, once))
                )
        shares = [second / first for first, second in pairs]
        yield [label, *np.median(pairs, axis=0), np.median(shares), max(shares)]


TABLES = {
    "seeds": (preset_rows, "Estimator | Largest error, %: median | worst"),
    "estimators": (
        comparison_rows,
        " | ".join(["Estimator", *(f"`{name}`" for name in TRACES), "random, median"]),
    ),
    "traces": (
        trace_rows,
        "Trace | Capacitance error, % | Within 3σ, % | Median σ / RMS error | "
        "Late start: median, % | worst, % | worst after 60 ms, %",
    ),
    "converters": (
        family_rows,
        "Converters | Warned | Largest error, %: median | worst | Least within 3σ, % | "
        "Capacitances: RMS error, % | within 3σ, % | median error / σ",
    ),
    "groups": (
        group_rows,
        "Modules | Sensors | Largest error, % | `check` expects | RMS error, % | "
        "Least within 3σ, %",
    ),
    "second-pass": (second_pass_rows, "Converters | One pass, % | Two, % | Ratio: median | worst"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(TABLES))
    names = parser.parse_args().names or list(TABLES)
    if unknown := set(names) - TABLES.keys():
        parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    for name in names:
        rows, heading = TABLES[name]
        print_table(name, heading.split(" | "), rows())


if __name__ == "__main__":
    main()
