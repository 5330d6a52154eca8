"""Fit both sensors' timing and noise, in turn with the filter that finds the modules' voltages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.filter_probe import SETTLING_SHARE, Lag, Pass, Toggles, filter_arm
from orchestrator.calibration.sensors import timing
from orchestrator.calibration.sensors.aliases import unaliased
from orchestrator.calibration.sensors.outline import Outline
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of
from orchestrator.calibration.sensors.response import EDGE_BLUR_S, NEAR_S, Response, shape_of
from orchestrator.calibration.sensors.response_search import (
    held_response,
    refitted,
    rough_response,
    simplest_response,
    stretched,
)
from orchestrator.calibration.working_model import Guess
from plant_models.parameters import Sensor

_LAG = Sensor(time_constant_s=1e-6)
_UNKNOWN_STD_S = 1.0
_LEAST_HELD_RISE = 0.2
"""In samples. Under held gates, the samples cannot show a sensor that is much faster."""
_LEAST_DEAD_ERROR_S = 0.5e-6
_MOST_PASSES, _SETTLED_S = 4, 1e-6
_MOST_TAKING = 1.2
_CHARGE_DOUBT = 1.5
"""A lag that the filter finds from the charge also holds its model's errors."""


@dataclass(frozen=True)
class SensorFit:
    """A better guess, and what the data said of the times in it."""

    guess: Guess
    current_lag: Lag
    """Behind the switches."""
    switch_std_s: float = 0.0
    """Under held gates, the standard deviation of the time at which they change."""


def filter_arms(guess: Guess, recording: Recording, lags: Sequence[str] = ()) -> list[Pass]:
    arms = recording.arms
    return [filter_arm(guess, recording.block, arms, arm, lags) for arm in range(len(arms))]


def arm_signals(guess: Guess, recording: Recording, passes: Sequence[Pass]) -> list[ArmSignals]:
    return [
        ArmSignals(
            each.toggles, recording.volts(guess, arm), recording.amperes(guess, arm), each.voltage_v
        )
        for arm, each in enumerate(passes)
    ]


