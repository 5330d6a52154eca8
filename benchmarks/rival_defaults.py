"""Every estimator with its defaults, on random converters, against taking the rated voltage."""

import random
import sys

import numpy as np

from estimator_node.estimator_calls import ComputeTime
from estimator_node.estimators.registry import Registry
from orchestrator import Scenario, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.study.offline import estimate_v

CONVERTERS = 36


def drawn(seed: int) -> Scenario:
    """`level-adjusted` at another voltage and current, with real switches and sensors."""
    draw, base = random.Random(seed), load_scenario("level-adjusted")
    assert base.load is not None
    modules, module_v = draw.choice((4, 6, 8, 12, 20)), 40 * 50 ** draw.random()
    current_share = module_v / 1200 * draw.uniform(0.5, 2)
    module_ohms = module_v / 1200 / current_share  # a module's impedances, over the preset's
    arm_ohms = module_ohms * modules / 8
    scales = {
        "capacitance_f": draw.uniform(0.8, 1.5) / module_ohms,
        **dict.fromkeys(("esr_ohm", "switch_resistance_ohm", "clamp_inductance_h"), module_ohms),
        **dict.fromkeys(("arm_inductance_h", "arm_resistance_ohm"), arm_ohms),
    }
    keys = {f"converter.{key}": getattr(base.converter, key) * by for key, by in scales.items()}
    keys |= {
        "duration_s": 0.6,
        "converter.modules": modules,
        "converter.dc_link_v": modules * module_v,
        "converter.junction_drop_v": draw.uniform(0, 1.2),
        "converter.dead_time_s": draw.uniform(0.5e-6, 2e-6) * (draw.random() < 2 / 3),
        "modulation.index": draw.uniform(0.5, 0.95),
        "modulation.carrier_hz": round(draw.uniform(700, 3000)),
        "load.resistance_ohm": base.load.resistance_ohm * arm_ohms,
        "sensors.voltage_noise_v": draw.uniform(0, 0.001) * modules * module_v,
        "sensors.current_noise_a": 0.6 * current_share,
        "truth.seed": seed,
    }
    return load_scenario("level-adjusted", keys)


def main(first_seed: int = 100) -> None:
    shares: dict[str, list[float]] = {name: [] for name in Registry.built_in}
    spent = {name: ComputeTime() for name in shares}
    for seed in range(first_seed, first_seed + CONVERTERS):
        block = simulate(scenario := drawn(seed))
        half = len(block) // 2
        rated_v = np.abs(scenario.converter.rated_module_v - block.v_cap)[half:].max()
        for name, found in shares.items():
            voltage_v = estimate_v(name, {}, scenario, block, spent[name])
            found.append(np.abs(voltage_v - block.v_cap)[half:].max() / rated_v)
    print("| Estimator | Beats it on | Its error over that one's: median | worst | µs a sample |")
    print("|---|---|---|---|---|")
    for name, found in shares.items():
        wins, time_us = sum(share < 1 for share in found), spent[name].per_sample_us
        print(f"| `{name}` | {wins} | {np.median(found):.2f} | {max(found):.2f} | {time_us:.2g} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
