"""The spread of a preset's modules: sorted from estimates, from true voltages, and rotated.

`python -m benchmarks.sorting [PRESET [SEEDS]]`, by default `sorted` and five seeds.
"""

import sys
import tempfile

import numpy as np

from orchestrator import Block, Scenario, load_scenario, run
from orchestrator.plants.simulated.simulation import simulate


def figures(block: Block, sample_hz: float) -> list[float]:
    """Over the second half: the largest and the mean spread, and each module's switching rate."""
    half = block.rows(len(block) // 2)
    spread_v = np.ptp(half.v_cap, axis=2)
    switching_hz = np.abs(np.diff(half.gates, axis=0)).mean() * sample_hz / 2
    return [spread_v.max(), spread_v.mean(), switching_hz]


def closed_loop(scenario: Scenario) -> Block:
    with tempfile.TemporaryDirectory() as out:
        return run(scenario, in_process=True, report=False, out=out).read()


def main(name: str = "sorted", count: str = "5") -> None:
    preset, seeds = load_scenario(name), range(1, int(count) + 1)
    period = preset.balancer.period_samples(preset.sample_hz)
    sensed = {"balancer": None, "control.sort_every": period, "control.module_noise": 0.0}
    ways = {
        "True voltages, at the same period": (simulate, sensed),
        "Estimates": (closed_loop, {}),
        "Estimates, over a link with 3 ms of delay": (closed_loop, {"network.delay_s": 0.003}),
        "Rotation": (simulate, {}),  # with no node, no command ever comes
    }
    print("| Order from | Largest spread | Mean spread | Switching rate |\n|---|---|---|---|")
    for order, (way, keys) in ways.items():
        scenarios = [load_scenario(preset, keys | {"truth.seed": seed}) for seed in seeds]
        rows = [figures(way(each), preset.sample_hz) for each in scenarios]
        largest_v, mean_v, switching_hz = np.median(rows, axis=0)
        print(f"| {order} | {largest_v:.0f} V | {mean_v:.0f} V | {switching_hz:.0f} Hz |")


if __name__ == "__main__":
    main(*sys.argv[1:])