class SensorFitter:
    """Starts from the outlines, which take all modules of an arm to have one voltage.

    Without a `ripple` that times the current, the filter times it by the charge that it brings.
    """

    def __init__(
        self,
        stated: Guess,
        guess: Guess,
        recording: Recording,
        outlines: Sequence[Outline],
        ripple: Lag | None,
    ) -> None:
        self._stated, self._recording, self._outlines = stated, recording, outlines
        self._ripple = ripple and timing.pooled([ripple], _origin_s(guess))
        self._times_s = np.median([each.times_s for each in outlines], axis=0)
        # Held gates change between the same two samples every time.
        shown_at = math.ceil((self._times_s[0] + guess.step_at_s) * guess.sample_hz)
        self._between_s = (shown_at - 1) / guess.sample_hz, shown_at / guess.sample_hz - EDGE_BLUR_S

    def first(self, guess: Guess, toggles: Sequence[Toggles]) -> Guess:
        """Good enough for the filter to run on."""
        recording = self._recording
        arms = [
            ArmSignals(
                each,
                recording.volts(guess, arm),
                recording.amperes(guess, arm),
                np.broadcast_to(outline.module_v[:, None], recording.block.gates[:, arm].shape),
            )
            for arm, (each, outline) in enumerate(zip(toggles, self._outlines, strict=True))
        ]
        current = self._ripple or Lag(_origin_s(guess) + guess.current_lag_s, _UNKNOWN_STD_S)
        if guess.is_held:
            return self._held(guess, arms, Lag(self._between_s[0], _UNKNOWN_STD_S), current).guess
        early_s, middle_s, late_s = self._times_s
        near = stretched(_LAG, middle_s, late_s - early_s)
        response = rough_response(readings_of(guess, arms, near), near)
        response = unaliased(guess, arms[0], response, timing.response_of(self._stated))
        return timing.with_carrier_timing(guess, self._stated, response, current)

    def refined(self, guess: Guess) -> SensorFit:
        held = guess.is_held
        lags = ["reading", "current"] if not self._ripple else ["reading"] * held
        passes = filter_arms(guess, self._recording, lags)
        arms = arm_signals(guess, self._recording, passes)

        def by_charge(name: str, told_s: float) -> Lag:
            lag = timing.pooled([each.lags[name] for each in passes], _origin_s(guess) + told_s)
            return Lag(lag.value_s, _CHARGE_DOUBT * lag.std_s)

        current = self._ripple or by_charge("current", guess.current_lag_s)
        if held:
            found = self._held(guess, arms, by_charge("reading", guess.voltage_onset_s), current)
        else:
            found = self._under_carriers(guess, arms, current)
        noise_v = _voltage_noise_v(guess, found.guess, arms, passes)
        return replace(found, guess=replace(found.guess, voltage_noise_v=noise_v))

    def settled(self, guess: Guess) -> SensorFit:
        """Refined until that moves nothing."""
        for _ in range(_MOST_PASSES):
            found = self.refined(guess)
            moved_s = np.subtract(_key_times_s(found.guess), _key_times_s(guess))
            if np.abs(moved_s).max() < _SETTLED_S:
                break
            guess = found.guess
        return found

    def _under_carriers(self, guess: Guess, arms: Sequence[ArmSignals], current: Lag) -> SensorFit:
        stated, near = self._stated, timing.response_of(guess)
        readings = readings_of(guess, arms, near)
        extra_s = rough_response(readings, near, dead=True).extra_dead_s
        told_s = stated.converter.dead_time_s - guess.converter.dead_time_s
        extra_s = told_s if abs(extra_s - told_s) < _LEAST_DEAD_ERROR_S else extra_s
        onsets_s = sorted({stated.switch_lag_s, stated.voltage_onset_s})
        response = simplest_response(readings, near, shape_of(stated.voltage), onsets_s)
        moved = unaliased(guess, arms[0], response, timing.response_of(stated))
        if abs(moved.mean_s - response.mean_s) > NEAR_S + response.rise_s:
            response, extra_s = moved, told_s
        response = replace(response, extra_dead_s=extra_s, onset_s=response.onset_s - extra_s / 2)
        better = timing.with_carrier_timing(guess, stated, response, current)
        return SensorFit(better, timing.pooled([current], -better.switch_lag_s))

    def _held(
        self, guess: Guess, arms: Sequence[ArmSignals], reading: Lag, current: Lag
    ) -> SensorFit:
        stated = self._stated
        step = timing.held_step(stated, reading, current, self._between_s)
        clear_s = max(self._between_s[1] - guess.converter.dead_time_s, self._between_s[0])
        # The toggles are at the present guess's step, so that is what the fit counts from.
        onsets_s = [each - guess.step_at_s for each in (min(step.onset_s, clear_s), step.onset_s)]
        present = Response(shape_of(guess.voltage), onsets_s[0])
        rise_s = max(present.rise_s, _LEAST_HELD_RISE / guess.sample_hz)
        readings = readings_of(guess, arms, present, max(rise_s, 0.5 / guess.sample_hz))
        earliest_s = min(self._between_s[0] - guess.step_at_s, *onsets_s)
        response = held_response(readings, rise_s, shape_of(stated.voltage), onsets_s, earliest_s)
        response = Response(response.shape, response.onset_s + guess.step_at_s)
        better = timing.with_held_timing(guess, stated, response, current, step.switch.value_s)
        own = timing.pooled([current], -better.step_at_s - better.switch_lag_s)
        return SensorFit(better, own, 0.0 if stated.step_is_given else step.switch.std_s)


def adapted(guess: Guess, recording: Recording) -> Guess:
    """With the voltage's present stages fitted again, to this guess's edges."""
    near = timing.response_of(guess)
    arms = arm_signals(guess, recording, filter_arms(guess, recording))
    response = refitted(readings_of(guess, arms, near), near)
    current = Lag(guess.current_lag_s, _UNKNOWN_STD_S)
    return timing.with_carrier_timing(guess, guess, response, current)


def _key_times_s(guess: Guess) -> list[float]:
    rising_s = _origin_s(guess) + timing.response_of(guess).times_s(0.2, 0.8)
    return [*rising_s, guess.converter.dead_time_s]


def _origin_s(guess: Guess) -> float:
    """Held gates' edges are only where the guess has put them, so lags count from the sample."""
    return guess.step_at_s if guess.is_held else 0.0


def _voltage_noise_v(
    guess: Guess, better: Guess, arms: Sequence[ArmSignals], passes: Sequence[Pass]
) -> float:
    """The filter's misfit is as much too large before it takes a sample as it is too small after.

    Only what changes from one sample to the next is noise, and only away from the edges.
    """
    onset_s = better.voltage_onset_s + _origin_s(better) - _origin_s(guess)
    extra_dead_s = better.converter.dead_time_s - guess.converter.dead_time_s
    response = Response(shape_of(better.voltage), onset_s, extra_dead_s)
    first = int(SETTLING_SHARE * len(arms[0].v_arm))
    before_v = np.concatenate([each.innovation_v[first:] for each in passes])
    readings = readings_of(guess, arms, response)
    after_v, moving = readings.misfit_v(response), readings.unsettled(response)
    taking = spread(np.diff(before_v)) / (spread(np.diff(after_v)) + 1e-300)
    quiet_v = after_v[moving <= np.median(moving)]
    return spread(np.diff(quiet_v)) / 2**0.5 * math.sqrt(np.clip(taking, 1, _MOST_TAKING))
