"""Fit both sensors' timing and noise, in turn with the filter that finds the modules' voltages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.calibration.data.recording import Recording, settled_from
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.filter_probe import FilterPass, Lag, Toggles, filter_arm
from orchestrator.calibration.sensors import timing
from orchestrator.calibration.sensors.aliases import unaliased
from orchestrator.calibration.sensors.outline import SensorOutline
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of
from orchestrator.calibration.sensors.response import EDGE_BLUR_S, NEAR_S, Response, shape_of
from orchestrator.calibration.sensors.response_search import (
    held_response,
    refitted,
    rough_response,
    simplest_response,
    stretched,
)
from orchestrator.calibration.working_model import WorkingModel
from plant_models.parameters import Sensor

_LAG = Sensor(time_constant_s=1e-6)  # the first shape, which is stretched to the outline
_UNKNOWN_STD_S = 1.0  # the σ of a lag that nothing has measured
_LEAST_HELD_RISE = 0.2  # in samples; held gates cannot show a sensor that is much faster
_LEAST_DEAD_ERROR_S = 0.5e-6  # a dead time that is nearer than this to the stated one is kept
_MOST_PASSES, _SETTLED_S = 4, 1e-6  # passes end once they move no time by more than this
_MOST_NOISE_FACTOR = 1.2  # the misfit before an update over that after; more is no white noise
_CHARGE_STD_FACTOR = 1.5  # a lag that the filter finds from the charge holds its model's errors too


@dataclass(frozen=True)
class SensorFit:
    """A better model, and what the data said of the times in it."""

    model: WorkingModel
    current_lag: Lag
    """Behind the switches."""
    switch_std_s: float = 0.0
    """Under held gates, the standard deviation of the time at which they change."""


def filter_arms(
    model: WorkingModel, recording: Recording, lags: Sequence[str] = ()
) -> list[FilterPass]:
    arms = recording.arms
    return [filter_arm(model, recording.block, arms, arm, lags) for arm in range(len(arms))]


def arm_signals(
    model: WorkingModel, recording: Recording, passes: Sequence[FilterPass]
) -> list[ArmSignals]:
    return [
        ArmSignals(
            each.toggles, recording.volts(model, arm), recording.amperes(model, arm), each.voltage_v
        )
        for arm, each in enumerate(passes)
    ]


class SensorFitter:
    """Starts from the outlines, which take all modules of an arm to have one voltage.

    Without a `ripple` that times the current, the filter times it by the charge that it brings.
    """

    def __init__(
        self,
        stated: WorkingModel,
        model: WorkingModel,
        recording: Recording,
        outlines: Sequence[SensorOutline],
        ripple: Lag | None,
    ) -> None:
        self._stated, self.recording, self._outlines = stated, recording, outlines
        self._ripple = ripple and timing.pooled([ripple], model.origin_s)
        self._times_s = np.median([each.times_s for each in outlines], axis=0)
        # Held gates change between the same two samples every time.
        shown_at = math.ceil((self._times_s[0] + model.step_at_s) * model.sample_hz)
        self._between_s = (shown_at - 1) / model.sample_hz, shown_at / model.sample_hz - EDGE_BLUR_S

    def first(self, model: WorkingModel, toggles: Sequence[Toggles]) -> WorkingModel:
        """Good enough for the filter to run on."""
        recording = self.recording
        arms = [
            ArmSignals(
                each,
                recording.volts(model, arm),
                recording.amperes(model, arm),
                np.broadcast_to(outline.module_v[:, None], recording.block.gates[:, arm].shape),
            )
            for arm, (each, outline) in enumerate(zip(toggles, self._outlines, strict=True))
        ]
        current = self._ripple or Lag(model.origin_s + model.current_lag_s, _UNKNOWN_STD_S)
        if model.voltage_across == "arm":
            return model
        if model.is_held:
            return self._held(model, arms, Lag(self._between_s[0], _UNKNOWN_STD_S), current).model
        early_s, middle_s, late_s = self._times_s
        near = stretched(_LAG, middle_s, late_s - early_s)
        response = rough_response(readings_of(model, arms, near), near)
        response = unaliased(model, arms[0], response, timing.response_of(self._stated))
        return timing.with_carrier_timing(model, self._stated, response, current)

    def refined(self, model: WorkingModel) -> SensorFit:
        if model.voltage_across == "arm":  # the other arm's steps hide this sensor's response
            return SensorFit(model, Lag(mean_delay_s(model.current), _UNKNOWN_STD_S))
        held = model.is_held
        lags = ["reading", "current"] if not self._ripple else ["reading"] * held
        passes = filter_arms(model, self.recording, lags)
        arms = arm_signals(model, self.recording, passes)

        def by_charge(name: str, told_s: float) -> Lag:
            lag = timing.pooled([each.lags[name] for each in passes], model.origin_s + told_s)
            return Lag(lag.value_s, _CHARGE_STD_FACTOR * lag.std_s)

        current = self._ripple or by_charge("current", model.current_lag_s)
        if held:
            found = self._held(model, arms, by_charge("reading", model.voltage_onset_s), current)
        else:
            found = self._under_carriers(model, arms, current)
        noise_v = voltage_noise_v(model, found.model, arms, passes)
        return replace(found, model=replace(found.model, voltage_noise_v=noise_v))

    def settled(self, model: WorkingModel) -> SensorFit:
        """Refined until that moves nothing."""
        for _ in range(_MOST_PASSES):
            found = self.refined(model)
            moved_s = np.subtract(_key_times_s(found.model), _key_times_s(model))
            if np.abs(moved_s).max() < _SETTLED_S:
                break
            model = found.model
        return found

    def _under_carriers(
        self, model: WorkingModel, arms: Sequence[ArmSignals], current: Lag
    ) -> SensorFit:
        stated, near = self._stated, timing.response_of(model)
        readings = readings_of(model, arms, near)
        extra_s = rough_response(readings, near, dead=True).extra_dead_s
        told_s = stated.converter.dead_time_s - model.converter.dead_time_s
        extra_s = told_s if abs(extra_s - told_s) < _LEAST_DEAD_ERROR_S else extra_s
        onsets_s = sorted({stated.switch_lag_s, stated.voltage_onset_s})
        response = simplest_response(readings, near, shape_of(stated.voltage), onsets_s)
        moved = unaliased(model, arms[0], response, timing.response_of(stated))
        if abs(moved.mean_s - response.mean_s) > NEAR_S + response.rise_s:
            response, extra_s = moved, told_s
        response = replace(response, extra_dead_s=extra_s, onset_s=response.onset_s - extra_s / 2)
        better = timing.with_carrier_timing(model, stated, response, current)
        return SensorFit(better, timing.pooled([current], -better.switch_lag_s))

    def _held(
        self, model: WorkingModel, arms: Sequence[ArmSignals], reading: Lag, current: Lag
    ) -> SensorFit:
        stated = self._stated
        step = timing.held_step(stated, reading, current, self._between_s)
        clear_s = max(self._between_s[1] - model.converter.dead_time_s, self._between_s[0])
        # The toggles are at the present model's step, so that is what the fit counts from.
        onsets_s = [each - model.step_at_s for each in (min(step.onset_s, clear_s), step.onset_s)]
        present = Response(shape_of(model.voltage), onsets_s[0])
        rise_s = max(present.rise_s, _LEAST_HELD_RISE / model.sample_hz)
        readings = readings_of(model, arms, present, max(rise_s, 0.5 / model.sample_hz))
        earliest_s = min(self._between_s[0] - model.step_at_s, *onsets_s)
        response = held_response(readings, rise_s, shape_of(stated.voltage), onsets_s, earliest_s)
        response = Response(response.shape, response.onset_s + model.step_at_s)
        better = timing.with_held_timing(model, stated, response, current, step.switch.value_s)
        own = timing.pooled([current], -better.step_at_s - better.switch_lag_s)
        return SensorFit(better, own, 0.0 if stated.step_is_given else step.switch.std_s)


def adapted(model: WorkingModel, recording: Recording) -> WorkingModel:
    """With the voltage's present stages fitted again, to this model's edges."""
    near = timing.response_of(model)
    arms = arm_signals(model, recording, filter_arms(model, recording))
    response = refitted(readings_of(model, arms, near), near)
    current = Lag(model.current_lag_s, _UNKNOWN_STD_S)
    return timing.with_carrier_timing(model, model, response, current)


def _key_times_s(model: WorkingModel) -> list[float]:
    rising_s = model.origin_s + timing.response_of(model).times_s(0.2, 0.8)
    return [*rising_s, model.converter.dead_time_s]


def voltage_noise_v(
    model: WorkingModel,
    better: WorkingModel,
    arms: Sequence[ArmSignals],
    passes: Sequence[FilterPass],
) -> float:
    """The filter's misfit is as much too large before it takes a sample as it is too small after.

    Only what changes from one sample to the next is noise, and only away from the edges.
    """
    onset_s = better.voltage_onset_s + better.origin_s - model.origin_s
    extra_dead_s = better.converter.dead_time_s - model.converter.dead_time_s
    response = Response(shape_of(better.voltage), onset_s, extra_dead_s)
    first = settled_from(len(arms[0].v_arm))
    before_v = np.concatenate([each.innovation_v[first:] for each in passes])
    readings = readings_of(model, arms, response)
    after_v, moving = readings.misfit_v(response), readings.unsettled(response)
    factor = spread(np.diff(before_v)) / (spread(np.diff(after_v)) + 1e-300)
    quiet_v = after_v[moving <= np.median(moving)]
    return spread(np.diff(quiet_v)) / 2**0.5 * math.sqrt(np.clip(factor, 1, _MOST_NOISE_FACTOR))
