"""Find the simplest chain of stages that explains how the arm voltage follows its edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from estimator_node.estimators.base import Floats
from estimator_node.estimators.sensor_response import mean_delay_s
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.sensors.readings import VoltageSamples
from orchestrator.calibration.sensors.response import EDGE_BLUR_S, Response
from plant_models.parameters import Sensor

_LIMITS = {
    "ringing_share": (0.01, 2.0),
    "ringing_hz": (1e3, 5e6),
    "ringing_decay_s": (0.2e-6, 1e-3),
    "time_constant_s": (0.03e-6, 1e-3),
    "first_order_hz": (160.0, 5e6),
    "second_order_hz": (200.0, 8e6),
    "average_s": (0.05e-6, 2e-3),
}
"""The keys that shape a step, and the range in which each is fitted."""

# Each is a kind of sensor. It is stretched in time before it is fitted.
_ONE_STAGE = (
    Sensor(time_constant_s=1e-6),
    Sensor(second_order_hz=2e5),
    *(Sensor(average_s=1e-6, average_order=order) for order in (1, 2, 3)),
)
_TWO_STAGES = (
    Sensor(time_constant_s=1e-6, first_order_hz=5e5),
    Sensor(time_constant_s=1e-6, second_order_hz=5e5),
    Sensor(time_constant_s=0.4e-6, second_order_hz=2e5),
    Sensor(time_constant_s=1e-6, average_s=2e-6),
    Sensor(time_constant_s=1e-6, average_s=1e-6, average_order=3),
    Sensor(second_order_hz=2e5, average_s=2e-6),
)
_RINGING_HZ = np.geomspace(5e3, 2e6, 90)  # 7 % apart, so that a start lies near the true one
_RINGING_CYCLES = (0.5, 1.5, 4.0)  # decay times, in periods
_LEAST_RINGING_SHARE, _LEAST_RINGING_PERIODS = 0.02, 0.25  # see `_rings`

_LOSS_SCALE = 3.0  # in σ of the noise; a misfit beyond it counts ever less
_LEAST_NOISE_SHARE = 0.002  # of a module's voltage: the model is no better than this
_ROUGH_SHARE = 0.1  # of a module's voltage: the loss's scale while the fit is still far off
# What one more fitted number must take off the cost: at least, and as a share of it. Samples in
# step with the carriers repeat the same errors in every cycle, so chance gains grow with the cost.
_LEAST_WORTH, _WORTH_SHARE = 12.0, 0.01
_STAGE_EXTRA = 0.5  # in numbers: what a stage costs beyond a delay, which is the likelier
_MOST_ROWS, _LEAST_ROWS, _MOST_PAIRS = 8000, 2000, 30_000  # samples and their edges, for speed
_DEAD_TIME_SHARE = 0.015  # of the samples must fit better with another dead time, not just a few
_MOST_STEPS = 20  # of the solver; a start that needs more is the wrong kind of sensor
_PINNED_FITS = 3  # the best so many are tried again with the onsets that cost nothing


@dataclass(frozen=True)
class ResponseFit:
    response: Response
    cost: float
    numbers: float
    """How many were fitted. One that shapes the step counts for more than a delay."""


class ResponseFitter:
    """Scores and fits responses on the same samples, with a loss that outliers cannot pull."""

    def __init__(self, readings: VoltageSamples, noise_v: float) -> None:
        self.readings, self.scale_v = readings, noise_scale_v(noise_v, readings.module_v)

    def cost(self, response: Response) -> float:
        return robust_cost(self.readings.misfit_v(response), self.scale_v)

    def fit(self, start: Response, *, onset: bool = True, dead: bool = False) -> ResponseFit:
        """Fit the stages that `start` has, and also its onset or dead time if asked."""
        keys, unit_s = _fitted_keys(start.shape), max(start.rise_s, EDGE_BLUR_S)
        low, high = np.log([_LIMITS[key] for key in keys]).reshape(-1, 2).T
        first = np.clip(np.log([getattr(start.shape, key) for key in keys]), low, high)

        def response(steps: Floats) -> Response:
            values = np.exp(np.clip(first + steps[: len(keys)], low, high)).tolist()
            shape = start.shape.model_copy(update=dict(zip(keys, values, strict=True)))
            # The data fix the mean delay far better than the onset, so that is what is moved.
            mean_s = start.mean_s + unit_s * steps[len(keys)] if onset else 0.0
            onset_s = mean_s - mean_delay_s(shape) if onset else start.onset_s
            return Response(shape, onset_s, start.extra_dead_s + dead * unit_s * steps[-1])

        def misfit(steps: Floats) -> Floats:
            """Its squares add up to the loss."""
            scaled = self.readings.misfit_v(response(steps - 1)) / self.scale_v
            return np.asarray(np.sign(scaled) * np.sqrt(np.log1p(scaled**2)))

        found, numbers = start, len(keys) + onset + dead
        if numbers:
            # Begun at 1, since the solver's steps and its first stride scale with the start.
            options = {"diff_step": 1e-3, "ftol": 5e-4, "xtol": 1e-4, "max_nfev": _MOST_STEPS}
            found = response(least_squares(misfit, np.ones(numbers), **options).x - 1)
        return ResponseFit(found, self.cost(found), numbers + _STAGE_EXTRA * len(keys))


def noise_scale_v(noise_v: float, module_v: float) -> float:
    """The scale of the loss."""
    return _LOSS_SCALE * max(noise_v, _LEAST_NOISE_SHARE * module_v)


def robust_cost(misfit_v: Floats, scale_v: float) -> float:
    """Cauchy's loss, scaled to be the negative log-likelihood of misfits within the noise."""
    return float(_LOSS_SCALE**2 / 2 * np.log1p((misfit_v / scale_v) ** 2).sum())


