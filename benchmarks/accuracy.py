"""Compare every estimator's accuracy, with no duty channels: `python -m benchmarks.accuracy`.

It prints the tables of docs/estimators.md, and needs the circuit traces in ../shared.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from estimator_node.estimators.paper import default_process_noise_v
from orchestrator.plants.simulation import simulate
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block
from tests.estimator_node.converters import (
    SEEDS,
    random_converter,
    random_limit_pct,
    varied_converter,
)
from tests.estimator_node.scoring import score
from tests.traces import TRACES, load_trace

Case = tuple[Scenario, Block]

PAPERS = ("conventional", "compensated")
ESTIMATORS = ("edge-aware", *PAPERS, "adaline", "rls", "sliding-mode", "dual-kalman")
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


def simulated(make: Callable[[int], Scenario], duration_s: float) -> Iterable[Case]:
    for seed in SEEDS:
        scenario = make(seed).model_copy(update={"duration_s": duration_s})
        yield scenario, simulate(scenario)


def comparison_rows() -> Iterable[list[object]]:
    traces, randoms = [load_trace(name) for name in TRACES], list(simulated(random_converter, 1.0))

    def row(label: str, error_pct: Callable[[Case], float]) -> list[object]:
        return [label, *map(error_pct, traces), np.median([error_pct(case) for case in randoms])]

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
    for label, make in (("random", random_converter), ("varied", varied_converter)):
        for duration_s in (1.0, 3.0):
            shares, capacitances, covered, warned = [], [], [], 0
            for scenario, block in simulated(make, duration_s):
                outcome = score(scenario, block)
                if outcome.warnings:
                    warned += 1
                    continue
                shares.append(outcome.max_pct / random_limit_pct(scenario.converter.modules))
                capacitances.append(np.median(outcome.capacitance_error_pct))
                covered.append(outcome.covered_share)
            yield [
                f"{label}, {duration_s:g} s",
                sum(share <= 1 for share in shares),
                warned,
                np.median(shares),
                f"{max(shares):.2f}",
                np.median(capacitances),
                f"{100 * min(covered):.1f}",
            ]


def main() -> None:
    head = ["Estimator", *(f"`{name}`" for name in TRACES), "random, median"]
    print_table("Largest voltage error, %", head, comparison_rows())
    head = ["Trace", "Capacitance error, %", "Within 3σ, %", "Median σ / RMS error"]
    head += ["Late start: median, %", "worst, %", "worst after 60 ms, %"]
    print_table("edge-aware on the circuit traces", head, trace_rows())
    head = ["Converters", "Within the aim", "Warned", "Error / aim: median", "worst"]
    head += ["Capacitance error, median, %", "Least within 3σ, %"]
    print_table(f"edge-aware on {len(SEEDS)} seeded converters", head, family_rows())


if __name__ == "__main__":
    main()
