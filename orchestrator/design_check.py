"""A scenario's design figures, and warnings about those that will spoil a run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from estimator_node.estimators.observability import HIDDEN_BELOW, judge_sampling
from orchestrator.scenario.model import Scenario
from plant_models import design
from plant_models.averaged import SteadyState, steady_state
from plant_models.errors import InputError

RESONANCE_MARGIN = 0.15
"""How near the resonance may come to the output frequency, as a share of that."""
_DIFFERENCE_SHARE = 0.01


@dataclass(frozen=True)
class Figure:
    name: str
    value: str
    warning: str | None = None


def design_warnings(scenario: Scenario) -> list[str]:
    """The warnings of `mmc-hil check`."""
    return [figure.warning for figure in design_figures(scenario) if figure.warning]


def design_figures(
    scenario: Scenario, difference_v: float | None = None, diode_peak_a: float | None = None
) -> list[Figure]:
    """The figures at the scenario's start. Those that need a current are left out without a load.

    The clamp is sized for `difference_v` between neighbours, by default 1 % of rated voltage,
    and for a diode that stands `diode_peak_a`, by default the arm's peak current.
    """
    for name, value in (("difference", difference_v), ("diode's peak current", diode_peak_a)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"the {name} must be a number above 0, not {value:g}")
    converter, load = scenario.converter, scenario.load
    state = steady_state(converter, scenario.modulation, load) if load else None
    difference_v = difference_v or _DIFFERENCE_SHARE * converter.rated_module_v
    return [
        *_clamp(scenario, state, difference_v, diode_peak_a),
        *(_balancing(scenario, state) if state else ()),
        *(_operating_point(scenario, state) if state else ()),
        _resonance(scenario),
        _sampling(scenario),
    ]


def _clamp(
    scenario: Scenario, state: SteadyState | None, difference_v: float, diode_peak_a: float | None
) -> Iterator[Figure]:
    loop = design.ClampLoop.of(scenario.converter)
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


def _balancing(scenario: Scenario, state: SteadyState) -> Iterator[Figure]:
    circuit, modulation = scenario.circuit(), scenario.modulation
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
    needed, warning = f"{least:.3g}" if least <= 1 else "more than 1", None
    if adjustment < least and scenario.balancer is None:
        warning = (
            f"the modules will drift apart: modulation.level_adjustment is {adjustment:g}, "
            f"and their leakage needs {needed} at this load"
        )
    yield Figure("Least level adjustment", f"{needed} (it is {adjustment:g})", warning)


def _operating_point(scenario: Scenario, state: SteadyState) -> Iterator[Figure]:
    ripple_pct = 100 * state.ripple_v / scenario.converter.rated_module_v
    yield Figure("Arm current", f"{abs(state.mean_a):.4g} A mean, {state.peak_a:.4g} A peak")
    yield Figure("Module ripple", f"{state.ripple_v:.4g} V peak to peak, {ripple_pct:.3g} %")
    yield Figure("Circulating current", f"{state.second_harmonic_a:.4g} A peak, second harmonic")


def _resonance(scenario: Scenario) -> Figure:
    resonant_hz = design.resonant_output_hz(scenario.converter, scenario.modulation)
    output_hz, warning = scenario.modulation.output_hz, None
    distance = resonant_hz / output_hz - 1
    where = f"{abs(distance) * 100:.0f} % {'above' if distance > 0 else 'below'} {output_hz:g} Hz"
    if abs(distance) < RESONANCE_MARGIN:
        warning = (
            f"the circulating current has its resonance at an output of {resonant_hz:.3g} Hz, only "
            f"{where}; raise converter.arm_inductance_h or converter.capacitance_f"
        )
    return Figure("Resonance", f"at an output of {resonant_hz:.3g} Hz, {where}", warning)


def _sampling(scenario: Scenario) -> Figure:
    verdict = judge_sampling(scenario.converter, scenario.modulation, scenario.sample_hz)
    seen = f"{verdict.visibility:.2f} at {scenario.sample_hz:.10g} Hz"
    return Figure("Module visibility", f"{seen} (hidden below {HIDDEN_BELOW:g})", verdict.warning)
