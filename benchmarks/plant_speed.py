"""The plant's speed against real time and against Pulsim: `python -m benchmarks.plant_speed`."""

import math
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from benchmarks.measuring import HEADING, Result, Timed, interleaved, microseconds, ratios
from orchestrator import Scenario, load_scenario
from orchestrator.plants.simulated.simulation import open_simulation, simulate

_PRESETS = (
    *("realistic", "bench", "sorted", "grid-tied", "start-up"),
    *("full-bridge", "dc-fault", "grid-dip"),
)
_WITHIN_PCT = 0.05
_STEPS_PER_SAMPLE = (1, 2, 4, 5, 10, 20, 50)
_FINEST_STEPS = 200


def stepping_time(scenario: Scenario) -> Timed:
    """Processor time, with every output read at every sample, in blocks as a run takes them."""

    def seconds() -> float:
        with open_simulation(scenario) as simulation:
            start_s = time.process_time()
            for _ in range((scenario.samples or 0) // 200):
                simulation.advance(200)
            return time.process_time() - start_s

    return seconds


def presets() -> Iterator[Result]:
    for name in _PRESETS:
        (ours,) = interleaved(7, stepping_time(load_scenario(name, {"duration_s": 1.0})))
        detail = f"{microseconds(ours, 10_000)} a sample"
        speeds = [1 / each for each in ours]
        yield Result(f"The plant of `{name}`", "real time", speeds, reach=5, detail=detail)


def sorted_leg(modules: int) -> Scenario:
    """`sorted` with only what Pulsim's arm has: equal modules, ideal switches and exact sensors."""
    base, scale = load_scenario("sorted"), modules / 12
    changes: dict[str, object] = {
        "duration_s": 0.2,
        "converter.modules": modules,
        "modulation.latency_samples": 0.0,
        "control.module_noise": 0.0,
    }
    changes |= dict.fromkeys(("truth", "sensors", "balancer"))
    changes |= {f"converter.{key}": 0.0 for key in ("esr_ohm", "junction_drop_v", "dead_time_s")}
    grown = ("converter.dc_link_v", "converter.arm_inductance_h", "converter.arm_resistance_ohm")
    for key in (*grown, "load.resistance_ohm", "load.inductance_h"):
        table, name = key.split(".")
        changes[key] = scale * getattr(getattr(base, table), name)
    return load_scenario(base, changes)


def with_pulsim(
    scenario: Scenario, steps: int, *, watch: bool
) -> tuple[float, NDArray[np.float64]]:
    """Its processor time and, if watched, each arm's mean module voltage by [sample, arm]."""
    import pulsim

    converter, load, hz = scenario.converter, scenario.circuit().load, scenario.sample_hz
    count, step_s = converter.modules, 1 / (hz * steps)
    angles = math.tau * scenario.modulation.output_hz * (np.arange(scenario.samples + 2) + 0.5) / hz
    swing = scenario.modulation.index / 2 * np.sin(angles)
    builder, arms, means_v = pulsim.CircuitBuilder(), [], np.zeros((len(angles), 2))

    def add_arm(arm: int, top: str, bottom: str) -> None:
        levels = np.rint(count * (0.5 + (2 * arm - 1) * swing)).astype(int).tolist()

        def inserted(end_s: float) -> int:
            return levels[int((end_s - step_s / 2) * hz)]

        def watched(end_s: float) -> int:
            # Its modules are settled one call late, so they are then as of two steps before.
            sample, rest = divmod(round(end_s / step_s) - 2, steps)
            if rest == 0 and sample > 0:
                means_v[sample - 1, arm] = arms[arm].total_stored_voltage / count
            return inserted(end_s)

        values = {"c_sm": converter.capacitance_f, "r_on": converter.switch_resistance_ohm}
        arms.append(
            pulsim.add_mmc_thevenin_arm(
                builder, f"arm{arm}", top, bottom, n_sm=count, v_c_init=converter.rated_module_v,
                n_on=watched if watch else inserted, **values,
            )
        )  # fmt: skip

    builder.add_voltage_source("Vp", "p", "gnd", converter.dc_link_v / 2)
    builder.add_voltage_source("Vn", "gnd", "n", converter.dc_link_v / 2)
    add_arm(0, "p", "u")
    add_arm(1, "l", "n")
    for name, top, bottom, ohm, henry in (
        ("upper", "u", "out", converter.arm_resistance_ohm, converter.arm_inductance_h),
        ("lower", "out", "l", converter.arm_resistance_ohm, converter.arm_inductance_h),
        ("load", "out", "gnd", load.resistance_ohm, load.inductance_h),
    ):
        builder.add_resistor(f"R_{name}", top, name, ohm)
        builder.add_inductor(f"L_{name}", name, bottom, henry)
    start_s = time.process_time()
    pulsim.simulate(builder, t_end=scenario.duration_s, dt=step_s, mmc_arms=arms)
    return time.process_time() - start_s, means_v[: scenario.samples - 2]


def against_pulsim(modules: int) -> Result:
    """Both are held to Pulsim at a very fine step, on each arm's mean module voltage."""
    scenario = sorted_leg(modules)
    _, finest_v = with_pulsim(scenario, _FINEST_STEPS, watch=True)

    def error_pct(means_v: NDArray[np.float64]) -> float:
        apart_v = np.abs(means_v[: len(finest_v)] - finest_v).max()
        return float(100 * apart_v / scenario.converter.rated_module_v)

    for steps in _STEPS_PER_SAMPLE:
        if (their_pct := error_pct(with_pulsim(scenario, steps, watch=True)[1])) <= _WITHIN_PCT:
            break
    our_pct = error_pct(simulate(scenario).v_cap.mean(axis=2))
    ours, theirs = interleaved(
        7, stepping_time(scenario), lambda: with_pulsim(scenario, steps, watch=False)[0]
    )
    detail = (
        f"{microseconds(ours, scenario.samples)} a sample, within {our_pct:.2g} %; "
        f"Pulsim is within {their_pct:.2g} % at a step of {1e6 / scenario.sample_hz / steps:g} µs"
    )
    work = f"The plant, a sorted leg of {modules} modules an arm"
    return Result(work, "Pulsim", ratios(theirs, ours), reach=5, detail=detail)


def sorted_legs() -> Iterator[Result]:
    yield from map(against_pulsim, (12, 200))


def main() -> None:
    print(HEADING)
    for group in (presets, sorted_legs):
        for result in group():
            print(result.row(), flush=True)


if __name__ == "__main__":
    main()
