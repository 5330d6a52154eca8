"""A small synthetic recording of one arm of two modules, and a way to replay files."""

import asyncio
from dataclasses import dataclass

import numpy as np

from orchestrator.plants.recordings.plant import open_recording
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import Block, join_blocks

NAMES = ["time", "v_arm_upper", "i_arm_upper", "gate_upper_1", "gate_upper_2"]
SCENARIO = {
    "sample_hz": 10_000.0,
    "converter": {
        "modules": 2,
        "dc_link_v": 2400.0,
        "capacitance_f": 0.006,
        "arm_inductance_h": 0.005,
        "clamp_inductance_h": 1e-5,
    },
    "modulation": {"carrier_hz": 2000.0, "output_hz": 50.0, "index": 0.9},
}


def clean_table(rows=40, rate_hz=10_000.0):
    k = np.arange(rows)
    signals = [1200.25 + k % 97 * 1.5, -3.125 + k % 89 * 0.25, k % 5 < 2, k % 7 < 4]
    return np.column_stack([(k + 1) / rate_hz, *signals])


def csv_text(table=None, names=NAMES):
    table = clean_table() if table is None else table
    lines = [",".join(names)] if names else []
    lines += [",".join(f"{value:.12g}" for value in row) for row in table]
    return "\n".join(lines) + "\n"


def saved(folder, content, name="recording.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@dataclass
class Replay:
    block: Block
    origin: float
    warnings: str
    factors: str

    @property
    def table(self):
        """As `clean_table` gives it, at 10 kHz."""
        block = self.block
        gates = np.where(block.gates[:, 0] < 0, np.nan, block.gates[:, 0])
        times = (self.origin + np.arange(len(block))) / 10_000.0
        return np.column_stack([times, block.v_arm[:, 0], block.i_arm[:, 0], gates])


def replay(path, scenario=SCENARIO, most=1000, **tables):
    async def blocks(plant):
        found = []
        while (block := await plant.read(most)) is not None:
            assert block.first == sum(map(len, found))
            assert 0 < len(block) <= most
            found.append(block)
        return found

    with open_recording(path, load_scenario(scenario, tables)) as plant:
        block = join_blocks(asyncio.run(blocks(plant)))
        assert len(block) == plant.samples
        warnings = [each for each in plant.report().warnings if "has no signals of" not in each]
        factors = [each for each in warnings if " multiplied by " in each]
        others = [each for each in warnings if each not in factors]
        return Replay(block, plant.origin, "\n".join(others), "\n".join(factors))


def assert_reads_as(replayed, table=None, rtol=1e-12):
    expected = clean_table() if table is None else table
    np.testing.assert_allclose(replayed.table, expected, rtol=rtol, atol=1e-12)
