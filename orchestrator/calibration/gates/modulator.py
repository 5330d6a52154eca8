"""Find the modulator's settings from the gates.

The filter follows the carriers with a model of the modulator. The right settings are those under
which it predicts the fewest gates wrongly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.data.smoothing import bridged
from orchestrator.calibration.filter_probe import UNFIT_MISFIT, Tracking, track_gates
from orchestrator.calibration.gates.spectra import phasors, strongest_line
from orchestrator.calibration.working_model import Guess
from orchestrator.signals import as_floats
from plant_models.modulation import carrier_shifts
from plant_models.parameters import CarrierOrder, Latch

_SAME_SHARE = 0.03
_CLEAN_MISFIT = 0.006
_TIE_FACTOR, _TIE_MISFIT = 1.15, 1e-4
_JUDGED_CYCLES, _LEAST_JUDGED = 15, 1500
_JUDGED_GATES = 60_000
_OTHER_OUTPUT_SHARE = 0.005
_OTHER_CARRIER_SHARE = 3e-4
_LEAST_SWING = 0.02
"""Of the arm. Below it, the output's frequency is not judged."""
_OTHER_LEVEL_ADJUSTMENT = 0.008
_OTHER_THIRD_HARMONIC = 0.02
_USUAL_THIRD_HARMONICS = (0.0, 1 / 6, 0.25)
_STAIRCASE_REVERSALS = 0.35
"""Of the changes in an arm's count, how many may undo the last one. Under carriers, most do."""

Settings = dict[str, Any]


def gates_of(recording: Recording, arm: int) -> Floats:
    """By [sample, module]. A lost gate is NaN."""
    return as_floats(recording.block.gates[:, arm])


def misfit(guess: Guess, recording: Recording, settings: Settings | None = None) -> float:
    """The share of wrong gates, perhaps under other settings."""
    trackings = _track(guess.changed(modulation=settings or {}), recording)
    return float(np.mean([each.misfit for each in trackings]))


def _track(guess: Guess, recording: Recording) -> list[Tracking]:
    """Those of the first two arms."""
    samples = min(_JUDGED_CYCLES * guess.cycle, _JUDGED_GATES / guess.converter.modules)
    block, arms = recording.last(max(samples, _LEAST_JUDGED, 6 * guess.cycle)).block, recording.arms
    return [track_gates(guess, block, arms, arm) for arm in range(min(len(arms), 2))]


def _ties(misfit: float, least: float) -> bool:
    return misfit <= _TIE_FACTOR * least + _TIE_MISFIT


def _swing(guess: Guess, recording: Recording) -> tuple[float, float] | None:
    """The output's turns in a sample and its third harmonic, if it is a steady wave."""
    reference = recording.block.reference
    share = (
        recording.inserted(0) / guess.converter.modules if reference is None else reference[:, 0]
    )
    share = share[:, None]
    turns = strongest_line(share, 2 / len(share), min(4 / guess.cycle, 0.1))
    (first,), (third,) = phasors(share, turns), phasors(share, 3 * turns)
    # A line that holds little of the swing belongs to a frequency that is changing.
    if abs(first) < max(_LEAST_SWING, np.nanstd(share)):
        return None
    # sin α + h·sin 3α is cos β − h·cos 3β, with β = α − 90°.
    return turns, float(-(third * (abs(first) / first) ** 3).real / abs(first))


def find_output_hz(guess: Guess, recording: Recording) -> Guess:
    swing = _swing(guess, recording)
    if swing is None or abs(swing[0] * guess.cycle - 1) < _OTHER_OUTPUT_SHARE:
        return guess
    return guess.changed(modulation={"output_hz": float(f"{swing[0] * guess.sample_hz:.4g}")})


def _third_harmonics(guess: Guess, recording: Recording) -> list[float]:
    """The likeliest first. The gates' own count shows it only roughly."""
    stated, swing = guess.modulation.third_harmonic, _swing(guess, recording)
    if swing is None or abs(swing[1] - stated) < _OTHER_THIRD_HARMONIC:
        return [stated]
    seen = round(swing[1], 3) if abs(swing[1]) > _OTHER_THIRD_HARMONIC else 0.0
    if recording.block.reference is not None:
        return [seen]
    usual = [each for each in _USUAL_THIRD_HARMONICS if abs(each - seen) < 0.07]
    return list(dict.fromkeys([stated, *usual, seen]))


