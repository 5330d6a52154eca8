"""`sorted` on the emulator, from estimates that cross the broker and the link in real time.

`--slower 10` runs the same converter in slow motion, for a machine that cannot keep up.
"""

import argparse
import asyncio
import tempfile
from collections import deque
from pathlib import Path

import numpy as np

from estimator_node.mqtt.client import run_on_selector_loop
from orchestrator import CoSimulation, Run, Scenario, load_scenario
from orchestrator.scenario.loading import scenario_text
from tests.orchestrator.plants.rig.emulator.driving import drive, slow_sorted
from tests.processes import free_port, started

_COMMANDS = "command,estimate_time,trusted_*,v_est_*,v_std_*"
_SAMPLES, _SETTLED, _PER_FRAME = 20_000, 5000, 10


async def _from_estimates(scenario: Scenario, folder: Path) -> tuple[Run, str]:
    query = f"format=labview&extra=v_cap_*&commands={_COMMANDS}"
    url = f"udp://127.0.0.1:{free_port('udp')}?{query}&connect_timeout_s=60"
    (path := folder / "sorted.toml").write_text(scenario_text(scenario), "utf-8")
    async with CoSimulation(
        scenario, plant=url, allow_commands=True, out=folder / "run", report=False
    ) as loop:
        with started("emulate", path, url, "--samples-per-frame", _PER_FRAME) as emulator:
            run = await loop.run()
            said, _ = await asyncio.to_thread(emulator.communicate)
    fallbacks = [line for line in said.splitlines() if line.startswith("estimate fallbacks")]
    return run, fallbacks[0].split()[-1] if fallbacks else "0"


def _from_true_voltages(scenario: Scenario, delay_s: float) -> np.ndarray:
    """In lock-step, and so with exactly that delay."""
    past: deque[np.ndarray] = deque(maxlen=int(delay_s * scenario.sample_hz / _PER_FRAME) + 1)

    def law(rows: np.ndarray) -> list[float]:
        past.append(rows[-1])
        return [past[0][0], 1, 1, *past[0][-24:], *[1] * 24]

    keyed = load_scenario(scenario, {"rig.commands": _COMMANDS, "rig.extra": ["v_cap_*"]})
    return drive(keyed, law, samples_per_frame=_PER_FRAME)[0][:, -24:].reshape(-1, 2, 12)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slower", type=float, default=1.0)
    slower = parser.parse_args().slower
    print("| Seed | Delay | Fallbacks | Largest and mean spread | From true voltages |")
    print("|---|---|---|---|---|")
    for seed in range(1, 4):
        scenario = slow_sorted(slower, {"duration_s": slower * _SAMPLES / 1e4, "truth.seed": seed})
        with tempfile.TemporaryDirectory() as out:
            run, fallbacks = run_on_selector_loop(_from_estimates(scenario, Path(out)))
            delay_s, ours = run.summary["link"]["latency_s"]["p50"], run.read().v_cap
        spreads_v = [
            np.ptp(v[_SETTLED:], axis=2) for v in (ours, _from_true_voltages(scenario, delay_s))
        ]
        cells = " | ".join(f"{each.max():.0f} V, {each.mean():.0f} V" for each in spreads_v)
        print(f"| {seed} | {1e3 * delay_s / slower:.1f} ms | {fallbacks} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
