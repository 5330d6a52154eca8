"""Warnings about values that are allowed, but look as if they were given in the wrong unit."""

from collections.abc import Iterator

from orchestrator.scenario.model import Scenario

# For each key of [converter]: its unit, and a value that no built converter reaches.
_UNLIKELY_FROM = {
    "capacitance_f": ("F", 0.5),
    "arm_inductance_h": ("H", 1.0),
    "clamp_inductance_h": ("H", 0.01),
    "esr_ohm": ("Ω", 2.0),
    "switch_resistance_ohm": ("Ω", 2.0),
    "dead_time_s": ("s", 1e-4),
    "driver_delay_s": ("s", 1e-3),
}


def unlikely_values(scenario: Scenario) -> Iterator[str]:
    converter, modulation, circuit = (
        scenario.converter,
        scenario.modulation,
        scenario.described_circuit(),
    )
    for key, (unit, limit) in _UNLIKELY_FROM.items():
        place, value = f"converter.{key}", getattr(converter, key) or 0
        if value < limit and key in ("capacitance_f", "esr_ohm"):
            place = f"truth.{key}"
            value = max(max(circuit.module_values(arm, key)) for arm in converter.arms)
        if value >= limit and (converter.clamps or not key.startswith("clamp")):
            no_clamps = "; with no clamps, set converter.clamps = false"
            yield (
                f"{place} is {value:g} {unit}, which is very large. Values are in SI units: "
                f"{value:g} m{unit} is {value * 1e-3:g}, and {value:g} µ{unit} is {value * 1e-6:g}"
                + (no_clamps if key.startswith("clamp") else "")
            )
    carrier_hz = modulation.carrier_hz
    if modulation.has_carriers and carrier_hz and carrier_hz < modulation.output_hz:
        yield (
            f"modulation.carrier_hz is {carrier_hz:g} Hz, below the output's frequency. Values are "
            f"in SI units: {carrier_hz:g} kHz is {carrier_hz * 1e3:g}"
        )
