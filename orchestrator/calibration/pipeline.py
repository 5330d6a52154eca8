"""Calibration's steps, in order. Samples go in, and what was found comes out."""

import math
from dataclasses import dataclass, replace

from orchestrator.calibration.checks import alternatives, refusals, wiring
from orchestrator.calibration.checks.review import Review, review
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import toggles_of
from orchestrator.calibration.gates import modulator
from orchestrator.calibration.sensors.current_ripple import ripple_lag
from orchestrator.calibration.sensors.levels import clipped_range, current_noise_a
from orchestrator.calibration.sensors.outline import outline
from orchestrator.calibration.sensors.sensor_fit import SensorFit, SensorFitter
from orchestrator.calibration.working_model import Guess

_LEAST_GAIN_ERROR = 0.003
_MOVED_SAMPLES = 0.02
_VAGUE_LAG_S = 20e-6
_UNSURE_DROPS = 0.3
"""Of the junction drops, whose sign is not known while the current is near zero."""


@dataclass(frozen=True)
class Found:
    """All that the steps found."""

    guess: Guess
    recording: Recording
    """With its wiring mended."""
    sensors: SensorFit
    review: Review
    gate_misfit: float
    knows_step: bool
    """Whether the data showed if the reference is held for a sample, and when it changes."""
    knows_clamps: bool
    is_loaded: bool
    """Whether enough current flowed to show its sign."""

    @property
    def knows_current_lag(self) -> bool:
        return self.sensors.current_lag.std_s < _VAGUE_LAG_S

    @property
    def knows_switching(self) -> bool:
        """Whether the data showed when in a sample the modules switch."""
        return self.sensors.switch_std_s < _VAGUE_LAG_S


def fit(stated: Guess, recording: Recording) -> Found:
    recording = wiring.mended(recording, wiring.find_reversed_voltages(recording))
    refusals.check_gates_belong(recording)
    ranged = _with_ranges(stated, recording)
    refusals.check_voltage_scale(ranged, recording)
    recording, latching = _modulator(ranged, recording)
    if recording.block.duty is not None and not latching.guess.modulation.has_carriers:
        latency = modulator.step_in_duty(recording)
        stated, ranged = (_held_by_duty(each, latency) for each in (stated, ranged))
        latching = replace(latching, guess=_held_by_duty(latching.guess, latency))
        if latency:  # the modulation now says it all
            recording = replace(recording, block=replace(recording.block, duty=None))

    fitter, guess = _first_sensors(stated, latching.guess, recording)
    reversed_currents, is_loaded = alternatives.check_currents(guess, recording)
    if reversed_currents:
        recording = wiring.mended(recording, reversed_currents)
        current = _with_ranges(stated, recording).current  # its ends have changed places
        ranged = replace(ranged, current=current)
        latching = replace(latching, guess=replace(latching.guess, current=current))
        fitter, guess = _first_sensors(stated, latching.guess, recording)
    guess = fitter.refined(guess).guess

    # The filter now works, and can choose between descriptions that the gates leave open.
    if upturned := list(alternatives.find_upturned_arms(guess, recording)):
        recording, latching = _modulator(ranged, wiring.mended(recording, upturned))
        fitter, guess = _first_sensors(stated, latching.guess, recording)
        guess = fitter.refined(guess).guess
    if abs(guess.gate_delay_s - stated.gate_delay_s) * guess.sample_hz > _MOVED_SAMPLES:
        latching = modulator.find_latching(guess, recording)  # the reference now lines up
        guess = latching.guess
    guess, knows_step = alternatives.choose_step(guess, recording.few_arms(), latching.rivals)
    guess, knows_clamps = alternatives.choose_clamps(guess, recording.few_arms())

    sensors = fitter.settled(guess)
    checked = review(stated, sensors.guess, recording)
    refusals.check_fit(stated, recording, checked)
    return Found(
        guess=_with_gain_tolerance(sensors.guess, checked),
        recording=recording,
        sensors=sensors,
        review=checked,
        gate_misfit=latching.misfit,
        knows_step=knows_step,
        knows_clamps=knows_clamps,
        is_loaded=is_loaded,
    )


def _modulator(guess: Guess, recording: Recording) -> tuple[Recording, modulator.Latching]:
    """The gates alone give the modulator, and show whether they are in order."""
    guess, order = modulator.find_output_hz(guess, recording), guess.modulation.carrier_order
    guess = modulator.find_carriers(guess, recording)
    recording = wiring.mended(recording, wiring.find_swapped_gates(guess, recording))
    latching = modulator.find_latching(guess, recording)
    if upturned := list(wiring.find_upturned_levels(latching.guess, recording)):
        recording = wiring.mended(recording, upturned)
        guess = latching.guess.changed(modulation={"carrier_order": order})
        latching = replace(latching, guess=modulator.find_carriers(guess, recording))
    latching = replace(latching, guess=modulator.find_level_adjustment(latching.guess, recording))
    refusals.check_modulator(latching, recording)
    return recording, latching


def _held_by_duty(guess: Guess, latency_samples: float | None) -> Guess:
    if latency_samples is None:
        return replace(guess, edges_are_given=True)
    guess = guess.changed(modulation={"latency_samples": latency_samples})
    return replace(guess, step_is_given=True)


def _first_sensors(stated: Guess, guess: Guess, recording: Recording) -> tuple[SensorFitter, Guess]:
    """Roughly, while all modules of an arm are taken to have one voltage."""
    arms, few = range(len(recording.arms)), recording.few_arms()
    toggles = [toggles_of(guess, recording.block, recording.arms, arm) for arm in arms]
    outlines = [
        outline(guess, toggles[arm], few.volts(guess, arm), few.amperes(guess, arm))
        for arm in range(len(few.arms))
    ]
    ripple = ripple_lag(guess, recording, toggles)
    lag_s = ripple.value_s if ripple else guess.current_lag_s
    noises_a = [
        current_noise_a(guess, toggles, few.amperes(guess, arm), lag_s)
        for arm in range(len(few.arms))
    ]
    guess = replace(guess, current_noise_a=sum(noises_a) / len(noises_a))
    fitter = SensorFitter(stated, guess, few, outlines, ripple)
    return fitter, fitter.first(guess, toggles[: len(few.arms)])


def _with_ranges(guess: Guess, recording: Recording) -> Guess:
    block, half_v = recording.block, guess.converter.rated_module_v / 2
    ranges = {
        "voltage": clipped_range(block.v_arm, half_v),
        "current": clipped_range(block.i_arm, 0),
    }
    return guess.changed(**{name: {"range": ends} for name, ends in ranges.items() if ends})


def _with_gain_tolerance(guess: Guess, checked: Review) -> Guess:
    """The gain is not corrected, since it may as well be the link that is not as stated."""
    off = max((abs(share - 1) for share in checked.link_shares), default=0.0)
    drops = _UNSURE_DROPS * guess.converter.junction_drop_v / guess.converter.rated_module_v
    if off < max(_LEAST_GAIN_ERROR + drops, guess.voltage.gain_tolerance):
        return guess
    return guess.changed(voltage={"gain_tolerance": min(math.ceil(1000 * off) / 1000, 0.5)})