def level_direction(guess: Guess, recording: Recording) -> int:
    """1 if the gates have the guess's level adjustment, −1 if its opposite, and else 0."""
    level = guess.modulation.level_adjustment
    if guess.modulation.kind != "phase-shifted" or abs(level) < _OTHER_LEVEL_ADJUSTMENT:
        return 0
    share = _seen_level(guess, recording) / level
    return round(share) if abs(share) < 1.5 else 0


def find_level_adjustment(guess: Guess, recording: Recording) -> Guess:
    if guess.modulation.kind != "phase-shifted":
        return guess
    seen = round(float(np.clip(_seen_level(guess, recording), -1, 1)), 3) + 0.0
    if abs(seen - guess.modulation.level_adjustment) < _OTHER_LEVEL_ADJUSTMENT:
        return guess
    return guess.changed(modulation={"level_adjustment": seen})


def _seen_level(guess: Guess, recording: Recording) -> float:
    """Offsets that the rig adds and does not tell can look like one, so then the guess's stands."""
    trackings = _track(guess, recording)
    levels = [each.level_adjustment for each in trackings]
    is_clean = max(each.misfit for each in trackings) < _CLEAN_MISFIT
    if is_clean and np.ptp(levels) < _OTHER_LEVEL_ADJUSTMENT:
        return float(np.mean(levels))
    return guess.modulation.level_adjustment


def step_in_duty(recording: Recording) -> float | None:
    """`latency_samples`, if by `duty` all gates change at one share of the interval."""
    assert recording.block.duty is not None
    gates, duty = recording.block.gates, recording.block.duty[1:]
    unchanged_for = np.where(gates[:-1] > 0, duty, 1 - duty)
    known = np.isfinite(duty) & (gates[:-1] >= 0) & (gates[1:] >= 0)
    shares = unchanged_for[known & ((gates[:-1] != gates[1:]) | (unchanged_for < 1 - _SAME_SHARE))]
    if not len(shares) or np.mean(np.abs(shares - np.median(shares)) < _SAME_SHARE) < 0.9:
        return None
    return min(round(float(np.median(shares)), 3), 0.997) or 1.0


def is_staircase(recording: Recording) -> bool:
    """Whether the count of inserted modules only climbs and falls, with no pulses."""
    changes = np.diff(bridged(recording.inserted(0)))
    signs = np.sign(changes[changes != 0])
    return bool(len(signs) > 1 and np.mean(signs[1:] != signs[:-1]) < _STAIRCASE_REVERSALS)


def find_carriers(guess: Guess, recording: Recording) -> Guess:
    """The modulator's kind, its carriers' frequency and order, and any third harmonic."""
    if not guess.modulation.has_carriers:
        return guess
    tried: list[tuple[float, Settings]] = []
    harmonics = _third_harmonics(guess, recording)
    for carriers in _carrier_candidates(guess, recording):
        for settings in (carriers | {"third_harmonic": each} for each in harmonics):
            tried.append((misfit(guess, recording, settings), settings))
        if min(share for share, _ in tried) < UNFIT_MISFIT:
            break
    least = min(share for share, _ in tried)
    best = next(settings for share, settings in tried if _ties(share, least))
    if least > UNFIT_MISFIT and is_staircase(recording):
        best = {"kind": "nearest-level"}
    return guess.changed(modulation=best)


def _carrier_candidates(guess: Guess, recording: Recording) -> Iterator[Settings]:
    """The likeliest first."""
    stated = guess.modulation
    for kind in sorted(("phase-shifted", "level-shifted"), key=lambda kind: kind != stated.kind):
        for hz in _carrier_frequencies(guess, recording, kind):
            settings: Settings = {"kind": kind, "carrier_hz": hz}
            if kind == "phase-shifted":
                settings["carrier_order"] = _order(guess.changed(modulation=settings), recording)
            yield settings


