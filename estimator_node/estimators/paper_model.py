"""The paper's two state-space models. Numbers in brackets are its equations."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE, ArmSetup, Floats
from estimator_node.kernels import kernel
from plant_models.modulation import level_shares

# At 0.5 a pair of modules equalises in one sample. Beyond it the model overshoots and diverges.
MAX_COUPLING = 0.5
MAX_CYCLE_SAMPLES = 200_000


class Model(NamedTuple):
    """The constants and the memory of one arm's prediction step."""

    volts_per_amp: float
    """T_s / C, (22)."""
    coupling: float
    """b·T_s / (2·L·C), (25) and (26); zero in the conventional model."""
    expected_gates: Floats
    """1/2 − δ_j, (32)."""
    window: NDArray[np.int8]
    """The last output cycle's gates, as a ring; no rows in the conventional model."""
    window_sums: Floats
    window_count: NDArray[np.int64]
    """The samples taken, less whole cycles after the first: a 64-bit division is slow on ARM."""
    last_gates: NDArray[np.int8]
    last_current_a: Floats

    def state(self) -> dict[str, NDArray[np.generic]]:
        """The arrays that change from sample to sample."""
        names = ("window", "window_sums", "window_count", "last_gates", "last_current_a")
        return {name: getattr(self, name) for name in names}


def make_model(setup: ArmSetup, name: str) -> Model:
    """The conventional model, (20) to (24), or the compensated one, (25) to (34)."""
    if name not in ("conventional", "compensated"):
        raise ValueError(f"model must be 'conventional' or 'compensated', not {name!r}")
    compensated = name == "compensated"
    converter, modulation = setup.converter, setup.modulation
    period_s = 1 / setup.sample_hz
    coupling = 0.0
    if converter.clamps and (henry := converter.clamp_inductance_h):
        switching_hz = modulation.used_carrier_hz or setup.sample_hz
        forward_s = max(1 - modulation.index, 0) / switching_hz  # b = (1 − m)·T_sw
        coupling = forward_s * period_s / (2 * henry * converter.capacitance_f)
    cycle_samples = max(round(setup.sample_hz / modulation.output_hz), 1) if compensated else 0
    if cycle_samples > MAX_CYCLE_SAMPLES:
        raise ValueError(f"an output cycle may span at most {MAX_CYCLE_SAMPLES} samples")
    # Under (16) δ_j takes the current's sign, so its cycle mean is not in the settings.
    adjustment = 0.0 if modulation.level_follows_current else modulation.level_adjustment
    return Model(
        volts_per_amp=period_s / converter.capacitance_f,
        coupling=min(coupling, MAX_COUPLING) if compensated else 0.0,
        expected_gates=0.5 - adjustment * level_shares(converter.modules),
        window=np.zeros((cycle_samples, converter.modules), np.int8),
        window_sums=np.zeros(converter.modules),
        window_count=np.zeros(1, np.int64),
        last_gates=np.zeros(converter.modules, np.int8),
        last_current_a=np.zeros(1),
    )


@kernel
def predict(model: Model, voltage_v: Floats) -> None:
    """V ← A′·V + B·i from the last sample's gates and current, (27), in place."""
    modules = len(voltage_v)
    cycle_samples = len(model.window)
    corrected = 0 < cycle_samples <= model.window_count[0]
    given_v = 0.0
    for j in range(modules):
        # A′ is tridiagonal, (35): module j takes from j + 1, having given to j − 1.
        taken_v = 0.0
        if j + 1 < modules and model.last_gates[j + 1] == 0:
            taken_v = model.coupling * max(voltage_v[j + 1] - voltage_v[j], 0.0)
        gate = float(model.last_gates[j])
        if corrected:  # S′ = S − (S̄ − m̄), (34)
            gate -= model.window_sums[j] / cycle_samples - model.expected_gates[j]
        voltage_v[j] += taken_v - given_v + gate * model.volts_per_amp * model.last_current_a[0]
        given_v = taken_v


@kernel
def remember(model: Model, gates: NDArray[np.int8], current_a: float) -> None:
    """Keep a sample for the next prediction. A lost one adds no charge."""
    model.last_current_a[0] = 0.0
    for j in range(len(gates)):
        if gates[j] == UNKNOWN_GATE:
            return
    if math.isfinite(current_a):
        model.last_current_a[0] = current_a
    cycle_samples, count = len(model.window), model.window_count[0]
    row = count - cycle_samples if count >= cycle_samples else count
    for j in range(len(gates)):
        model.last_gates[j] = gates[j]
        if cycle_samples:  # the sliding sum of (33)
            model.window_sums[j] += gates[j] - model.window[row, j]
            model.window[row, j] = gates[j]
    model.window_count[0] = count + 1 if row + 1 < cycle_samples else cycle_samples
