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
from orchestrator.calibration.filter_probe import UNFIT_MISFIT, GateTracking, track_gates
from orchestrator.calibration.gates.spectra import phasors, strongest_line
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.signals import as_floats
from plant_models.modulation import carrier_shifts
from plant_models.parameters import CarrierOrder, Latch

_SAME_SHARE = 0.03  # of a sample: edges this close, by `duty`, belong to one instant
_CLEAN_MISFIT = 0.006  # share of wrong gates below which no untold offsets are at work
_TIE_FACTOR, _TIE_MISFIT = 1.15, 1e-4  # shares of wrong gates this close differ by chance
_JUDGED_CYCLES, _LEAST_JUDGED = 15, 1500  # cycles and samples in which the carriers lock
_JUDGED_GATES = 60_000  # samples × modules for each trial, which keeps long arms quick
# A stated value is replaced only past these, since the filter follows a smaller error by itself.
_OTHER_OUTPUT_SHARE, _OTHER_CARRIER_SHARE = 0.005, 3e-4  # of the frequency
_OTHER_LEVEL_ADJUSTMENT, _OTHER_THIRD_HARMONIC = 0.008, 0.02
_LEAST_SWING = 0.02  # of the arm; a smaller output does not show its frequency
_USUAL_THIRD_HARMONICS = (0.0, 1 / 6, 0.25)  # none, the widest range, and the least distortion
_STAIRCASE_REVERSALS = 0.35  # share of a count's changes that undo the last; under carriers most do


Settings = dict[str, Any]


def gates_of(recording: Recording, arm: int) -> Floats:
    """By [sample, module]. A lost gate is NaN."""
    return as_floats(recording.block.gates[:, arm])


def misfit(model: WorkingModel, recording: Recording, settings: Settings | None = None) -> float:
    """The share of wrong gates, perhaps under other settings."""
    trackings = _track(model.changed(modulation=settings or {}), recording)
    return float(np.mean([each.misfit for each in trackings]))


def _track(model: WorkingModel, recording: Recording) -> list[GateTracking]:
    """Those of the first two arms."""
    samples = min(_JUDGED_CYCLES * model.cycle, _JUDGED_GATES / model.converter.modules)
    block, arms = recording.last(max(samples, _LEAST_JUDGED, 6 * model.cycle)).block, recording.arms
    return [track_gates(model, block, arms, arm) for arm in range(min(len(arms), 2))]


def _ties(misfit: float, least: float) -> bool:
    return misfit <= _TIE_FACTOR * least + _TIE_MISFIT


def _swing(model: WorkingModel, recording: Recording) -> tuple[float, float] | None:
    """The output's turns in a sample and its third harmonic, if it is a steady wave."""
    reference = recording.block.reference
    share = (
        recording.inserted(0) / model.converter.modules if reference is None else reference[:, 0]
    )
    share = share[:, None]
    turns = strongest_line(share, 2 / len(share), min(4 / model.cycle, 0.1))
    (first,), (third,) = phasors(share, turns), phasors(share, 3 * turns)
    # A line that holds little of the swing belongs to a frequency that is changing.
    if abs(first) < max(_LEAST_SWING, np.nanstd(share)):
        return None
    # sin α + h·sin 3α is cos β − h·cos 3β, with β = α − 90°.
    return turns, float(-(third * (abs(first) / first) ** 3).real / abs(first))


def find_output_hz(model: WorkingModel, recording: Recording) -> WorkingModel:
    swing = _swing(model, recording)
    if swing is None or abs(swing[0] * model.cycle - 1) < _OTHER_OUTPUT_SHARE:
        return model
    return model.changed(modulation={"output_hz": float(f"{swing[0] * model.sample_hz:.4g}")})


def _third_harmonics(model: WorkingModel, recording: Recording) -> list[float]:
    """The likeliest first. The gates' own count shows it only roughly."""
    stated, swing = model.modulation.third_harmonic, _swing(model, recording)
    if swing is None or abs(swing[1] - stated) < _OTHER_THIRD_HARMONIC:
        return [stated]
    seen = round(swing[1], 3) if abs(swing[1]) > _OTHER_THIRD_HARMONIC else 0.0
    if recording.block.reference is not None:
        return [seen]
    usual = [each for each in _USUAL_THIRD_HARMONICS if abs(each - seen) < 0.07]
    return list(dict.fromkeys([stated, *usual, seen]))