def worth(cost: float) -> float:
    """By how much a cost must fall to justify one more fitted number, or another setting."""
    return max(_LEAST_WORTH, _WORTH_SHARE * cost)


def _fitted_keys(shape: Sensor) -> list[str]:
    keys = [key for key in _LIMITS if getattr(shape, key)]
    return [key for key in keys if shape.ringing_share or not key.startswith("ringing")]


def stretched(kind: Sensor, middle_s: float, rise_s: float) -> Response:
    """A sensor of this kind that takes so long from 20 to 80 % of a step, and is half-way then."""
    factor = rise_s / Response(kind, 0.0).rise_s
    values = {
        key: getattr(kind, key) * (1 / factor if key.endswith("_hz") else factor)
        for key in _fitted_keys(kind)
    }
    shape = kind.model_copy(update={key: np.clip(values[key], *_LIMITS[key]) for key in values})
    return Response(shape, middle_s - Response(shape, 0.0).times_s(0.5)[0])


def _thinned(readings: VoltageSamples, near: Response) -> VoltageSamples:
    """Few enough samples to be quick. They are drawn, since a stride would beat with the PWM."""
    pairs_per_row = len(readings.pairs.within(near.onset_s, near.end_s).row) / len(readings)
    wanted = np.clip(_MOST_PAIRS / (pairs_per_row + 1e-9), _LEAST_ROWS, _MOST_ROWS)
    draws = np.random.default_rng(0).random(len(readings.rest_v))
    return readings.only(draws < wanted / len(draws))


def rough_response(readings: VoltageSamples, near: Response, *, dead: bool = False) -> Response:
    """The best single stage, and the `dead` time if asked, from a start that may be some µs off."""
    readings = _thinned(readings, near)
    wide = ResponseFitter(readings, _ROUGH_SHARE * readings.module_v / _LOSS_SCALE)
    middle_s = near.times_s(0.5)[0]
    rise_s = max(near.rise_s, 5 * EDGE_BLUR_S)
    starts = [stretched(kind, middle_s, rise_s) for kind in _ONE_STAGE[:3]]
    fits = [wide.fit(start, dead=dead).response for start in starts]
    fitter = ResponseFitter(readings, min(spread(readings.misfit_v(each)) for each in fits))
    best = min((fitter.fit(each, dead=dead) for each in fits), key=lambda fit: fit.cost)
    if abs(extra_s := best.response.extra_dead_s) < 2 * EDGE_BLUR_S:
        return replace(best.response, extra_dead_s=0.0)
    as_told = fitter.fit(Response(best.response.shape, best.response.onset_s + extra_s / 2))
    gains_v = np.abs(readings.misfit_v(as_told.response)) - np.abs(readings.misfit_v(best.response))
    is_widespread = np.mean(gains_v > fitter.scale_v) > _DEAD_TIME_SHARE
    differs = is_widespread and as_told.cost > best.cost + 3 * worth(best.cost)
    return best.response if differs else as_told.response


