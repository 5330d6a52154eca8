"""Follow the carriers, and the reference too if the plant does not give it, from the gates.

Each gate gives the sign of a margin that is nearly linear in a few states, y with covariance Y.
Only a gate near its edge says anything new. It cuts the Gaussian, whose moments are then matched.
"""

import math

import numpy as np

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.modulator.reference import (
    BALANCE,
    LAG,
    LEVEL,
    PHASE,
    QUADRATURE,
    RATE,
    SPIN,
    STATES,
    SWING,
    carrier_at,
    margin_after,
    update_end,
)
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Record, Records, Unshared, kernel


@kernel
def is_locked(modulator: Record) -> bool:
    return bool(modulator.acquired and modulator.misfit < const.UNLOCKED_MISFIT)


@kernel
def is_bypassed(comparator: Record) -> bool:
    """Whether the controller has taken the module out, so that its gate follows no carrier."""
    return bool(comparator.overdue >= const.BYPASSED_AFTER_SAMPLES)


@kernel
def advance(tuning: Record, modulator: Record) -> None:
    """Move the carrier and the sine on by one sample."""
    y, Y = modulator.y, modulator.Y
    spin = y[SPIN]
    cos = tuning.step_cos * (1 - spin * spin / 2) - tuning.step_sin * spin
    sin = tuning.step_sin * (1 - spin * spin / 2) + tuning.step_cos * spin
    swing, quadrature = cos * y[SWING] + sin * y[QUADRATURE], cos * y[QUADRATURE] - sin * y[SWING]
    y[SWING], y[QUADRATURE] = swing, quadrature
    y[PHASE] += y[RATE]
    y[PHASE] -= tuning.folds * np.floor(y[PHASE] / tuning.folds)
    for c in range(STATES):  # F·Y
        a, b = Y[SWING, c], Y[QUADRATURE, c]
        Y[PHASE, c] += Y[RATE, c]
        Y[SWING, c] = cos * a + sin * b + quadrature * Y[SPIN, c]
        Y[QUADRATURE, c] = cos * b - sin * a - swing * Y[SPIN, c]
    for r in range(STATES):  # ·Fᵀ
        a, b = Y[r, SWING], Y[r, QUADRATURE]
        Y[r, PHASE] += Y[r, RATE]
        Y[r, SWING] = cos * a + sin * b + quadrature * Y[r, SPIN]
        Y[r, QUADRATURE] = cos * b - sin * a - swing * Y[r, SPIN]
    Y[RATE, RATE] += tuning.rate_walk
    if not modulator.has_column:
        Y[SPIN, SPIN] += tuning.spin_walk
        Y[SWING, SWING] += tuning.swing_walk
        Y[QUADRATURE, QUADRATURE] += tuning.swing_walk
    reference_variance = Y[SWING, SWING] + Y[LAG, LAG] * modulator.rise**2
    modulator.margin_variance = (
        4 * Y[PHASE, PHASE] + tuning.levels**2 * reference_variance + Y[LEVEL, LEVEL] / 12
    )
    modulator.margin_variance += Y[BALANCE, BALANCE] * const.USUAL_SHORTFALL**2
    if not Y[PHASE, PHASE] < const.LOST_PHASE_VARIANCE:  # after a long gap it could be anywhere
        modulator.acquired = 0


@kernel
def _begin(tuning: Record, modulator: Record, phase: float, phase_std: float, std: float) -> None:
    """Start to track. `std` is that of the sine's present value."""
    y, Y = modulator.y, modulator.Y
    for r in range(STATES):
        for c in range(STATES):
            Y[r, c] = 0
    y[PHASE], y[RATE], y[SPIN], y[LEVEL] = phase, tuning.turns_per_sample, 0, 0
    y[LAG] = y[BALANCE] = 0.0
    Y[PHASE, PHASE], Y[RATE, RATE] = phase_std**2, tuning.rate_variance
    if modulator.has_column:
        Y[LEVEL, LEVEL], Y[LAG, LAG] = tuning.given_level_variance, tuning.lag_variance
    else:
        Y[LEVEL, LEVEL] = tuning.level_variance
        Y[SWING, SWING], Y[SPIN, SPIN] = std**2, tuning.spin_variance
        Y[QUADRATURE, QUADRATURE] = (0.4 if tuning.levels == 1 else std) ** 2
    modulator.acquired, modulator.unlocked_for, modulator.searched = 1, 0, 0
    modulator.along = modulator.across = 0.0
    update_end(tuning, modulator)
    modulator.start = modulator.end


