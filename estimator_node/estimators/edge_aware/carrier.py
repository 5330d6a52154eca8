"""Follow the modulator from the sampled gates.

Each gate gives the sign of a margin that is nearly linear in six states, y with covariance Y:

    margin_j = 1/2 + swing + shift_j − level·δ_j/Δ − carrier(phase + φ_j)

Only a gate near its edge says anything new. It cuts the Gaussian, whose moments are then matched.
"""

import math

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.compiling import subkernel
from estimator_node.estimators.records import Record, Records

PHASE, RATE, SWING, QUADRATURE, SPIN, LEVEL = range(6)
"""Turns, turns a sample, ∓(m/2)·sin ωt and its quadrature, and the errors of ω·T and of Δ."""
STATES = 6
JITTER = 5e-4
"""The margin's noise: a ten-thousandth of a carrier period or two."""
UNLOCKED_MISFIT = 0.04
"""Past this share of wrong gates, the middle of an interval is the better guess for an edge."""
_CERTAIN = 3.0
_NOVELTY = 0.3
"""How far the reference typically moves, per radian of the output."""
_MOST_WIDENING = 4.0


@subkernel
def carrier_at(turns: float) -> float:
    return float(1 - abs(2 * (turns - np.floor(turns)) - 1))


@subkernel
def advance(tuning: Record, arm: Record, y: Floats, Y: Floats) -> None:
    """Move the carrier and the reference on by one sample."""
    arm.start_reference = 0.5 + y[SWING]
    spin = y[SPIN]
    cos = tuning.step_cos * (1 - spin * spin / 2) - tuning.step_sin * spin
    sin = tuning.step_sin * (1 - spin * spin / 2) + tuning.step_cos * spin
    swing, quadrature = cos * y[SWING] + sin * y[QUADRATURE], cos * y[QUADRATURE] - sin * y[SWING]
    y[SWING], y[QUADRATURE] = swing, quadrature
    y[PHASE] += y[RATE]
    y[PHASE] -= np.floor(y[PHASE])
    for _ in range(2):  # F·Y·Fᵀ = (F·(F·Y)ᵀ)ᵀ
        for c in range(STATES):
            a, b = Y[SWING, c], Y[QUADRATURE, c]
            Y[PHASE, c] += Y[RATE, c]
            Y[SWING, c] = cos * a + sin * b + quadrature * Y[SPIN, c]
            Y[QUADRATURE, c] = cos * b - sin * a - swing * Y[SPIN, c]
        for r in range(STATES):
            for c in range(r):
                Y[r, c], Y[c, r] = Y[c, r], Y[r, c]
    Y[RATE, RATE] += tuning.rate_wander
    Y[SPIN, SPIN] += tuning.spin_wander
    Y[SWING, SWING] += tuning.swing_wander
    Y[QUADRATURE, QUADRATURE] += tuning.swing_wander
    Y[LEVEL, LEVEL] += tuning.swing_wander
    arm.margin_variance = 4 * Y[PHASE, PHASE] + Y[SWING, SWING] + Y[LEVEL, LEVEL] / 12
    if not Y[PHASE, PHASE] < 0.05:  # after a long gap the carrier could be anywhere
        arm.acquired = 0


@subkernel
def _acquire(
    tuning: Record, arm: Record, modules: Records, y: Floats, Y: Floats, gates: NDArray[np.int8]
) -> None:
    """The inserted modules are those whose carriers are lowest, so one sample places the phase."""
    count, inserted, along, across = len(modules), 0, 0.0, 0.0
    for j in range(count):
        inserted += gates[j]
        along += gates[j] * math.cos(2 * math.pi * modules[j].carrier_shift)
        across += gates[j] * math.sin(2 * math.pi * modules[j].carrier_shift)
    for r in range(STATES):
        y[r] = 0
        for c in range(STATES):
            Y[r, c] = 0
    y[RATE] = tuning.turns_per_sample
    if inserted == 0 or inserted == count:
        return
    y[PHASE], y[SWING] = -math.atan2(across, along) / (2 * math.pi), inserted / count - 0.5
    Y[PHASE, PHASE] = (0.3 / count + 0.01) ** 2
    Y[RATE, RATE] = tuning.rate_variance
    Y[SWING, SWING] = (1 / count + 0.02) ** 2
    Y[QUADRATURE, QUADRATURE] = 0.4**2
    Y[SPIN, SPIN] = tuning.spin_variance
    Y[LEVEL, LEVEL] = tuning.level_variance
    arm.acquired, arm.unlocked_for = 1, 0
    arm.start_reference = 0.5 + y[SWING]