def _carrier_frequencies(guess: Guess, recording: Recording, kind: str) -> list[float]:
    """The stated one, and that of the gates' strongest line if it is another."""
    stated_hz, sample_hz = guess.modulation.carrier_hz, guess.sample_hz
    assert stated_hz is not None
    signals = gates_of(recording, 0)[:, :8] if kind == "phase-shifted" else None
    signals = recording.inserted(0)[:, None] if signals is None else signals
    turns = strongest_line(signals, min(3.5 / guess.cycle, 0.4), 0.5)
    # Sampling folds the line. Of the frequencies that fold to it, the nearest is taken.
    whole = round(stated_hz / sample_hz)
    aliases_hz = [(whole + sign * turns) * sample_hz for sign in (1, -1)]
    seen_hz = min(aliases_hz, key=lambda hz: abs(hz - stated_hz) + sample_hz * (hz <= 1))
    off = abs(seen_hz / stated_hz - 1)
    if off < _OTHER_CARRIER_SHARE:
        return [stated_hz]
    seen_hz = float(f"{seen_hz:.5g}")
    return [seen_hz, stated_hz] if off < 0.01 and turns < 0.49 else [stated_hz, seen_hz]


def carrier_phasors(guess: Guess, recording: Recording, arm: int) -> NDArray[np.complex128]:
    """Each gate's line at the carrier's frequency. Its angle is the carrier's shift."""
    assert guess.modulation.carrier_hz is not None
    recent = recording.last(max(_JUDGED_CYCLES * guess.cycle, _LEAST_JUDGED))
    return phasors(gates_of(recent, arm), guess.modulation.carrier_hz / guess.sample_hz)


def _order(guess: Guess, recording: Recording) -> CarrierOrder:
    """The order whose shifts, once undone, best line up the gates of each leg."""
    count, arms = guess.converter.modules, recording.arms
    lines = [carrier_phasors(guess, recording, arm) for arm in range(len(arms))]
    whole = sum(np.abs(each).sum() for each in lines) + 1e-300

    def agreement(order: CarrierOrder) -> tuple[float, float]:
        """Within each arm, and the angle in slots by which each leg's two arms differ."""
        sums = [
            (line * np.exp(-2j * np.pi * carrier_shifts(order, count, arm))).sum()
            for arm, line in zip(arms, lines, strict=True)
        ]
        across = sum(sums[upper] * np.conj(sums[lower]) for upper, lower in recording.legs())
        return sum(map(abs, sums)) / whole, abs(np.angle(across)) * count / (2 * np.pi)

    orders = sorted(get_args(CarrierOrder), key=lambda each: each != guess.modulation.carrier_order)
    scores = {order: agreement(order) for order in orders}
    most = max(within for within, _ in scores.values())
    fitting = [order for order in orders if scores[order][0] > most - 0.1]
    chosen: CarrierOrder = next((each for each in fitting if scores[each][1] < 0.25), fitting[0])
    return chosen


@dataclass(frozen=True)
class Latching:
    """When the comparators take their reference."""

    guess: Guess
    misfit: float
    rivals: list[Settings]
    """Values of `digital` and `latency_samples` that fit the gates as well."""


def find_latching(guess: Guess, recording: Recording) -> Latching:
    """Of the settings that fit the gates equally, it keeps the present or else the plainest."""
    if not guess.modulation.has_carriers:
        return Latching(guess, 0.0, [])
    present, known = guess.modulation, {}

    def judged(latch: Latch, digital: bool, latency: float) -> float:
        # A sampled gate shows when the reference changed only if a latch has held it since.
        key = (latch, digital, latency if digital else 1.0) if latch != "none" else (latch,)
        if key not in known:
            settings = {"latch": latch, "digital": digital, "latency_samples": latency}
            known[key] = misfit(guess, recording, settings)
        return known[key]

    steps = [(present.digital, present.latency_samples), (False, 1.0), (True, 1.0), (True, 0.5)]
    latches = sorted(get_args(Latch), key=lambda latch: latch != present.latch)
    by_latch = {latch: min(judged(latch, *step) for step in steps) for latch in latches}
    latch = next(each for each in latches if _ties(by_latch[each], min(by_latch.values())))
    steps = list(dict.fromkeys([*steps, *((True, share) for share in (0.25, 0.75))]))
    if min(judged(latch, *step) for step in steps) > _TIE_MISFIT and latch != "none":
        steps += [(True, share) for share in (0.1, 0.35, 0.65, 0.9)]
    least = min(judged(latch, *step) for step in steps)
    best, *rivals = (
        {"digital": digital, "latency_samples": latency}
        for digital, latency in steps
        if _ties(judged(latch, digital, latency), least)
    )
    return Latching(guess.changed(modulation={"latch": latch} | best), least, rivals)
