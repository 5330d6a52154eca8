"""A leg whose signals come from a formula, for the checks that need no simulated circuit."""

import numpy as np

from orchestrator import load_scenario
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.working_model import WorkingModel
from plant_models.modulation import carrier, carrier_shifts
from tests.rig_recordings import as_block

ARMS, MODULES, MODULE_V = ("upper", "lower"), 4, 100.0
SCENARIO = load_scenario(
    {
        "sample_hz": 10e3,
        "converter": {
            "modules": MODULES,
            "dc_link_v": MODULES * MODULE_V,
            "capacitance_f": 2e-3,
            "arm_inductance_h": 3e-3,
            "clamps": False,
        },
        "modulation": {"carrier_hz": 1130.0, "output_hz": 50.0, "index": 0.9},
        "sensors": {"voltage_noise_v": 0.2, "current_noise_a": 0.02},
    }
)
MODEL = WorkingModel.stated_in(SCENARIO, ARMS)


def leg_columns(samples=3000):
    """Its modules stay at their rated voltage, but for what drives the circulating current."""
    time_s, rng = np.arange(1, samples + 1) / SCENARIO.sample_hz, np.random.default_rng(0)
    angle, columns = 2 * np.pi * 50 * time_s, {"time": time_s}
    inductor_v = 3e-3 * np.gradient(2 * np.sin(2 * angle), time_s)
    for arm, sign in zip(ARMS, (-1, 1), strict=True):
        reference = 0.5 + sign * 0.45 * np.sin(angle)
        turns = 1130 * time_s[:, None] + carrier_shifts("mirrored", MODULES, arm)
        gates = 1.0 * (reference[:, None] > carrier(turns))
        current_a = 2 - sign * 5 * np.sin(angle) + 2 * np.sin(2 * angle)
        columns |= {f"gate_{arm}_{j + 1}": each for j, each in enumerate(gates.T)}
        columns[f"v_arm_{arm}"] = rng.normal(MODULE_V * gates.sum(axis=1) - inductor_v, 0.2)
        columns[f"i_arm_{arm}"] = rng.normal(current_a, 0.02)
        columns[f"reference_{arm}"] = reference
    return columns


def as_recording(columns):
    return Recording("the rig", ARMS, as_block(SCENARIO, columns), frozenset(columns))


def swapped(columns, *pairs):
    return columns | {a: columns[b] for pair in pairs for a, b in (pair, pair[::-1])}


def changed(columns, prefix, change):
    return {key: change(each) if key.startswith(prefix) else each for key, each in columns.items()}
