"""The modulator's state, and the reference that each of its comparators sees.

A comparator is on while this margin is positive. Times τ are shares of the interval.

    margin = polarity·(levels·reference + shift) − rank − carrier(phase + φ)

Under phase-shifted carriers, comparator j is module j's and `levels` is 1. Under level-shifted
ones, comparator ρ is on while more than ρ modules are, `levels` is N and its rank is ρ.
"""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, kernel, record_type

PHASE, RATE, SWING, QUADRATURE, SPIN, LEVEL, LAG, BALANCE = range(8)
"""Turns; turns a sample; ∓(m/2)·sin ωt and its quadrature; the errors of ω·T and of Δ; by how
many samples the comparators see the reference column late; and the gain of a balancer that the
rig has and does not tell of."""
STATES = 8

MODULATOR = record_type(
    "acquired",
    "has_column",  # whether the plant has ever given its reference
    "level_adjustment",
    "level_sign",
    "start",  # the reference at the previous sample
    "end",  # and at this one
    "given",  # the same as `end`, before `LAG`
    "rise",
    "corrected",  # the sum of the gates' corrections to SWING, which apply to latched values too
    "margin_variance",
    "scatter_variance",  # of offsets that the rig adds and does not tell
    "misfit",  # the recent share of gates that the modulator got wrong
    "unlocked_for",
    "stopped",  # every gate is off against the carriers' word, so no pulses come between samples
    "other_peak_lead",  # how many more gates would have fitted a latch at the skipped peaks
    "surprised",
    "shared_duty_variance",
    "guessed",  # whether some edge of this interval came from the model, not from a duty
    "searched",  # samples in the search for a level-shifted carrier's phase
    "along",
    "across",
    "pulse_module",  # under level-shifted carriers, the module that last made the pulse
    "pulse_coulomb",  # the charge of a pulse whose module is not known yet
    "swap_seen",  # whether `since_swap` counts from a sample in which modules swapped places
    "since_swap",
    "sort_period",  # in samples
    "swap_share",  # of the sortings, those that showed
    "gates_seen",
    "wrong_gates",
    y=STATES,
    Y=(STATES, STATES),
    gain=STATES,
)

COMPARATOR = record_type(
    "carrier_shift",  # φ, in turns
    "rank",
    "polarity",
    "level_share",  # δ_j / Δ
    "signed_offset",
    "shortfall",  # −sign(i)·(V_j − mean)/V_rated, which such a balancer multiplies
    "shift",  # the known part of what is added to the reference in this interval
    "jump",  # by how much the margin jumped as the interval began
    "latched",  # less `corrected`
    "formerly_latched",
    "skipped",  # what it would have latched at the last peak that it let pass
    "wanted",  # the state that the sampled gates show, or −1
    "gate",  # the state at the previous sample
    "overdue",  # samples for which it should clearly have been on, since it last was
)


@kernel
def carrier_at(turns: float) -> float:
    return float(1 - abs(2 * (turns - np.floor(turns)) - 1))


@kernel
def take_commands(
    tuning: Record,
    modulator: Record,
    comparators: Records,
    signed_offset: Floats,
    level_adjustment: float,
    measured_a: float,
    x: Floats,
) -> None:
    """What the modulator adds to each reference. A lost command is taken to be unchanged."""
    direction = -1.0 if measured_a < 0 else 1.0
    modulator.level_sign = direction if tuning.level_follows_current else 1.0
    if abs(level_adjustment) <= 1:
        modulator.level_adjustment = level_adjustment
    mean_v, per_unit = 0.0, direction / tuning.rated_v
    for j in range(len(comparators)):
        mean_v += x[j]
    mean_v /= len(comparators)
    for j in range(len(comparators)):
        comparator = comparators[j]
        shortfall = (mean_v - x[j]) * per_unit
        comparator.shortfall = min(max(shortfall, -const.MOST_SHORTFALL), const.MOST_SHORTFALL)
        if len(signed_offset) and abs(signed_offset[j]) <= 1:
            comparator.signed_offset = signed_offset[j]
        level = modulator.level_sign * modulator.level_adjustment * comparator.level_share
        shift = direction * comparator.signed_offset - level
        comparator.jump, comparator.shift = shift - comparator.shift, shift


