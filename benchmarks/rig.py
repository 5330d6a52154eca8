"""Hold 10 kHz from the emulator, one sample a datagram, through the broker to the node.

Target: no sample lost in 60 s, and 99 % of estimates within 25 ms of their sample's arrival.
It needs a machine with nothing else to do.
"""

import argparse
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from estimator_node.mqtt.client import run_on_selector_loop
from orchestrator import CoSimulation, load_scenario

TARGET_P99_S = 0.025
PRESET = "realistic"


def _free_url(wire_format: str) -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return f"udp://127.0.0.1:{probe.getsockname()[1]}?format={wire_format}"


async def measure(seconds: float, wire_format: str, out: Path) -> tuple[dict[str, Any], str]:
    """The run's summary, and what the emulator printed."""
    url, scenario = _free_url(wire_format), load_scenario(PRESET, {"duration_s": seconds})
    words = ["-m", "orchestrator", "emulate", PRESET, url, "--set", f"duration_s={seconds}"]
    async with CoSimulation(scenario, plant=url, out=out, report=False) as simulation:
        # The emulator starts once the node is ready, so that every sample's latency counts.
        with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, text=True) as rig:  # noqa: ASYNC220
            try:
                run = await simulation.run()
                return run.summary, rig.communicate(timeout=30)[0]
            finally:
                rig.kill()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--format", default="opal-asyncip")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = measure(arguments.seconds, arguments.format, Path(folder))
        summary, emulator_output = run_on_selector_loop(work)
    latency_s = summary["link"]["latency_s"]
    for line in emulator_output.splitlines()[1:]:
        print(f"emulator {line}")
    print(f"run samples: {summary['samples']}, lost: {summary['lost_samples']}")
    print("run latency: " + ", ".join(f"{name} {s * 1e3:.1f} ms" for name, s in latency_s.items()))
    # An emulator that fell behind for good would have made the run's work easier.
    held_rate = summary["plant_counters"].get("arrival_hz", 0) > 0.99 * summary["sample_hz"]
    met = held_rate and summary["lost_samples"] == 0 and latency_s["p99"] <= TARGET_P99_S
    print(f"10 kHz, no loss, p99 within {TARGET_P99_S * 1e3:g} ms: {'met' if met else 'missed'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
