"""How long an estimator takes until all of its errors stay inside a band."""

import numpy as np

from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block
from plant_models.clock import period_ends

_HELD_SHARE = 0.1
"""Of the run. An error that is inside the band only for a shorter end may just be between peaks."""


def note_strays(settled_at: dict[str, int], block: Block, scenario: Scenario) -> None:
    """Move each estimator's entry to the estimate after its last error outside the band."""
    if block.v_cap is None:
        return
    band_v = scenario.scoring.convergence_band_pct / 100 * scenario.converter.rated_module_v
    every = scenario.link.estimates_every
    rows = period_ends(block.first, every)
    true_v = block.v_cap[rows]
    known = np.isfinite(true_v)
    for name, estimates in block.estimates.items():
        with np.errstate(over="ignore", invalid="ignore"):
            inside = np.abs(estimates.voltage_v[rows] - true_v) <= band_v
        if len(strays := np.flatnonzero((known & ~inside).any(axis=(1, 2)))):
            settled_at[name] = block.first + rows.start + (int(strays[-1]) + 1) * every


def convergence_s(settled_at: int, samples: int, scenario: Scenario) -> float | None:
    """From the first sample. `None` unless it then held for an output cycle and `_HELD_SHARE`."""
    cycle_samples = scenario.sample_hz / scenario.modulation.output_hz
    held = samples - settled_at >= max(_HELD_SHARE * samples, cycle_samples)
    return settled_at / scenario.sample_hz if held else None
