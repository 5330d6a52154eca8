"""Run the switched model on a preset with some keys changed."""

import numpy as np

from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario


def run(source, changes=None):
    """The scenario and all its samples."""
    scenario = load_scenario(source, changes)
    return scenario, simulate(scenario)


def true_values(scenario, key):
    """Indexed [arm, module]."""
    circuit = scenario.circuit()
    return np.array([circuit.module_values(arm, key) for arm in scenario.converter.arms])


def ring_clamp(difference_v, changes=None):
    """Bypass all modules of a dead leg, with module 2 above module 1. Returns b₁ at 1 MHz."""
    start_v = [1000.0, 1000.0 + difference_v] + [0.0] * 6
    base = {"sample_hz": 1e6, "truth.initial_voltage_v": start_v, "converter.clamp_drop_v": 0.0}
    scenario = load_scenario("balanced", base | (changes or {}))
    bypass = {f"offset_{arm}_{j + 1}": -1 for arm in ("upper", "lower") for j in range(8)}
    with open_simulation(scenario) as simulation:
        simulation.set_inputs(bypass | {"dc_link_v": 0, "index": 0})
        return scenario, simulation.advance(1500).i_clamp[:, 0, 0]