def level_direction(model: WorkingModel, recording: Recording) -> int:
    """1 if the gates have the model's level adjustment, −1 if its opposite, and else 0."""
    level = model.modulation.level_adjustment
    if model.modulation.kind != "phase-shifted" or abs(level) < _OTHER_LEVEL_ADJUSTMENT:
        return 0
    share = _seen_level(model, recording) / level
    return round(share) if abs(share) < 1.5 else 0


def find_level_adjustment(model: WorkingModel, recording: Recording) -> WorkingModel:
    if model.modulation.kind != "phase-shifted":
        return model
    seen = round(float(np.clip(_seen_level(model, recording), -1, 1)), 3) + 0.0
    if abs(seen - model.modulation.level_adjustment) < _OTHER_LEVEL_ADJUSTMENT:
        return model
    return model.changed(modulation={"level_adjustment": seen})


def _seen_level(model: WorkingModel, recording: Recording) -> float:
    """Offsets that the rig adds and does not tell can look like one, so then the model's stands."""
    trackings = _track(model, recording)
    levels = [each.level_adjustment for each in trackings]
    is_clean = max(each.misfit for each in trackings) < _CLEAN_MISFIT
    if is_clean and np.ptp(levels) < _OTHER_LEVEL_ADJUSTMENT:
        return float(np.mean(levels))
    return model.modulation.level_adjustment


def step_in_duty(recording: Recording) -> float | None:
    """`latency_samples`, if by `duty` all gates change at one share of the interval."""
    assert recording.block.duty is not None
    gates, duty = recording.block.gates, np.abs(recording.block.duty[1:])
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


def find_carriers(model: WorkingModel, recording: Recording) -> WorkingModel:
    """The modulator's kind, its carriers' frequency and order, and any third harmonic."""
    if not model.modulation.has_carriers:
        return model
    tried: list[tuple[float, Settings]] = []
    harmonics = _third_harmonics(model, recording)
    for carriers in _carrier_candidates(model, recording):
        for settings in (carriers | {"third_harmonic": each} for each in harmonics):
            tried.append((misfit(model, recording, settings), settings))
        if min(share for share, _ in tried) < UNFIT_MISFIT:
            break
    least = min(share for share, _ in tried)
    best = next(settings for share, settings in tried if _ties(share, least))
    if least > UNFIT_MISFIT and is_staircase(recording):
        best = {"kind": "nearest-level"}
    return model.changed(modulation=best)


def _carrier_candidates(model: WorkingModel, recording: Recording) -> Iterator[Settings]:
    """The likeliest first."""
    stated = model.modulation
    for kind in sorted(("phase-shifted", "level-shifted"), key=lambda kind: kind != stated.kind):
        for hz in _carrier_frequencies(model, recording, kind):
            settings: Settings = {"kind": kind, "carrier_hz": hz}
            if kind == "phase-shifted":
                settings["carrier_order"] = _order(model.changed(modulation=settings), recording)
            yield settings


def _carrier_frequencies(model: WorkingModel, recording: Recording, kind: str) -> list[float]:
    """The stated one, and that of the gates' strongest line if it is another."""
    # The gates pulse at a multiple of the carrier, so a sample holds as many more of their turns.
    pulses = model.changed(modulation={"kind": kind}).pulses_per_period
    stated_hz, sample_hz = model.modulation.carrier_hz, model.sample_hz / pulses
    assert stated_hz is not None
    signals = gates_of(recording, 0)[:, :8] if kind == "phase-shifted" else None
    signals = np.abs(recording.inserted(0))[:, None] if signals is None else signals
    turns = strongest_line(signals, min(3.5 / model.cycle, 0.4), 0.5)
    # Sampling folds the line. Of the frequencies that fold to it, the nearest is taken.
    whole = round(stated_hz / sample_hz)
    aliases_hz = [(whole + sign * turns) * sample_hz for sign in (1, -1)]
    seen_hz = min(aliases_hz, key=lambda hz: abs(hz - stated_hz) + sample_hz * (hz <= 1))
    off = abs(seen_hz / stated_hz - 1)
    if off < _OTHER_CARRIER_SHARE:
        return [stated_hz]
    seen_hz = float(f"{seen_hz:.5g}")
    return [seen_hz, stated_hz] if off < 0.01 and turns < 0.49 else [stated_hz, seen_hz]


