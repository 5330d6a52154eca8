"""The design figures of the link, a fault on it, and the control that rides through faults."""

import math
from collections.abc import Iterator

from orchestrator.scenario.figure import Figure
from orchestrator.scenario.model import Scenario
from plant_models.averaged import SteadyState
from plant_models.truth import Circuit

_TRIP_MARGIN = 1.1
"""Over the arm's peak current, for switching ripple."""
_MOST_CLEARING_RISE = 0.1
_MOST_PLL_SHARE, _MOST_ENERGY_SHARE = 0.8, 0.3
"""Of the output frequency. A faster loop rings against the filter that takes out its ripple."""


def fault_figures(scenario: Scenario, state: SteadyState | None) -> Iterator[Figure]:
    """Those that this scenario has the parts for. `state` is its steady state, if that is known."""
    circuit = scenario.described_circuit()
    if state and circuit.dc_link.has_impedance:
        link_a = circuit.converter.phases * state.mean_a
        terminals_v = circuit.converter.dc_link_v - circuit.dc_link.resistance_ohm * link_a
        yield Figure("DC link", f"{link_a:.4g} A, with {terminals_v:.5g} V at the converter")
    steps = sorted((e.time_s, e.dc_fault_ohm) for e in scenario.events if e.dc_fault_ohm)
    if faults := [(ohm, time_s) for time_s, ohm in steps if ohm < math.inf]:
        ohm, from_s = min(faults)
        lasts_s = (
            time_s - from_s for time_s, each in steps if each == math.inf and time_s > from_s
        )
        yield from _dc_fault(circuit, ohm, next(lasts_s, None))
    if trip_a := circuit.control.trip_a:
        yield _trip(trip_a, state)
    yield from _slow_loops(circuit)


def _dc_fault(
    circuit: Circuit, fault_ohm: float, cleared_after_s: float | None
) -> Iterator[Figure]:
    converter = circuit.converter
    rise_a_per_ms = converter.dc_link_v / (2 * converter.arm_inductance_h) / 1000
    source_a = converter.dc_link_v / (circuit.dc_link.resistance_ohm + fault_ohm)
    yield Figure(
        "DC fault",
        f"an arm's current rises by up to {rise_a_per_ms:.3g} A/ms, and the source's to "
        f"{source_a / 1000:.3g} kA",
    )
    if cleared_after_s is not None:
        yield _clearing(circuit, fault_ohm, cleared_after_s)
    if circuit.grid is None:
        return
    # The grid drives the fault through two arms of different phases, or through one to its neutral.
    arm_v = converter.modules * converter.rated_module_v
    floats = circuit.load.neutral == "floating"
    grid_v = circuit.grid.peak_v * (math.sqrt(3) / 2 if floats else 1)
    stops = converter.has_full_bridges and arm_v > grid_v
    verdict = (
        "stops the current" if stops else "leaves the grid feeding the fault through the diodes"
    )
    yield Figure("Blocking", verdict)


def _clearing(circuit: Circuit, fault_ohm: float, after_s: float) -> Figure:
    """The link's inductor shares its flux with the legs', whose modules take up the energy."""
    converter, link = circuit.converter, circuit.dc_link
    loop_ohm = link.resistance_ohm + fault_ohm
    risen = -math.expm1(-after_s * loop_ohm / link.inductance_h) if link.inductance_h else 1.0
    flux_wb = link.inductance_h * risen * converter.dc_link_v / loop_ohm
    loop_h = link.inductance_h + 2 * converter.arm_inductance_h / converter.phases
    modules = len(converter.arms) * converter.modules
    stored_j = modules * converter.capacitance_f * converter.rated_module_v**2 / 2
    # Blocked, the legs have twice the source's voltage, so the source adds as much energy again.
    rise = math.sqrt(1 + flux_wb**2 / loop_h / stored_j) - 1
    warning = (
        f"when the DC fault clears, the current in dc_link.inductance_h charges the modules by "
        f"about {100 * rise:.2g} %, since no arrester is simulated; lower it, or clear sooner"
    )
    value = f"the legs take over {flux_wb / loop_h:.3g} A from the link's inductance"
    return Figure("Clearing", value, warning if rise > _MOST_CLEARING_RISE else None)


def _trip(trip_a: float, state: SteadyState | None) -> Figure:
    if state is None or state.peak_a < 1e-6:
        return Figure("Over-current", f"blocks at {trip_a:.4g} A")
    warning = None
    if trip_a < _TRIP_MARGIN * state.peak_a:
        warning = (
            f"control.trip_a is {trip_a:.4g} A, and an arm's usual peak {state.peak_a:.4g} A, so "
            "the converter will block without a fault"
        )
    value = f"blocks at {trip_a:.4g} A, {trip_a / state.peak_a:.2g} times an arm's peak"
    return Figure("Over-current", value, warning)


def _slow_loops(circuit: Circuit) -> Iterator[Figure]:
    loops = (
        ("Phase-locked loop", "grid.pll_hz", circuit.grid and circuit.grid.pll_hz, _MOST_PLL_SHARE),
        ("Energy loop", "control.energy_hz", circuit.control.energy_hz, _MOST_ENERGY_SHARE),
    )
    for name, key, hz, most_share in loops:
        if hz:
            most_hz = most_share * circuit.modulation.output_hz
            warning = (
                f"{key} is {hz:g} Hz, so that loop will ring or be unstable; "
                f"keep it below {most_hz:g} Hz"
            )
            yield Figure(name, f"a bandwidth of {hz:g} Hz", warning if hz > most_hz else None)
