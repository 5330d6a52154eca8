"""Find what an arm's voltage sensor does between the edges, from the filter's innovations ν:

    ν = side terms + tail + bow + hum + noise

A tail and a bow stay as they are, so the filter is told to undo them. Hum drifts against the
output, so the filter is told only its size. All three look partly like the side terms, which the
filter has bent to make up for them. So these are fitted afresh, each with a prior σ.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.filter_probe import FilterPass, filter_arm
from orchestrator.calibration.sensors.readings import VoltageSamples, readings_of, tail_v
from orchestrator.calibration.sensors.response import NEAR_S
from orchestrator.calibration.sensors.response_search import stretched
from orchestrator.calibration.sensors.sensor_fit import arm_signals
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel
from plant_models.parameters import Sensor

_TAIL_TIMES_S = np.geomspace(100e-6, 2e-3, 21)  # a shorter tail is a lag, and a longer one a gain
# The prior σ of a divider's tail and a transducer's bow, as shares, and of hum's peak, of the link.
_STDS = {"tail": 0.015, "bow": 0.002, "hum": 5e-4}
_LEAST_SIZES = {"tail": 0.13, "bow": 0.15, "hum": 0.6}  # in σ; less moves no estimate by 0.1 %
# In log-likelihood: what a term must explain that the others cannot. Hum needs less, since stating
# it only widens σ, and missing it leaves σ too narrow.
_LEAST_GAINS = {"tail": 15.0, "bow": 15.0, "hum": 7.0}
_MOST_SHARE = 0.1  # of a tail or a bow; a scenario takes no larger bow
_HUM_MARGIN = 1.5  # its tolerance over what was found, since the filter absorbs a part of it
_HUM_LIKE_TAIL = 0.005  # a smaller tail may really be hum, so it must not explain that away
_RISE_STD = 0.03  # the σ of a fitted rise time, as a share
# A response's error, as a share of what a step has yet to settle, and that of a junction with no
# sure sign, in drops. Both recur in every cycle and do not average out, so each counts five times.
_EDGE_ERROR, _UNSIGNED_DROPS = 0.25, 5.0
_PICKUP_S = 10e-6  # for so long after an edge, a reading may hold its spike
_OUTLIER = 4.0  # in σ of the innovations


class _Regression:
    """Least squares with a prior σ of 1 on each weight, and of 1 on each row."""

    def __init__(self, target: Floats, sides: Floats) -> None:
        self._target, self._sides = target, sides
        self._inverse = np.linalg.inv(sides.T @ sides + np.eye(sides.shape[1]))
        self._misfit = target - sides @ (self._inverse @ (target @ sides))

    def fit(self, terms: Collection[Floats]) -> tuple[float, list[Floats]]:
        """By how much these further columns raise the log-likelihood, and their weights."""
        columns = np.column_stack([np.empty((len(self._target), 0)), *terms])
        shared, along = columns.T @ self._sides, self._misfit @ columns
        information = columns.T @ columns - shared @ self._inverse @ shared.T + np.eye(len(along))
        weights = np.linalg.solve(information, along)
        ends = np.cumsum([each.shape[1] for each in terms], dtype=int)
        return float(weights @ along / 2), np.split(weights, ends)[:-1]

    def needed(self, terms: dict[str, Floats]) -> dict[str, Floats]:
        """The weights of the terms that are left, once those that are not missed have gone."""
        if not terms:
            return {}
        whole, weights = self.fit(terms.values())
        found = dict(zip(terms, weights, strict=True))
        others = {name: {key: terms[key] for key in terms if key != name} for name in terms}
        gains = {
            name: (whole - self.fit(others[name].values())[0])
            / _LEAST_GAINS[name]
            * (np.linalg.norm(found[name]) > _LEAST_SIZES[name])
            for name in terms
        }
        weakest = min(gains, key=gains.__getitem__)
        return found if gains[weakest] > 1 else self.needed(others[weakest])


def with_slow_errors(stated: Sensor, model: WorkingModel, recording: Recording) -> WorkingModel:
    """Of one arm. What the model has beyond the `stated` tail and bow is decided afresh."""
    sensor, response, link_v = model.voltage, response_of(model), model.converter.dc_link_v
    passes = [filter_arm(model, recording.block, recording.arms, 0, may_wake=False)]
    arm = arm_signals(model, recording, passes)[0]
    samples = readings_of(model, [arm], response)
    scale_v = _scales_v(model, samples, passes[0], recording.is_unsigned(model, 0))
    samples, scale_v = samples.only(np.isfinite(scale_v)), scale_v[np.isfinite(scale_v)]
    target_v, sides_v = _target_and_sides(model, samples, passes[0])
    full_scale, volts = sensor.full_scale or link_v, arm.v_arm[samples.rows]
    bow_v = 4 * volts * (1 - np.abs(volts) / full_scale)
    target_v += (sensor.bow_share - stated.bow_share) * bow_v
    if share := sensor.tail_share - stated.tail_share:
        target_v += share * tail_v(model, arm, response, sensor.tail_s)[samples.rows]
    regression = _Regression(target_v / scale_v, sides_v / scale_v[:, None])

    def term(name: str, *columns_v: Floats) -> Floats:
        return np.column_stack(columns_v) * _STDS[name] / scale_v[:, None]

    # Only near the output's frequency does hum look like a voltage. It may drift against that.
    angle = math.tau * samples.rows / model.cycle
    waves_v = link_v * np.array([np.cos(angle), np.sin(angle)])
    waves_v = np.vstack([waves_v, waves_v * np.interp(angle, angle[[0, -1]], [-1, 1])])
    terms = {"hum": term("hum", *waves_v)}
    if model.voltage_groups == 1:  # the sum of several sensors has no bow of its own
        terms["bow"] = term("bow", bow_v)
    times_s = _TAIL_TIMES_S[min(mean_delay_s(sensor) / 2, _TAIL_TIMES_S[-2]) < _TAIL_TIMES_S]
    tails = {
        each: term("tail", tail_v(model, arm, response, each)[samples.rows])
        for each in ([stated.tail_s] if stated.tail_share else times_s.tolist())
    }
    tail_s = max(tails, key=lambda each: regression.fit([*terms.values(), tails[each]])[0])
    found = regression.needed(terms | {"tail": tails[tail_s]})
    if abs(found.get("tail", [0.0])[0]) * _STDS["tail"] < _HUM_LIKE_TAIL:
        found = regression.needed({"hum": terms["hum"]}) | found

    for name, keys in (("tail", {"tail_s": tail_s}), ("bow", {"full_scale": full_scale})):
        share = getattr(stated, f"{name}_share") + _STDS[name] * found.get(name, [0.0])[0]
        keys[f"{name}_share"] = float(np.clip(share, -_MOST_SHARE, _MOST_SHARE))
        model = model.changed(
            voltage=keys if name in found else stated.model_dump(include=set(keys))
        )
    hum_v = _STDS["hum"] * found.get("hum", np.zeros(len(waves_v))) @ waves_v
    return replace(model, hum_v=max(model.hum_v, _HUM_MARGIN * math.sqrt(2) * float(hum_v.std())))


def _scales_v(
    model: WorkingModel, samples: VoltageSamples, filtered: FilterPass, unsigned: NDArray[np.bool_]
) -> Floats:
    """Each sample's σ: wider near an edge or a zero of the current, and NaN for an outlier."""
    response, converter = response_of(model), model.converter
    spiked = samples.pairs.within(response.onset_s - NEAR_S, response.onset_s + _PICKUP_S)
    moving = samples.unsettled(response) + np.bincount(spiked.row, minlength=len(samples))
    noise_v = model.voltage_noise_v + 1e-5 * converter.dc_link_v
    scale_v = np.hypot(noise_v, _EDGE_ERROR * converter.rated_module_v * moving)
    scale_v += (
        unsigned[samples.rows] * _UNSIGNED_DROPS * converter.modules * abs(filtered.junction_v)
    )
    innovation_v = filtered.innovation_v[samples.rows]
    scale_v *= max(spread((innovation_v / scale_v)[scale_v <= np.median(scale_v)]), 1.0)
    return np.where(np.abs(innovation_v) < _OUTLIER * scale_v, scale_v, np.nan)


