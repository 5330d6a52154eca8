"""Give each arm's sensors what they do not share with the other arms'."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import Lag
from orchestrator.calibration.sensors import timing
from orchestrator.calibration.sensors.outline import SensorOutline
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of
from orchestrator.calibration.sensors.response import NEAR_S, shape_of
from orchestrator.calibration.sensors.response_search import (
    held_response,
    is_bettered,
    rough_response,
    simplest_response,
)
from orchestrator.calibration.sensors.sensor_fit import arm_signals, filter_arms
from orchestrator.calibration.sensors.slow_errors import slow_errors
from orchestrator.calibration.working_model import WorkingModel

_ALIKE_SHARE = (
    0.25  # of the rise: outlines that are nearer, give or take `NEAR_S`, are one sensor's
)
_OTHER_LAG_STDS, _OTHER_LAG_S = 5.0, 20e-6  # a current's own lag must differ by both, to matter


def are_alike(model: WorkingModel, one: SensorOutline, other: SensorOutline) -> bool:
    """Whether one response can stand for both, until each arm is fitted alone."""
    slack_s = 0.5 / model.sample_hz if model.is_held else NEAR_S
    apart_s = np.abs(one.times_s - other.times_s).max()
    return bool(apart_s < slack_s + _ALIKE_SHARE * np.ptp(one.times_s))


def with_own_sensors(
    stated: WorkingModel, model: WorkingModel, recording: Recording
) -> WorkingModel:
    """An arm keeps the shared sensors unless its own samples fit others clearly better."""
    alone = [
        _own_voltage(
            stated.of_arm(arm), model.of_arm(arm), recording.only(place), is_rough=arm in model.own
        )
        for place, arm in enumerate(recording.arms)
    ]
    lags = [
        filter_arms(each, recording.only(place), ["current"])[0].lags["current"]
        for place, each in enumerate(alone)
    ]
    for arm, each in zip(recording.arms, _with_own_current_lags(alone, lags), strict=True):
        model = model.with_own(arm, each)
    return replace(model.switching_first(), hum_v=max(each.hum_v for each in alone))


def _own_voltage(
    stated: WorkingModel, model: WorkingModel, recording: Recording, *, is_rough: bool
) -> WorkingModel:
    """A slow error bends the fit of the edges, and the reverse, so the two take turns."""
    arm = _signals(model, recording)
    if is_rough or is_bettered(
        readings_of(model, [arm], near := timing.response_of(model)), near, onset=not model.is_held
    ):
        model = _with_response(stated, model, arm)
        arm = _signals(model, recording)
    better = _with_slow_errors(model, arm)
    if better.voltage != model.voltage:
        # The slow errors are found afresh, since the first fit of the edges had to mimic them.
        fitted = _with_response(stated, better, _signals(better, recording))
        fitted = replace(fitted, hum_v=model.hum_v)
        slow = {key: getattr(model.voltage, key) for key in ("tail_share", "bow_share")}
        arm = replace(_signals(fitted, recording), v_arm=recording.volts(model, 0))
        better = _with_slow_errors(fitted.changed(voltage=slow), arm)
    return better


def _signals(model: WorkingModel, recording: Recording) -> ArmSignals:
    return arm_signals(model, recording, filter_arms(model, recording))[0]


def _with_slow_errors(model: WorkingModel, arm: ArmSignals) -> WorkingModel:
    found = slow_errors(model, arm)
    return replace(model.changed(voltage=found.keys), hum_v=max(model.hum_v, found.hum_v))


def _with_response(stated: WorkingModel, model: WorkingModel, arm: ArmSignals) -> WorkingModel:
    near, shape = timing.response_of(model), shape_of(stated.voltage)
    if model.is_held:
        rise_s = max(near.rise_s, 0.2 / model.sample_hz)
        readings = readings_of(model, [arm], near, max(rise_s, 0.5 / model.sample_hz))
        found = held_response(readings, rise_s, shape, [near.onset_s], near.onset_s)
    else:
        readings = readings_of(model, [arm], near)
        near = rough_response(readings, near)
        onsets_s = sorted({model.switch_lag_s, stated.voltage_onset_s})
        found = simplest_response(readings, near, shape, onsets_s)
    return timing.with_response(model, found)


def _with_own_current_lags(
    alone: Sequence[WorkingModel], lags: Sequence[Lag]
) -> list[WorkingModel]:
    """The filter's lag holds errors that all arms share, so it counts only where they differ."""
    values_s = [lag.value_s for lag in lags]
    least_s = max(_OTHER_LAG_STDS * np.sqrt(2) * max(lag.std_s for lag in lags), _OTHER_LAG_S)
    if np.ptp(values_s) < least_s:
        return list(alone)
    return [each.delayed(0.0, value_s) for each, value_s in zip(alone, values_s, strict=True)]
