"""The one modulator on the Python side. Numbers in brackets are the paper's equations."""

import math

import numpy as np
from numpy.typing import NDArray

from plant_models.parameters import CarrierOrder, Converter, Modulation

LATCHES_PER_PERIOD = {"none": 0, "period": 1, "half-period": 2}


def level_shares(modules: int) -> NDArray[np.float64]:
    """δ_j / Δ = 1/2 − (j − 1)/(N − 1), from (11)."""
    return np.linspace(0.5, -0.5, modules)


def carrier_shifts(order: CarrierOrder, modules: int, arm: str) -> NDArray[np.float64]:
    """φ_j, in turns of the carrier."""
    rising, upper = np.arange(modules) / modules, arm.endswith("upper")
    if order == "same" or (order != "falling" and upper != (order == "reversed")):
        return rising
    return rising[::-1] + (0.5 / modules if order == "interleaved" else 0.0)


def carrier(turns: NDArray[np.float64]) -> NDArray[np.float64]:
    """A triangle that is 0 at whole turns, and 1 between them."""
    return 1 - np.abs(2 * (turns % 1) - 1)


def swing(modulation: Modulation, angle_rad: NDArray[np.float64]) -> NDArray[np.float64]:
    """What the lower arm's reference adds to 1/2, and the upper arm's takes from it."""
    wave = np.sin(angle_rad) + modulation.third_harmonic * np.sin(3 * angle_rad)
    return modulation.index / 2 * wave


def peak_of_wave(modulation: Modulation) -> float:
    """Of sin ωt + third_harmonic·sin 3ωt."""
    unit = modulation.model_copy(update={"index": 2.0})
    return float(np.abs(swing(unit, np.linspace(0, math.pi / 2, 91))).max())


def phase_shifted_levels(
    converter: Converter, modulation: Modulation, time_s: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The upper arm's gates or levels at these instants, by [instant, module], with no latch."""
    assert modulation.carrier_hz is not None
    angle_rad = math.tau * modulation.output_hz * time_s + math.radians(modulation.phase_deg)
    modules, bridge = converter.modules, converter.bridge
    reference = converter.link_ratio * (0.5 - swing(modulation, angle_rad)[:, None])
    reference = reference - modulation.level_adjustment * level_shares(modules)
    shifts = carrier_shifts(modulation.carrier_order, modules, "upper")
    turns = modulation.carrier_hz * time_s[:, None] + (shifts if bridge == "half" else shifts / 2)
    carriers = carrier(turns) + 1e-9  # rounding must not split ties
    if bridge == "half":
        return (reference > carriers).astype(np.float64)
    return ((1 + reference) / 2 > carriers).astype(np.float64) - ((1 - reference) / 2 > carriers)
