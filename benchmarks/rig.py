"""Hold 10 kHz from the emulator, one sample a datagram, through the broker to the node."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measuring import Result
from estimator_node.mqtt.client import run_on_selector_loop
from orchestrator import CoSimulation, load_scenario
from tests.processes import free_port, started

_DURATION_S = 60


async def _measure(out: Path) -> dict[str, Any]:
    url = f"udp://127.0.0.1:{free_port('udp')}?format=opal-asyncip"
    scenario = load_scenario("realistic", {"duration_s": _DURATION_S})
    async with CoSimulation(scenario, plant=url, out=out, report=False) as simulation:
        # The emulator starts once the node is ready, so that every sample's latency counts.
        with started("emulate", "realistic", url, "--set", f"duration_s={_DURATION_S}"):
            return (await simulation.run()).summary


def rig() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        summary = run_on_selector_loop(_measure(Path(folder)))
    # An emulator that fell behind for good would have made the run's work easier.
    assert summary["plant_counters"]["arrival_hz"] > 0.99 * summary["sample_hz"]
    work = f"10 kHz from the emulator for {_DURATION_S} s"
    latency_ms = {name: 1000 * s for name, s in summary["link"]["latency_s"].items()}
    detail = f"median {latency_ms['p50']:.1f} ms, longest {latency_ms['max']:.0f} ms"
    yield Result(
        f"{work}: 99 % of estimates within", "", [latency_ms["p99"]], "ms", 25, True, detail
    )
    yield Result(f"{work}: lost", "", [summary["lost_samples"]], "samples", 0, True)