def refitted(readings: VoltageSamples, near: Response) -> Response:
    """The same stages, with better values."""
    readings = _thinned(readings, near)
    return ResponseFitter(readings, spread(readings.misfit_v(near))).fit(near).response


def is_bettered(readings: VoltageSamples, near: Response, *, onset: bool) -> bool:
    """Whether these samples clearly want other values, or a lag where there is none."""
    readings = _thinned(readings, near)
    fitter = ResponseFitter(readings, spread(readings.misfit_v(near)))
    cost, starts = fitter.cost(near), [near]
    if not near.rise_s > EDGE_BLUR_S:
        starts.append(replace(stretched(_ONE_STAGE[0], 0.0, 1e-5), onset_s=near.onset_s))
    return min(fitter.fit(each, onset=onset).cost for each in starts) < cost - 3 * worth(cost)


def simplest_response(
    readings: VoltageSamples, near: Response, stated: Sensor, onsets_s: Sequence[float]
) -> Response:
    """The `stated` shape and these onsets cost nothing, so they are kept if they fit."""
    readings = _thinned(readings, near)
    fitter = ResponseFitter(readings, spread(readings.misfit_v(near)))
    middle_s, rise_s = near.times_s(0.5)[0], max(near.rise_s, 2 * EDGE_BLUR_S)
    kinds = _ONE_STAGE + _TWO_STAGES * bool(rise_s > 3 * EDGE_BLUR_S)
    fits = [fitter.fit(stretched(kind, middle_s, rise_s)) for kind in kinds]
    middle_s = min(fits, key=lambda fit: fit.cost).response.times_s(0.5)[0]
    fits = [fit for fit in fits if fit.response.rise_s > 1.5 * EDGE_BLUR_S]
    fits += _as_it_is(fitter, Sensor(), middle_s, onsets_s)
    fits += _with_ringing(fitter, _by_price(fits)[0])
    if _rings(near.shape):
        fits.append(fitter.fit(near))
    for fit in _by_price(fits)[:_PINNED_FITS]:
        fits += [fitter.fit(replace(fit.response, onset_s=each), onset=False) for each in onsets_s]
    return _by_price(fits + _as_it_is(fitter, stated, middle_s, onsets_s))[0].response


def best_start(readings: VoltageSamples, near: Response) -> Response:
    """The same stages with better values, unless a single stage fits better still."""
    starts = refitted(readings, near), rough_response(readings, near)
    readings = _thinned(readings, near)
    noise_v = min(spread(readings.misfit_v(each)) for each in starts)
    return min(starts, key=ResponseFitter(readings, noise_v).cost)


def held_response(
    readings: VoltageSamples,
    rise_s: float,
    stated: Sensor,
    onsets_s: Sequence[float],
    earliest_s: float,
) -> Response:
    """Held gates show a response only at whole samples, which is enough for one number.

    Of onsets that fit equally, the last is taken. The earliest possible one must fit better.
    """
    starts = [
        replace(stretched(kind, 0.0, rise_s), onset_s=onset_s)
        for kind in _ONE_STAGE[:2]
        for onset_s in dict.fromkeys(onsets_s)
    ]
    whole = [Response(shape, onset_s) for shape in (Sensor(), stated) for onset_s in onsets_s]
    readings = _thinned(readings, starts[0])
    fitter = ResponseFitter(
        readings, min(spread(readings.misfit_v(each)) for each in (*starts, *whole))
    )
    fits = [fitter.fit(each, onset=False) for each in starts]
    for kind in _ONE_STAGE[:2]:
        start = replace(stretched(kind, 0.0, 2 * rise_s), onset_s=earliest_s)
        fit = fitter.fit(start, onset=False)
        fits.append(replace(fit, numbers=fit.numbers + 1))
    return _by_price(fits + [ResponseFit(each, fitter.cost(each), 0) for each in whole])[0].response


