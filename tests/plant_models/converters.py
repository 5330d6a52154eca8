"""Seeded converters that differ in every value from those of the circuit traces."""

import math

import numpy as np


def random_converter(seed, modules, carrier_hz, *, duration_s=0.06, real=False):
    """A scenario's table. `real` adds dead time, junction drops and sensor noise."""
    draw = np.random.default_rng(seed).uniform
    module_v, output_hz = draw(400, 2000), (50.0, 60.0)[seed % 2]
    dc_link_v, index, peak_a = modules * module_v, draw(0.6, 0.95), draw(150, 600)
    capacitance_f = peak_a / (2 * math.pi * output_hz * module_v * draw(0.15, 0.3))
    resonant_h = modules * (3 + 2 * index**2) / (48 * capacitance_f * (math.tau * output_hz) ** 2)
    esr_ohm, load_ohm = draw(1e-3, 4e-3), index * dc_link_v / (2 * peak_a)
    table = {
        "duration_s": duration_s,
        "sample_hz": 10000.0,
        "converter": {
            "modules": modules,
            "dc_link_v": dc_link_v,
            "capacitance_f": capacitance_f,
            "esr_ohm": esr_ohm,
            "switch_resistance_ohm": draw(5e-4, 3e-3),
            "arm_inductance_h": resonant_h * draw(2.5, 5),
            "arm_resistance_ohm": load_ohm * draw(0.005, 0.02),
            "clamp_inductance_h": draw(3e-6, 3e-5),
            "clamp_resistance_ohm": draw(3e-4, 2e-3),
            "clamp_drop_v": draw(0.7, 1.5),
        },
        "modulation": {
            "carrier_hz": carrier_hz,
            "output_hz": output_hz,
            "index": index,
            "level_adjustment": draw(0, 0.04),
        },
        "load": {"resistance_ohm": load_ohm, "inductance_h": load_ohm * draw(1e-5, 1.5e-3)},
        "truth": {
            "capacitance_f": (capacitance_f * draw(0.8, 1.2, modules)).tolist(),
            "esr_ohm": (esr_ohm * draw(0.8, 1.2, modules)).tolist(),
            "leakage_ohm": (10 ** draw(3.3, 5, modules)).tolist(),
        },
    }
    if real:
        table["converter"] |= {"dead_time_s": draw(1e-6, 3e-6), "junction_drop_v": draw(0.8, 1.3)}
        table["sensors"] = {"voltage_noise_v": dc_link_v / 1000, "current_noise_a": peak_a / 1000}
        table["truth"] |= {"current_offset_a": peak_a / 2000, "seed": seed}
    return table
