"""A scenario's design figures, and warnings about those that will spoil a run."""

import math
from collections.abc import Iterator

from estimator_node.estimators.expected_error import (
    USUAL_NOISE_SHARE,
    expected_error_pct,
    sensors_needed,
)
from estimator_node.estimators.observability import HIDDEN_BELOW, judge_sampling
from orchestrator.scenario.fault_check import fault_figures
from orchestrator.scenario.figure import Figure
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.sorting_check import sorting_figures
from orchestrator.scenario.unlikely_values import unlikely_values
from plant_models import design
from plant_models.averaged import SteadyState, steady_state
from plant_models.errors import InputError
from plant_models.modulation import peak_of_wave
from plant_models.parameters import Sensors

RESONANCE_MARGIN = 0.15
"""How near the resonance may come to the output frequency, as a share of that."""
_DIFFERENCE_SHARE = 0.01
_CHARGED_AFTER_TIME_CONSTANTS = 3
_LEAST_PHASE_MARGIN_DEG = 30
_UNBALANCED = (
    "with no clamps and no sorting, simulated modules will drift apart; add [balancer] or "
    "control.balancing_gain, or choose a modulation.kind that sorts"
)


def design_warnings(
    scenario: Scenario, figures: list[Figure] | None = None, *, our_plant: bool = True
) -> list[str]:
    """The warnings of `mmc-hil check`, about these `figures` or else the usual ones.

    A rig, a recording or another FMU has a control of its own, which its scenario need not state.
    """
    figures = design_figures(scenario) if figures is None else figures
    figures = [each for each in figures if our_plant or not each.of_our_control]
    return [*unlikely_values(scenario), *(each.warning for each in figures if each.warning)]


def design_figures(
    scenario: Scenario, difference_v: float | None = None, diode_peak_a: float | None = None
) -> list[Figure]:
    """The figures at the scenario's start, for the parts that this converter has.

    Those that need a current are left out without a load, or if coupled FMUs may add to it.
    The clamp is sized for `difference_v` between neighbours, by default 1 % of rated voltage,
    and for a diode that stands `diode_peak_a`, by default the arm's peak current.
    """
    for name, value in (("difference", difference_v), ("diode's peak current", diode_peak_a)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"the {name} must be a number above 0, not {value:g}")
    converter = scenario.converter
    knows_load = scenario.load and not scenario.coupled
    state = steady_state(scenario.described_circuit()) if knows_load else None
    difference_v = difference_v or _DIFFERENCE_SHARE * converter.rated_module_v
    return [
        *(_clamp(scenario, state, difference_v, diode_peak_a) if converter.clamps else ()),
        *_balancing(scenario, state),
        *sorting_figures(scenario),
        *(_operating_point(scenario, state) if state else ()),
        *_current_loops(scenario),
        *fault_figures(scenario, state),
        *_resonance(scenario, state),
        *_start(scenario),
        *_sampling(scenario),
    ]


def accuracy_figures(scenario: Scenario, wanted_pct: float | None) -> Iterator[Figure]:
    """What the voltage sensors allow, and how many an error of `wanted_pct` takes."""
    converter, sensors = scenario.converter, scenario.sensors or Sensors()
    fitted = converter.clamps and scenario.described_circuit().modulation.kind == "phase-shifted"
    if wanted_pct is not None and not 0 < wanted_pct < math.inf:
        raise InputError(f"the accuracy must be a number above 0, not {wanted_pct:g}")
    if wanted_pct is not None and not fitted:
        raise InputError(
            "the accuracy can be predicted only for clamped arms under phase-shifted carriers; "
            "run this scenario with several values of sensors.voltage_groups instead"
        )
    groups = sensors.voltage_groups
    noise_share = sensors.voltage_noise_v * groups / converter.dc_link_v
    if noise_share and fitted:
        error_pct = expected_error_pct(converter.modules, groups, noise_share)
        used = "one voltage sensor" if groups == 1 else f"{groups} voltage sensors"
        yield Figure("Estimator's error", f"roughly {error_pct:.2g} % at most, with {used} an arm")
    if wanted_pct is not None:
        noise_share = noise_share or USUAL_NOISE_SHARE
        needed = sensors_needed(converter.modules, noise_share, wanted_pct)
        count = f"about {needed} an arm" if needed else "more than one for each two modules"
        noise = f"each with a noise of {100 * noise_share:.2g} % of its range"
        yield Figure("Voltage sensors", f"{count} for {wanted_pct:g} %, {noise}")


