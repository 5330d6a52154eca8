"""Seeded converters with dead time, and with noise of 0.1 % of the DC link."""

import numpy as np

from orchestrator.scenario.loading import load_scenario

SEEDS = range(30)


def random_limit_pct(modules):
    """The voltage error that `edge-aware` aims to stay within on a random converter."""
    return 0.4 + 0.04 * max(modules - 10, 0)


def resized(modules, seed=0, overrides=None):
    """`realistic` with another number of its 1.2 kV modules, each within ±20 % in capacitance."""
    rng, scale = np.random.default_rng([seed, modules]), modules / 8
    table = {
        "converter.modules": modules,
        "converter.dc_link_v": 9600 * scale,
        "converter.arm_inductance_h": 0.005 * scale,
        "converter.arm_resistance_ohm": 0.05 * scale,
        "load.resistance_ohm": 8.2 * scale,
        "sensors.voltage_noise_v": 9.6 * scale,
        "truth.capacitance_f": (0.006 * rng.uniform(0.8, 1.2, modules)).tolist(),
        "truth.esr_ohm": (0.002 * rng.uniform(0.8, 1.2, modules)).tolist(),
        "truth.leakage_ohm": (10 ** rng.uniform(3, 5, modules)).tolist(),
        "truth.seed": seed,
    }
    return load_scenario("realistic", table | (overrides or {}))


def random_converter(seed):
    """4 to 20 modules, 50 or 60 Hz, and a carrier of 0.5 to 3 kHz. The rest is `realistic`."""
    rng = np.random.default_rng(seed)
    modulation = {
        "modulation.output_hz": float(rng.choice([50, 60])),
        "modulation.carrier_hz": rng.uniform(500, 3000),
        "modulation.phase_deg": rng.uniform(0, 360),
    }
    return resized(int(rng.integers(4, 21)), seed, modulation)


def varied_converter(seed):
    """As `random_converter`, but with modules of 40 V to 2 kV and every other value drawn too."""
    rng = np.random.default_rng(seed)

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    modules, module_v = int(rng.integers(4, 21)), spread(40, 2000)
    dc_link_v, capacitance_f = modules * module_v, spread(2e-3, 1e-2)
    output_hz, index = float(rng.choice([50, 60])), rng.uniform(0.6, 0.95)
    omega = 2 * np.pi * output_hz
    # The load sets the ripple, and the arm inductor keeps clear of the circulating resonance.
    peak_a = rng.uniform(0.1, 0.3) * module_v * omega * capacitance_f
    load_ohm, lag = index * dc_link_v / 2 / peak_a, rng.uniform(0, 0.5)
    resonant_h = modules * (3 + 2 * index**2) / (48 * omega**2 * capacitance_f)
    table = {
        "name": f"varied-{seed}",
        "sample_hz": 10000.0,
        "converter": {
            "modules": modules,
            "dc_link_v": dc_link_v,
            "capacitance_f": capacitance_f,
            "esr_ohm": (esr_ohm := spread(1e-3, 4e-3)),
            "switch_resistance_ohm": spread(1e-3, 5e-3),
            "junction_drop_v": rng.uniform(0.3, 1.2),
            "dead_time_s": rng.uniform(1e-6, 3e-6),
            "arm_inductance_h": resonant_h * rng.uniform(2, 5),
            "arm_resistance_ohm": load_ohm * spread(0.005, 0.03),
            "clamp_inductance_h": spread(1e-6, 3e-5),
            "clamp_resistance_ohm": spread(3e-4, 2e-3),
            "clamp_drop_v": rng.uniform(0.4, 2),
        },
        "modulation": {
            "carrier_hz": float(rng.integers(50, 301) * 10),
            "output_hz": output_hz,
            "phase_deg": rng.uniform(0, 360),
            "index": index,
            "level_adjustment": rng.uniform(0, 0.03),
        },
        "load": {
            "resistance_ohm": load_ohm * np.cos(lag),
            "inductance_h": load_ohm * np.sin(lag) / omega,
        },
        "sensors": {"voltage_noise_v": 1e-3 * dc_link_v, "current_noise_a": 2e-3 * peak_a},
        "truth": {
            "capacitance_f": (capacitance_f * rng.uniform(0.8, 1.2, modules)).tolist(),
            "esr_ohm": (esr_ohm * rng.uniform(0.8, 1.2, modules)).tolist(),
            "leakage_ohm": (spread(5, 600, modules) / capacitance_f).tolist(),
            "current_offset_a": rng.uniform(-1e-3, 1e-3) * peak_a,
            "seed": seed,
        },
    }
    return load_scenario(table)