def _by_price(fits: Sequence[ResponseFit]) -> list[ResponseFit]:
    """The best first, once each has paid for its numbers. Of equals, the later one leads."""
    price = worth(min(fit.cost for fit in fits))
    return sorted(fits, key=lambda fit: -fit.cost - price * fit.numbers)[::-1]


def _as_it_is(
    fitter: ResponseFitter, shape: Sensor, middle_s: float, onsets_s: Sequence[float]
) -> list[ResponseFit]:
    """A shape that is not fitted: at these onsets, and at the best one if that is another."""
    centred = Response(shape, middle_s - Response(shape, 0.0).times_s(0.5)[0])
    shifts_s = max(centred.rise_s / 10, 2 * EDGE_BLUR_S) * np.linspace(-1, 1, 41)
    costs = np.array([fitter.cost(Response(shape, centred.onset_s + each)) for each in shifts_s])
    best_s = centred.onset_s + float(np.median(shifts_s[costs <= costs.min() + 1]))
    own = [best_s] if min(abs(best_s - each) for each in onsets_s) > EDGE_BLUR_S else []
    responses = [Response(shape, each) for each in (*own, *onsets_s)]
    return [
        ResponseFit(each, fitter.cost(each), each.onset_s not in onsets_s) for each in responses
    ]


def _with_ringing(fitter: ResponseFitter, fit: ResponseFit) -> list[ResponseFit]:
    """Its frequency has many false minima, so a grid gives the starts."""
    plain, price = fit.response, worth(fit.cost)
    readings, half_s = fitter.readings, plain.times_s(0.5)[0]
    misfit_v = np.clip(readings.misfit_v(plain), *0.3 * readings.module_v * np.array([-1, 1]))
    scores = []
    for hz in _RINGING_HZ[_RINGING_HZ * plain.rise_s < 0.6]:
        for cycles in _RINGING_CYCLES:
            near = readings.pairs.within(half_s, half_s + 3 * cycles / hz)
            wave = near.step_v * np.exp((near.age_s - half_s) * hz * complex(-1 / cycles, math.tau))
            along = abs(wave @ misfit_v[near.row]) ** 2
            scores.append((along / (np.vdot(wave, wave).real + 1e-300), float(hz), cycles))
    if not scores or max(scores)[0] < price * (fitter.scale_v / _LOSS_SCALE) ** 2:
        return []
    wide = ResponseFitter(readings, _ROUGH_SHARE * readings.module_v / _LOSS_SCALE)
    _, hz, cycles = max(scores)
    ringing = {"ringing_share": 0.3, "ringing_hz": hz, "ringing_decay_s": cycles / hz}
    slower = [stretched(kind, half_s, max(plain.rise_s, 0.1 / hz)) for kind in _ONE_STAGE[:2]]
    fits = []
    for base in (Response(Sensor(), half_s), plain, *slower):
        start = replace(base, shape=base.shape.model_copy(update=ringing))
        fits.append(fitter.fit(wide.fit(start).response))
    return [each for each in fits if _rings(each.response.shape)]


def _rings(shape: Sensor) -> bool:
    """A small or a single hump is only the fit's way to bend some other stage."""
    periods = shape.ringing_decay_s * shape.ringing_hz
    lasts = periods > _LEAST_RINGING_PERIODS and shape.ringing_decay_s > 3 * EDGE_BLUR_S
    lasts &= shape.ringing_hz * EDGE_BLUR_S < 0.5  # a faster one fits single samples by chance
    return lasts and shape.ringing_share > _LEAST_RINGING_SHARE