def _clamp(
    scenario: Scenario, state: SteadyState | None, difference_v: float, diode_peak_a: float | None
) -> Iterator[Figure]:
    loop = design.SeriesLoop.of_clamp(scenario.converter)
    ringing = "none" if loop.ringing_hz is None else f"{loop.ringing_hz:.4g} Hz"
    yield Figure("Clamp ringing", f"{ringing}, damping ratio {loop.damping_ratio:.2g}")
    peak_a, warning = loop.peak_current_a(difference_v), None
    if diode_peak_a and peak_a > diode_peak_a:
        warning = (
            f"a difference of {difference_v:.4g} V drives {peak_a:.4g} A through a clamp, past the "
            f"diode's {diode_peak_a:.4g} A; raise converter.clamp_inductance_h"
        )
    yield Figure("Clamp peak current", f"{peak_a:.4g} A for {difference_v:.4g} V", warning)
    if limit_a := diode_peak_a or (state and round(state.peak_a, 6)):
        least_h = loop.least_inductance_h(difference_v, limit_a)
        yield Figure(
            "Least clamp inductance",
            f"{least_h * 1e6:.4g} µH to hold that to {limit_a:.4g} A "
            f"(it is {loop.inductance_h * 1e6:.4g} µH)",
        )


def _balancing(scenario: Scenario, state: SteadyState | None) -> Iterator[Figure]:
    """What keeps the modules together. Level adjustment needs clamps and phase-shifted carriers."""
    circuit = scenario.described_circuit()
    if scenario.controller and scenario.controller.sets == "gates":
        yield Figure("Balancing", "left to the controller")
    elif circuit.modulation.kind != "phase-shifted":
        source = "the node's estimates" if circuit.external_order else "module sensors"
        yield Figure("Balancing", f"by sorting, from {source}")
    elif scenario.converter.clamps:
        yield from _level_adjustment(scenario, state) if state else ()
        if scenario.controller:
            yield Figure("Balancing", "by level adjustment, and by any offsets of the controller")
    elif scenario.controller:
        yield Figure("Balancing", "left to the controller's offsets")
    elif _has_offsets(scenario):
        yield Figure("Balancing", "by offsets on the modules' references")
    else:
        warning = _UNBALANCED if scenario.load else None
        yield Figure("Balancing", "none is stated", warning, of_our_control=True)


def _has_offsets(scenario: Scenario) -> bool:
    """Whether something may balance the modules through their references, as any controller may."""
    built_in = scenario.control and scenario.control.balancing_gain
    by_events = any(each.offset or each.signed_offset for each in scenario.events)
    by_fmus = any("offset" in key for each in scenario.coupled for key in each.outputs)
    return bool(scenario.balancer or scenario.controller or built_in or by_events or by_fmus)


def _replaces_our_loops(scenario: Scenario) -> bool:
    return scenario.controller is not None and scenario.controller.sets != "offsets"


def _level_adjustment(scenario: Scenario, state: SteadyState) -> Iterator[Figure]:
    circuit, modulation = scenario.described_circuit(), scenario.modulation
    rated_v, adjustment = scenario.converter.rated_module_v, modulation.level_adjustment
    leakages_a = [
        [rated_v / ohm for ohm in circuit.module_values(arm, "leakage_ohm")]
        for arm in scenario.converter.arms
    ]
    clamps_a = [design.mean_clamp_currents_a(modulation, state, each) for each in leakages_a]
    clamp_a = max((each.clip(0) for each in clamps_a), key=sum)
    yield Figure(
        "Mean clamp currents",
        f"at most {clamp_a.max():.3g} A, and {clamp_a.sum():.3g} A summed over an arm",
    )
    least = max(design.least_level_adjustment(modulation, state, each) for each in leakages_a)
    sign = design.level_adjustment_sign(modulation, state)
    needed, warning = f"{sign * least or 0:.3g}" if least <= 1 else "more than 1", None
    later = [each.level_adjustment for each in scenario.events if each.level_adjustment]
    if max(sign * each for each in (adjustment, *later)) < least and not _has_offsets(scenario):
        warning = (
            f"the modules will drift apart: modulation.level_adjustment is {adjustment:g}, "
            f"and their leakage needs {needed} at this load"
        )
        if sign < 0:
            warning += "; modulation.level_follows_current serves both directions of power"
    yield Figure(
        "Least level adjustment", f"{needed} (it is {adjustment:g})", warning, of_our_control=True
    )


