"""`sorted` on the emulator, from estimates that cross the broker and the link in real time."""

import asyncio
import tempfile
from collections import deque

import numpy as np

from estimator_node.mqtt.client import run_on_selector_loop
from orchestrator import CoSimulation, Run, Scenario, load_scenario
from tests.orchestrator.plants.rig.emulator.driving import drive
from tests.processes import free_port, started

_COMMANDS = "command,estimate_time,trusted_*,v_est_*,v_std_*"
_DURATION_S, _SETTLED = 3.0, 5000


async def _from_estimates(scenario: Scenario, out: str) -> tuple[Run, str]:
    query = f"format=labview&extra=v_cap_*&commands={_COMMANDS}"
    url = f"udp://127.0.0.1:{free_port('udp')}?{query}&connect_timeout_s=60"
    keys = ("--set", f"duration_s={_DURATION_S}", "--set", f"truth.seed={scenario.truth.seed}")
    async with CoSimulation(
        scenario, plant=url, allow_commands=True, out=out, report=False
    ) as loop:
        with started("emulate", "sorted", url, "--samples-per-frame", 10, *keys) as emulator:
            run = await loop.run()
            said, _ = await asyncio.to_thread(emulator.communicate)
    fallbacks = [line for line in said.splitlines() if line.startswith("estimate fallbacks")]
    return run, fallbacks[0].split()[-1] if fallbacks else "0"


def _from_true_voltages(scenario: Scenario, delay_s: float) -> np.ndarray:
    """In lock-step, and so with exactly that delay."""
    past: deque[np.ndarray] = deque(maxlen=round(delay_s * 1e3) + 1)

    def law(rows: np.ndarray) -> list[float]:
        past.append(rows[-1])
        return [past[0][0], 1, 1, *past[0][-24:], *[1] * 24]

    keyed = load_scenario(scenario, {"rig.commands": _COMMANDS, "rig.extra": ["v_cap_*"]})
    return drive(keyed, law, samples_per_frame=10)[0][:, -24:].reshape(-1, 2, 12)


def main() -> None:
    print("| Seed | Delay | Fallbacks | Largest and mean spread | From true voltages |")
    print("|---|---|---|---|---|")
    for seed in range(1, 4):
        scenario = load_scenario("sorted", {"duration_s": _DURATION_S, "truth.seed": seed})
        with tempfile.TemporaryDirectory() as out:
            run, fallbacks = run_on_selector_loop(_from_estimates(scenario, out))
            delay_s, ours = run.summary["link"]["latency_s"]["p50"], run.read().v_cap
        spreads_v = [
            np.ptp(v[_SETTLED:], axis=2) for v in (ours, _from_true_voltages(scenario, delay_s))
        ]
        cells = " | ".join(f"{each.max():.0f} V, {each.mean():.0f} V" for each in spreads_v)
        print(f"| {seed} | {1e3 * delay_s:.1f} ms | {fallbacks} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