def carrier_phasors(model: WorkingModel, recording: Recording, arm: int) -> NDArray[np.complex128]:
    """Each gate's line at the frequency of its pulses. Its angle is the carrier's shift."""
    assert model.modulation.carrier_hz is not None
    recent = recording.last(max(_JUDGED_CYCLES * model.cycle, _LEAST_JUDGED))
    turns = model.pulses_per_period * model.modulation.carrier_hz / model.sample_hz
    return phasors(gates_of(recent, arm), turns)


def _order(model: WorkingModel, recording: Recording) -> CarrierOrder:
    """The order whose shifts, once undone, best line up the gates of each leg."""
    count, arms = model.converter.modules, recording.arms
    lines = [carrier_phasors(model, recording, arm) for arm in range(len(arms))]
    whole = sum(np.abs(each).sum() for each in lines) + 1e-300

    def agreement(order: CarrierOrder) -> tuple[float, float]:
        """Within each arm, and the angle in slots by which each leg's two arms differ."""
        sums = [
            (line * np.exp(-2j * np.pi * carrier_shifts(order, count, arm))).sum()
            for arm, line in zip(arms, lines, strict=True)
        ]
        across = sum(sums[upper] * np.conj(sums[lower]) for upper, lower in recording.legs())
        return sum(map(abs, sums)) / whole, abs(np.angle(across)) * count / (2 * np.pi)

    orders = sorted(get_args(CarrierOrder), key=lambda each: each != model.modulation.carrier_order)
    scores = {order: agreement(order) for order in orders}
    most = max(within for within, _ in scores.values())
    fitting = [order for order in orders if scores[order][0] > most - 0.1]
    chosen: CarrierOrder = next((each for each in fitting if scores[each][1] < 0.25), fitting[0])
    return chosen


@dataclass(frozen=True)
class Latching:
    """When the comparators take their reference."""

    model: WorkingModel
    misfit: float
    others: list[Settings]
    """Values of `digital` and `latency_samples` that fit the gates as well."""


def find_latching(model: WorkingModel, recording: Recording) -> Latching:
    """Of the settings that fit the gates equally, it keeps the present or else the plainest."""
    if not model.modulation.has_carriers:
        return Latching(model, 0.0, [])
    present, known = model.modulation, {}

    def judged(latch: Latch, digital: bool, latency: float) -> float:
        # A sampled gate shows when the reference changed only if a latch has held it since.
        key = (latch, digital, latency if digital else 1.0) if latch != "none" else (latch,)
        if key not in known:
            settings = {"latch": latch, "digital": digital, "latency_samples": latency}
            known[key] = misfit(model, recording, settings)
        return known[key]

    steps = [(present.digital, present.latency_samples), (False, 1.0), (True, 1.0), (True, 0.5)]
    latches = sorted(get_args(Latch), key=lambda latch: latch != present.latch)
    by_latch = {latch: min(judged(latch, *step) for step in steps) for latch in latches}
    latch = next(each for each in latches if _ties(by_latch[each], min(by_latch.values())))
    steps = list(dict.fromkeys([*steps, *((True, share) for share in (0.25, 0.75))]))
    if min(judged(latch, *step) for step in steps) > _TIE_MISFIT and latch != "none":
        steps += [(True, share) for share in (0.1, 0.35, 0.65, 0.9)]
    least = min(judged(latch, *step) for step in steps)
    best, *others = (
        {"digital": digital, "latency_samples": latency}
        for digital, latency in steps
        if _ties(judged(latch, digital, latency), least)
    )
    return Latching(model.changed(modulation={"latch": latch} | best), least, others)
