"""Whether the sampled gate patterns can tell an arm's modules apart. It needs no compiler."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import Floats
from plant_models.modulation import phase_shifted_levels
from plant_models.parameters import Converter, Modulation

HIDDEN_BELOW = 0.05
"""The visibility under which sampling hides the modules."""
_GOOD_FROM = 0.3
_OUTPUT_CYCLES = 10
_MOST_SAMPLES = 8000
_PART_SAMPLES = 500
"""So many at a time, which keeps a node's memory small on a long arm."""
_STEPS_UP = (1, 2, 3, 1.3, 2.7, 1.37, 2.71)
"""Roundest first. The more modules, the more of the carrier's phases the samples must meet."""


@dataclass(frozen=True)
class Sampling:
    """A verdict on a sample rate."""

    visibility: float
    """About 1 if samples fall evenly over the carrier, and 0 if some difference never shows."""
    suggested_hz: float | None
    """A rate that works, if this one does not and a better one was found."""
    warning: str | None
    """`None` if the modules can be seen."""


def judge_sampling(converter: Converter, modulation: Modulation, sample_hz: float) -> Sampling:
    """Judge a rate before any sample is taken."""
    case = (converter, modulation, sample_hz)
    seen = _planned_visibility(*case)
    if not hides_modules(*case):
        return Sampling(seen, None, None)
    return Sampling(seen, suggest_rate(*case), hidden_warning(*case))


def hides_modules(converter: Converter, modulation: Modulation, sample_hz: float) -> bool:
    """The verdict alone, without the search for a better rate."""
    return _planned_visibility(converter, modulation, sample_hz) < HIDDEN_BELOW


def visibility(coincidence: Floats) -> float:
    """From the mean of S·Sᵀ over the samples, where S is the column of gates.

    Its least eigenvalue is what one sample tells of the least visible mix of module voltages.
    With even sampling that mix alternates in sign along the arm, and the value is about 1/(2·N).
    """
    return max(0.0, 2 * len(coincidence) * float(np.linalg.eigvalsh(coincidence)[0]))


@functools.lru_cache
def suggest_rate(converter: Converter, modulation: Modulation, sample_hz: float) -> float | None:
    """A round rate, a little above both this one and twice the carrier's, that shows them all."""
    least_hz = max(sample_hz, 2 * (modulation.carrier_hz or 0))
    step_hz = 10.0 ** math.floor(math.log10(least_hz / 20))
    rates = (round(step_hz * (least_hz // step_hz + steps), 6) for steps in _STEPS_UP)
    good = (hz for hz in rates if _planned_visibility(converter, modulation, hz) >= _GOOD_FROM)
    return next(good, None)


def hidden_warning(converter: Converter, modulation: Modulation, sample_hz: float) -> str:
    """The one wording, before a run and after it."""
    if modulation.kind != "phase-shifted":
        return (
            "some modules are only ever inserted together, or never, which hides the differences "
            "between modules, so their estimates are uncertain"
        )
    suggested_hz = suggest_rate(converter, modulation, sample_hz)
    advice = (
        f"sample_hz = {suggested_hz:.10g} would show them"
        if suggested_hz
        else f"no nearby rate shows them at a modulation index of {modulation.index:g}"
    )
    return (
        f"sampling at {sample_hz:.10g} Hz with a {modulation.carrier_hz:.10g} Hz carrier hides the "
        f"differences between modules, so their estimates are uncertain, and one that strays "
        f"from the others may raise no alarm; {advice}"
    )


@functools.lru_cache
def _planned_visibility(converter: Converter, modulation: Modulation, sample_hz: float) -> float:
    """With a sample on a carrier's corner, where modules switch in pairs: the worst alignment."""
    if modulation.kind != "phase-shifted":  # sorted gates follow no plan, and pass
        return 1.0
    count = max(_OUTPUT_CYCLES * sample_hz / modulation.output_hz, 20 * converter.modules)
    numbers = np.arange(math.ceil(min(count, _MOST_SAMPLES)))
    if count > _MOST_SAMPLES:  # a golden-ratio stride cannot fall in step with the carrier
        numbers = np.floor(numbers * (math.sqrt(5) - 1) / 2 % 1 * count)
    total = np.zeros((converter.modules, converter.modules))
    for part in np.array_split(numbers, math.ceil(len(numbers) / _PART_SAMPLES)):
        levels = phase_shifted_levels(converter, modulation, part / sample_hz)
        total += levels.T @ levels
    return visibility(total / len(numbers))