def _target_and_sides(
    model: WorkingModel, samples: VoltageSamples, filtered: FilterPass
) -> tuple[Floats, Floats]:
    """The innovations under the nameplate's drops, and one σ of each side term."""
    converter, count, response = model.converter, model.converter.modules, response_of(model)
    rated_v, unstated_ohm = converter.rated_module_v, 1e-5 / converter.capacitance_f
    module_ohm = converter.esr_ohm + converter.path_resistance_ohm
    stds = np.full(samples.sides.shape[1], rated_v)
    stds[:5] = (  # in the order of `VoltageSamples.sides`
        converter.dc_link_v,
        count * (converter.path_drop_v + 0.002 * rated_v),
        count * (0.3 * module_ohm + unstated_ohm),
        converter.esr_ohm + unstated_ohm,
        0.1,
    )
    sides_v = samples.sides * stds
    if response.rise_s > NEAR_S:  # a slow response that is a little off looks like a slow error
        slower = stretched(response.shape, 0.0, response.rise_s * (1 + _RISE_STD))
        later = replace(response, onset_s=response.onset_s + _RISE_STD * response.rise_s)
        others = replace(slower, onset_s=response.onset_s), later
        changes_v = [
            samples.plain_misfit_v(each) - samples.plain_misfit_v(response) for each in others
        ]
        sides_v = np.column_stack([sides_v, *changes_v])
    learnt = count * (filtered.junction_v - converter.path_drop_v), filtered.extra_ohm
    return filtered.innovation_v[samples.rows] + samples.sides[:, 1:3] @ learnt, sides_v