@kernel
def _acquire_phase_shifted(tuning: Record, modulator: Record, comparators: Records) -> None:
    """The inserted modules are those whose carriers are lowest, so one sample places the phase."""
    count, inserted, net, along, across = len(comparators), 0.0, 0.0, 0.0, 0.0
    for j in range(count):
        comparator = comparators[j]
        inserted, net = inserted + comparator.wanted, net + comparator.wanted * comparator.polarity
        along += comparator.wanted * math.cos(2 * math.pi * comparator.carrier_shift)
        across += comparator.wanted * math.sin(2 * math.pi * comparator.carrier_shift)
    if 0 < inserted < count:
        if not modulator.has_column:
            modulator.y[SWING], modulator.y[QUADRATURE] = net / count - tuning.middle, 0.0
        phase = -math.atan2(across, along) / (2 * math.pi)
        _begin(tuning, modulator, phase, 0.3 / count + 0.01, 1 / count + 0.02)


@kernel
def _acquire_level_shifted(tuning: Record, modulator: Record, comparators: Records) -> None:
    """More modules are inserted while the carrier is low, so the surplus shows its phase."""
    y, count, inserted = modulator.y, len(comparators), 0.0
    for j in range(count):
        inserted += comparators[j].wanted
    polarity, cycles = comparators[0].polarity, modulator.searched * tuning.cycles_per_sample
    surplus = inserted - polarity * count * modulator.end
    modulator.searched += 1
    needed = max(const.LEAST_SEARCH_SAMPLES, 4 / tuning.turns_per_sample)
    if not modulator.has_column:  # the sine needs two cycles to follow the count first
        y[SWING] += 6 * tuning.cycles_per_sample * polarity * surplus / count
        needed += 2 / tuning.cycles_per_sample
        surplus *= cycles > 2
    angle = 2 * math.pi * y[PHASE]
    modulator.along += surplus * math.cos(angle)
    modulator.across += surplus * math.sin(angle)
    if modulator.searched >= needed:
        phase = y[PHASE] - math.atan2(modulator.across, modulator.along) / (2 * math.pi)
        _begin(tuning, modulator, phase, 0.05, 0.1 / count)


@kernel
def _widen(tuning: Record, modulator: Record, variance: float) -> None:
    """A gate has contradicted the model: some setting has changed, and it could be any."""
    Y, cycles = modulator.Y, tuning.cycles_per_sample
    modulator.surprised = 1
    Y[PHASE, PHASE] += variance / 16
    Y[RATE, RATE] += variance * (cycles / 8) ** 2
    Y[LEVEL, LEVEL] += 4 * variance * (tuning.levels == 1)
    variance /= tuning.levels**2
    if modulator.has_column:
        Y[LAG, LAG] += variance / tuning.step_rad**2
        Y[BALANCE, BALANCE] += variance / const.USUAL_SHORTFALL**2 * (tuning.levels == 1)
    else:
        Y[SWING, SWING] += variance
        Y[QUADRATURE, QUADRATURE] += variance
        Y[SPIN, SPIN] += variance * cycles**2


@kernel
def _cut(tuning: Record, modulator: Record, comparator: Record, sign: float, margin: float) -> None:
    """Learn that sign·margin is positive. `margin` already holds the sign."""
    y, Y, gain = modulator.y, modulator.Y, modulator.gain
    turns = y[PHASE] + comparator.carrier_shift
    carrier = carrier_at(turns)
    # Near a corner of the carrier, its slope could have either sign.
    straight = min(1.0, min(carrier, 1 - carrier) / (2.5 * math.sqrt(Y[PHASE, PHASE])))
    per_phase = straight * (-2.0 if turns - np.floor(turns) < 0.5 else 2.0)
    per_level = -comparator.polarity * comparator.level_share * modulator.level_sign
    per_balance = comparator.polarity * comparator.shortfall
    tracked = LAG if modulator.has_column else SWING
    per_tracked = tuning.levels * (-modulator.rise if modulator.has_column else 1.0)
    per_tracked *= comparator.polarity
    noise = (
        const.MARGIN_JITTER**2
        + modulator.scatter_variance
        + 2 * (1 - straight**2) * Y[PHASE, PHASE]
    )
    for attempt in range(2):
        for c in range(STATES):
            gain[c] = per_phase * Y[PHASE, c] + per_tracked * Y[tracked, c]
            gain[c] += per_level * Y[LEVEL, c] + per_balance * Y[BALANCE, c]
        known = per_phase * gain[PHASE] + per_tracked * gain[tracked] + per_level * gain[LEVEL]
        spread = math.sqrt(noise + known + per_balance * gain[BALANCE])
        z = margin / spread
        if z > -const.TELLING_DEVIATIONS or attempt:
            break
        # By steps, so that one corrupt gate does little harm and a real change soon gets in.
        _widen(tuning, modulator, min(-margin, const.MOST_SURPRISE_DEVIATIONS * spread) ** 2 / 2)
    if abs(z) >= const.TELLING_DEVIATIONS:
        return
    pull = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
    shrink = pull * (pull + z) / spread**2
    # Until the reference has moved by its own uncertainty, gates only repeat themselves.
    novelty = (
        min(1.0, const.REFERENCE_PER_RAD * tuning.levels * tuning.step_rad / spread)
        if z > 0
        else 1.0
    )
    pull, shrink = sign * novelty * pull / spread, novelty * shrink
    for r in range(STATES):
        y[r] += pull * gain[r]
    _subtract_outer(Y, gain, shrink)
    former = modulator.end
    update_end(tuning, modulator)
    modulator.corrected += modulator.end - former


