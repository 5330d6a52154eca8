"""Print the table of docs/validation.md: the plant against ngspice.

    python -m benchmarks.plant_accuracy [FOLDER]...

Each FOLDER holds traces as NAME.toml and NAME.csv.gz. Eight seeded converters follow them, which
ngspice takes about five minutes to solve.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block
from tests.plant_models.converters import random_converter
from tests.spice_trace import spice_trace
from tests.traces import read_trace

_SEEDED = (  # seed, modules, carrier_hz, duration_s, and whether it has dead time
    (1, 2, 3000.0, 0.15, False),
    (8, 3, 2350.0, 0.15, False),
    (2, 4, 210.0, 0.15, False),
    (3, 6, 1130.0, 0.15, False),
    (5, 12, 450.0, 0.15, False),
    (6, 20, 730.0, 0.12, False),
    (4, 4, 1700.0, 0.3, True),
    (7, 10, 870.0, 0.3, True),
)
_EXACT_SENSORS = {"sensors": None, "truth.current_offset_a": None}


def cases(folders: list[Path]) -> Iterator[tuple[Scenario, Block]]:
    for folder in folders:
        for path in sorted(folder.glob("*.toml")):
            yield read_trace(path, path.with_suffix(".csv.gz"))
    for seed, modules, carrier_hz, duration_s, real in _SEEDED:
        table = random_converter(seed, modules, carrier_hz, duration_s=duration_s, real=real)
        scenario = load_scenario(table, _EXACT_SENSORS | {"name": f"seed {seed}"})
        yield scenario, spice_trace(scenario)


def row(scenario: Scenario, theirs: Block) -> str:
    ours, converter = simulate(load_scenario(scenario, {"sensors": None})), scenario.converter
    voltage_pct = 100 * np.abs(ours.v_cap - theirs.v_cap).max() / converter.rated_module_v
    current_pct = 100 * np.abs(ours.i_arm - theirs.i_arm).max() / np.abs(theirs.i_arm).max()
    return (
        f"| {scenario.name} | {converter.modules} | {converter.rated_module_v:.0f} "
        f"| {scenario.modulation.carrier_hz:g} | {'real' if converter.dead_time_s else 'ideal'} "
        f"| {scenario.duration_s:g} | {voltage_pct:.3f} | {current_pct:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the plant with ngspice.")
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER")
    folders = parser.parse_args().folders
    if empty := [folder for folder in folders if not any(folder.glob("*.csv.gz"))]:
        parser.error(f"{empty[0]} holds no traces")
    print(
        "| Case | Modules | Module (V) | Carrier (Hz) | Switches | Length (s) "
        "| Capacitors (%) | Arm currents (%) |\n|---|--:|--:|--:|---|--:|--:|--:|"
    )
    for scenario, theirs in cases(folders):
        print(row(scenario, theirs), flush=True)


if __name__ == "__main__":
    main()