@subkernel
def _widen(tuning: Record, Y: Floats, variance: float) -> None:
    """A gate has contradicted the model: some setting has changed, and it could be any."""
    Y[PHASE, PHASE] += variance / 16
    Y[SWING, SWING] += variance
    Y[QUADRATURE, QUADRATURE] += variance
    Y[LEVEL, LEVEL] += 4 * variance
    cycles = tuning.cycles_per_sample
    Y[RATE, RATE] += variance * (cycles / 8) ** 2
    Y[SPIN, SPIN] += variance * cycles**2


@subkernel
def observe(
    tuning: Record,
    arm: Record,
    modules: Records,
    y: Floats,
    Y: Floats,
    gain: Floats,
    gates: NDArray[np.int8],
) -> None:
    """Learn from one sample's gates, and keep count of those that did not fit."""
    arm.unlocked_for = arm.unlocked_for + 1 if arm.misfit > UNLOCKED_MISFIT else 0
    if not arm.acquired or arm.unlocked_for * tuning.cycles_per_sample > 3:
        _acquire(tuning, arm, modules, y, Y, gates)
        return
    wrong = 0
    sure_margin = _CERTAIN * math.sqrt(3 * (arm.margin_variance + Y[LEVEL, LEVEL]) + JITTER**2)
    for j in range(len(modules)):
        module, sign = modules[j], 2.0 * gates[j] - 1
        turns, per_level = y[PHASE] + module.carrier_shift, -module.level_share * arm.level_sign
        carrier = carrier_at(turns)
        margin = sign * (0.5 + y[SWING] + module.shift + per_level * y[LEVEL] - carrier)
        if margin > sure_margin:
            continue
        wrong += margin < -_CERTAIN * JITTER
        # Near a corner of the carrier, its slope could have either sign.
        straight = min(1.0, min(carrier, 1 - carrier) / (2.5 * math.sqrt(Y[PHASE, PHASE])))
        per_phase = straight * (-2.0 if turns - np.floor(turns) < 0.5 else 2.0)
        noise = JITTER**2 + 2 * (1 - straight**2) * Y[PHASE, PHASE]
        for attempt in range(2):
            for c in range(STATES):
                gain[c] = per_phase * Y[PHASE, c] + Y[SWING, c] + per_level * Y[LEVEL, c]
            spread = math.sqrt(
                noise + per_phase * gain[PHASE] + gain[SWING] + per_level * gain[LEVEL]
            )
            z = margin / spread
            if z > -_CERTAIN or attempt:
                break
            # By steps, so that one corrupt gate does little harm and a real change soon gets in.
            arm.surprised = 1
            _widen(tuning, Y, min(-margin, _MOST_WIDENING * spread) ** 2 / 2)
        if abs(z) < _CERTAIN:
            pull = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
            shrink = pull * (pull + z) / spread**2
            # Until the reference has moved by its own uncertainty, gates only repeat themselves.
            novelty = min(1.0, _NOVELTY * tuning.step_rad / spread) if z > 0 else 1.0
            pull, shrink = novelty * pull, novelty * shrink
            for r in range(STATES):
                y[r] += sign * pull / spread * gain[r]
                for c in range(STATES):
                    Y[r, c] -= gain[r] * gain[c] * shrink
    for r in range(STATES):
        for c in range(r):
            Y[r, c] = Y[c, r]
    # Gates of another kind of modulator must not drag the rates away without bound.
    y[RATE] = min(max(y[RATE], 0.9 * tuning.turns_per_sample), 1.1 * tuning.turns_per_sample)
    y[SPIN] = min(max(y[SPIN], -0.25 * tuning.step_rad), 0.25 * tuning.step_rad)
    arm.misfit += tuning.cycles_per_sample * (wrong / len(modules) - arm.misfit)
    arm.gates_seen += len(modules)
    arm.wrong_gates += wrong