@kernel
def _subtract_outer(Y: Unshared, gain: Floats, scale: float) -> None:
    for r in range(STATES):
        for c in range(STATES):
            Y[r, c] -= gain[r] * gain[c] * scale


@kernel
def _sure_margin(modulator: Record) -> float:
    """Past it, the carriers leave no doubt about a gate."""
    variance = 3 * (modulator.margin_variance + modulator.Y[LEVEL, LEVEL])
    variance += const.MARGIN_JITTER**2 + modulator.scatter_variance
    return float(const.TELLING_DEVIATIONS * math.sqrt(variance))


@kernel
def wants_a_module(tuning: Record, modulator: Record, comparators: Records) -> bool:
    """Whether the carriers clearly have some gate on."""
    wants, sure_margin = False, _sure_margin(modulator)
    for j in range(len(comparators) if is_locked(modulator) else 0):
        margin = margin_after(tuning, modulator, comparators[j], 0.0)
        wants |= margin > sure_margin and not is_bypassed(comparators[j])
    return wants


@kernel
def _choose_latching_peaks(tuning: Record, modulator: Record, comparators: Records) -> None:
    """A folded carrier's peaks look alike, though a latch once a period takes every other one."""
    for j in range(len(comparators)):
        comparator = comparators[j]
        margin = margin_after(tuning, modulator, comparator, 0.0)
        other = margin + comparator.polarity * (comparator.skipped - comparator.latched)
        lead = int((other > 0) == (comparator.wanted > 0)) - int(
            (margin > 0) == (comparator.wanted > 0)
        )
        modulator.other_peak_lead = max(modulator.other_peak_lead + lead, 0.0)
    if modulator.other_peak_lead >= const.OTHER_PEAK_GATES:
        modulator.y[PHASE] += 1
        modulator.other_peak_lead = 0
        for j in range(len(comparators)):
            comparator = comparators[j]
            comparator.latched, comparator.skipped = comparator.skipped, comparator.latched
            comparator.formerly_latched = comparator.latched


@kernel
def observe(tuning: Record, modulator: Record, comparators: Records) -> None:
    """Learn from one sample's gates, and keep count of those that did not fit."""
    y, Y, count = modulator.y, modulator.Y, len(comparators)
    modulator.unlocked_for = (modulator.unlocked_for + 1) * (
        modulator.misfit > const.UNLOCKED_MISFIT
    )
    if modulator.unlocked_for * tuning.cycles_per_sample > const.CYCLES_TO_REACQUIRE:
        modulator.acquired = 0
    if not modulator.acquired:
        if tuning.levels == 1:
            _acquire_phase_shifted(tuning, modulator, comparators)
        else:
            _acquire_level_shifted(tuning, modulator, comparators)
        return
    if 0 < tuning.latches < 1:
        _choose_latching_peaks(tuning, modulator, comparators)
    wrong, sure_margin = 0, _sure_margin(modulator)
    for j in range(count):
        comparator = comparators[j]
        sign = 2.0 * comparator.wanted - 1
        margin = sign * margin_after(tuning, modulator, comparator, 0.0)
        if comparator.wanted:
            comparator.overdue = 0
        elif margin < -const.CLEARLY_ON_MARGIN - sure_margin and tuning.levels == 1:
            comparator.overdue += 1
        if margin < sure_margin and not is_bypassed(comparator):
            wrong += margin < -const.TELLING_DEVIATIONS * const.MARGIN_JITTER
            _cut(tuning, modulator, comparator, sign, margin)
    for r in range(STATES):
        for c in range(r):
            Y[r, c] = Y[c, r]
    # Gates of another kind of modulator must not drag the states away without bound.
    y[RATE] = min(max(y[RATE], 0.9 * tuning.turns_per_sample), 1.1 * tuning.turns_per_sample)
    y[SPIN] = min(max(y[SPIN], -0.25 * tuning.step_rad), 0.25 * tuning.step_rad)
    y[LAG] = min(max(y[LAG], -0.5 / tuning.step_rad), 0.5 / tuning.step_rad)
    y[BALANCE] = min(max(y[BALANCE], 0.0), const.MOST_BALANCING_GAIN)
    modulating = count / tuning.levels
    modulator.misfit += tuning.cycles_per_sample * (wrong / modulating - modulator.misfit)
    if modulator.has_column:  # the share of wrong gates is about the mean error of a margin
        modulator.scatter_variance = min(modulator.misfit, const.UNLOCKED_MISFIT) ** 2
    modulator.gates_seen += modulating
    modulator.wrong_gates += wrong