@kernel
def update_end(tuning: Record, modulator: Record) -> None:
    """The reference at this sample, from the states as they now are."""
    y = modulator.y
    if modulator.has_column:
        modulator.end = modulator.given - y[LAG] * modulator.rise
        return
    modulator.end = tuning.middle + y[SWING]
    if tuning.third_harmonic:  # sin 3α = sin α·(3 − 4·sin²α)
        squared_sine = y[SWING] ** 2 / (y[SWING] ** 2 + y[QUADRATURE] ** 2 + 1e-12)
        modulator.end += y[SWING] * tuning.third_harmonic * (3 - 4 * squared_sine)


@kernel
def take_reference(tuning: Record, modulator: Record, column: float) -> None:
    """Begin an interval. Where the column is lost, the sine that has followed it stands in."""
    y, modulator.start = modulator.y, modulator.end
    if abs(column) < 10:
        if not modulator.has_column:
            modulator.has_column, modulator.acquired = 1, 0
            modulator.given = modulator.start = column
        y[SWING] += 2 * tuning.cycles_per_sample * (column - tuning.middle - y[SWING])
    else:
        column = tuning.middle + y[SWING]
    modulator.rise, modulator.given = column - modulator.given, column
    update_end(tuning, modulator)


@kernel
def reference_at(tuning: Record, modulator: Record, at: float) -> float:
    """Before any latch. A digital reference has its new value from `change_at` on."""
    if tuning.digital:
        return float(modulator.end if at >= tuning.change_at else modulator.start)
    return float(modulator.start + at * (modulator.end - modulator.start))


@kernel
def latched_at(tuning: Record, modulator: Record, at: float) -> float:
    """What a comparator takes if it latches at this instant."""
    return reference_at(tuning, modulator, at + const.LATCH_TIE_SAMPLES * tuning.digital)


@kernel
def latch(tuning: Record, modulator: Record, comparators: Records) -> None:
    """Let each comparator whose carrier has just passed a corner take the reference."""
    y = modulator.y
    for j in range(len(comparators)):
        comparator = comparators[j]
        latches = tuning.latches * (y[PHASE] + comparator.carrier_shift - tuning.latch_turns)
        at = 1 - (latches - np.floor(latches)) / (tuning.latches * y[RATE])
        comparator.formerly_latched = comparator.latched
        if not modulator.acquired:
            comparator.latched = modulator.end - modulator.corrected
        elif at > -const.RELATCH_SAMPLES:
            comparator.latched = latched_at(tuning, modulator, at) - modulator.corrected
        if at <= 0:
            comparator.formerly_latched = comparator.latched
        skipped_at = at + 1 / y[RATE]
        if tuning.latches < 1 and -const.RELATCH_SAMPLES < skipped_at <= 1:
            comparator.skipped = latched_at(tuning, modulator, skipped_at) - modulator.corrected


@kernel
def offset_of(modulator: Record, comparator: Record) -> float:
    """All that is added to the reference: the known shift, and what the gates have shown."""
    level = comparator.level_share * modulator.level_sign * modulator.y[LEVEL]
    return float(comparator.shift - level + comparator.shortfall * modulator.y[BALANCE])


@kernel
def compared(tuning: Record, modulator: Record, comparator: Record) -> float:
    """The reference as this comparator sees it now."""
    seen = comparator.latched + modulator.corrected if tuning.latches else modulator.end
    return float(tuning.levels * seen + offset_of(modulator, comparator))


@kernel
def margin_after(tuning: Record, modulator: Record, comparator: Record, samples: float) -> float:
    """The margin so long after this sample, were the reference to stay as it is."""
    y = modulator.y
    reference = comparator.polarity * compared(tuning, modulator, comparator)
    carrier = carrier_at(y[PHASE] + comparator.carrier_shift + samples * y[RATE])
    return float(reference - comparator.rank - carrier)


def most_edges(turns_per_sample: float) -> int:
    """Of one module in one interval, with room for the tracked rate to be off."""
    return 2 * math.ceil(2.2 * turns_per_sample) + 6