def _operating_point(scenario: Scenario, state: SteadyState) -> Iterator[Figure]:
    ripple_pct = 100 * state.ripple_v / scenario.converter.rated_module_v
    if _replaces_our_loops(scenario) and not scenario.grid:
        index = f"an index of {state.index:.3g}"
        yield Figure("Operating point", f"at {index}, which the controller need not keep to")
    yield Figure("Arm current", f"{abs(state.mean_a):.4g} A mean, {state.peak_a:.4g} A peak")
    yield Figure("Module ripple", f"{state.ripple_v:.4g} V peak to peak, {ripple_pct:.3g} %")
    circulating = f"{state.second_harmonic_a:.4g} A peak, second harmonic"
    yield Figure("Circulating current", "suppressed" if _suppresses(scenario) else circulating)
    most, warning = design.greatest_index(scenario.converter), None
    if scenario.grid and scenario.grid.current_control:
        if state.index > most:
            warning = (
                f"the grid and its current need a modulation index of {state.index:.3g}, so the "
                "current will be distorted; raise converter.dc_link_v or lower grid.peak_v"
            )
        yield Figure("Modulation index", f"{state.index:.3g} for the grid's current", warning)
    elif scenario.converter.has_full_bridges or scenario.converter.module_v:
        if state.index * peak_of_wave(scenario.modulation) > most + 1e-9:
            warning = (
                f"modulation.index is {state.index:g}, but the arms reach only {most:.3g}, so the "
                "output will be distorted; lower it, or raise converter.module_v"
            )
        yield Figure("Modulation index", f"{state.index:g}; the arms reach {most:.3g}", warning)


def _current_loops(scenario: Scenario) -> Iterator[Figure]:
    """The built-in ones. A command waits for the latency, and is then held for a sample."""
    if _replaces_our_loops(scenario):
        return
    delay_s = (scenario.modulation.latency_samples + 0.5) / scenario.sample_hz
    circuit = scenario.described_circuit()
    grid_hz = circuit.grid and circuit.grid.current_control and circuit.grid.bandwidth_hz
    loops = (
        ("Grid current loop", "grid.bandwidth_hz", grid_hz),
        ("Suppression loop", "control.circulating_hz", circuit.control.circulating_hz),
    )
    for name, key, bandwidth_hz in loops:
        if not bandwidth_hz:
            continue
        margin_deg, warning = design.phase_margin_deg(bandwidth_hz, delay_s), None
        if margin_deg < _LEAST_PHASE_MARGIN_DEG:
            warning = (
                f"{key} is {bandwidth_hz:g} Hz, which leaves a phase margin of {margin_deg:.0f}°, "
                "so the current will ring or be unstable; lower it, or raise sample_hz"
            )
        yield Figure(name, f"a phase margin of {margin_deg:.0f}°", warning, of_our_control=True)


def _suppresses(scenario: Scenario) -> bool:
    built_in = scenario.control and scenario.control.circulating_hz
    return bool(built_in) and not _replaces_our_loops(scenario)


def _resonance(scenario: Scenario, state: SteadyState | None) -> Iterator[Figure]:
    if _suppresses(scenario):
        return
    modulation = scenario.modulation
    if state:
        modulation = modulation.model_copy(update={"index": state.index})
    resonant_hz = design.resonant_output_hz(scenario.converter, modulation)
    output_hz, warning = scenario.modulation.output_hz, None
    distance = resonant_hz / output_hz - 1
    where = f"{abs(distance) * 100:.0f} % {'above' if distance > 0 else 'below'} {output_hz:g} Hz"
    if abs(distance) < RESONANCE_MARGIN and _replaces_our_loops(scenario):
        where += "; the controller must suppress the circulating current"
    elif abs(distance) < RESONANCE_MARGIN:
        warning = (
            f"the circulating current has its resonance at an output of {resonant_hz:.3g} Hz, only "
            f"{where}; raise converter.arm_inductance_h or converter.capacitance_f"
        )
    yield Figure("Resonance", f"at an output of {resonant_hz:.3g} Hz, {where}", warning)


def _start(scenario: Scenario) -> Iterator[Figure]:
    if scenario.start is None:
        return
    loop = design.SeriesLoop.of_precharge(scenario.converter, scenario.start.resistor_ohm)
    needed_s = _CHARGED_AFTER_TIME_CONSTANTS * loop.resistance_ohm * loop.capacitance_f
    peak_a, warning = loop.peak_current_a(scenario.converter.dc_link_v), None
    if scenario.start.blocked_s < needed_s:
        warning = (
            f"the blocked modules need {needed_s:.3g} s to charge to 95 %; raise start.blocked_s "
            "or lower start.resistor_ohm"
        )
    yield Figure("Inrush current", f"{peak_a:.4g} A peak", warning)


def _sampling(scenario: Scenario) -> Iterator[Figure]:
    modulation = scenario.described_circuit().modulation
    if modulation.kind != "phase-shifted":  # sorted gates follow no plan that could be judged
        return
    verdict = judge_sampling(scenario.converter, modulation, scenario.sample_hz)
    seen = f"{verdict.visibility:.2f} at {scenario.sample_hz:.10g} Hz"
    yield Figure("Module visibility", f"{seen} (hidden below {HIDDEN_BELOW:g})", verdict.warning)
