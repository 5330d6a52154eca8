"""Give each arm's sensors what they do not share with the other arms'."""

from dataclasses import replace

import numpy as np

from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import toggles_of
from orchestrator.calibration.sensors import timing
from orchestrator.calibration.sensors.current_ripple import own_lags_s
from orchestrator.calibration.sensors.outline import SensorOutline
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of
from orchestrator.calibration.sensors.response import NEAR_S, shape_of
from orchestrator.calibration.sensors.response_search import (
    best_start,
    held_response,
    is_bettered,
    simplest_response,
)
from orchestrator.calibration.sensors.sensor_fit import arm_signals, filter_arms, voltage_noise_v
from orchestrator.calibration.sensors.slow_errors import with_slow_errors
from orchestrator.calibration.working_model import WorkingModel

_ALIKE_SHARE = 0.25  # of the rise: outlines that are nearer, give or take `NEAR_S`, are alike


def are_alike(model: WorkingModel, one: SensorOutline, other: SensorOutline) -> bool:
    """Whether one response can stand for both, until each arm is fitted alone."""
    slack_s = 0.5 / model.sample_hz if model.is_held else NEAR_S
    apart_s = np.abs(one.times_s - other.times_s).max()
    return bool(apart_s < slack_s + _ALIKE_SHARE * np.ptp(one.times_s))


def with_own_sensors(
    stated: WorkingModel, model: WorkingModel, recording: Recording
) -> WorkingModel:
    """An arm keeps the shared sensors unless its own samples fit others clearly better."""
    arms = recording.arms
    toggles = [toggles_of(model, recording.block, arms, place) for place in range(len(arms))]
    lags_s, alone = own_lags_s(model, recording, toggles), []
    for place, arm in enumerate(arms):
        own = model.of_arm(arm)
        if place in lags_s:
            own = own.delayed(0.0, lags_s[place] - own.current_lag_s)
        alone.append(_own_voltage(stated.of_arm(arm), own, recording.only(place), arm in model.own))
    if any(each.voltage != model.voltage for each in alone):  # the shared misfit was not all noise
        noises_v = [_noise_v(each, recording.only(place)) for place, each in enumerate(alone)]
        model = replace(model, voltage_noise_v=max(noises_v))
    for arm, each in zip(arms, alone, strict=True):
        model = model.with_own(arm, each)
    return replace(model.switching_first(), hum_v=max(each.hum_v for each in alone))


def _noise_v(model: WorkingModel, recording: Recording) -> float:
    passes = filter_arms(model, recording)
    return voltage_noise_v(model, model, arm_signals(model, recording, passes), passes)


def _own_voltage(
    stated: WorkingModel, model: WorkingModel, recording: Recording, is_rough: bool
) -> WorkingModel:
    """A slow error bends the fit of the edges, and the reverse, so the two take turns."""
    arm = _signals(model, recording)
    if is_rough or is_bettered(
        readings_of(model, [arm], near := timing.response_of(model)), near, onset=not model.is_held
    ):
        model = _with_response(stated, model, arm)
    better = with_slow_errors(stated.voltage, model, recording)
    if better.voltage.tail_share == model.voltage.tail_share:
        return better
    better = _with_response(stated, better, _signals(better, recording))
    return with_slow_errors(stated.voltage, replace(better, hum_v=model.hum_v), recording)


def _signals(model: WorkingModel, recording: Recording) -> ArmSignals:
    return arm_signals(model, recording, filter_arms(model, recording))[0]


def _with_response(stated: WorkingModel, model: WorkingModel, arm: ArmSignals) -> WorkingModel:
    near, shape = timing.response_of(model), shape_of(stated.voltage)
    if model.is_held:
        rise_s = max(near.rise_s, 0.2 / model.sample_hz)
        readings = readings_of(model, [arm], near, max(rise_s, 0.5 / model.sample_hz))
        found = held_response(readings, rise_s, shape, [near.onset_s], near.onset_s)
    else:
        readings = readings_of(model, [arm], near)
        near = best_start(readings, near)
        onsets_s = sorted({model.switch_lag_s, stated.voltage_onset_s})
        found = simplest_response(readings, near, shape, onsets_s)
    return timing.with_response(model, found)
