"""The arm voltage's samples, and by how much a step response g misses them:

    v = Σ S_j·W_j + Σ ±W_j·(g(age of each toggle) − 1) + side terms

The side terms are the sensor's offset, the switches' drops, the ESR and errors in the voltages W.
The filter bends those to make up for a wrong g, so they are fitted afresh for every g.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.signal import lfilter

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import settled_from
from orchestrator.calibration.data.smoothing import bridged, moving_mean, regress
from orchestrator.calibration.filter_probe import Toggles
from orchestrator.calibration.sensors.response import EDGE_BLUR_S, NEAR_S, Response
from orchestrator.calibration.working_model import WorkingModel

_LEAST_LEAD_S, _LEAST_TAIL_S = 10e-6, 150e-6  # about an edge, where even a fast sensor may ring
_MOST_SIDE_COLUMNS = 48  # past this, an arm's modules share one side term, for speed
_SIDE_LIMIT = 0.05  # of a module's voltage; a larger misfit pulls the side terms no further


@dataclass(frozen=True)
class ArmSignals:
    """One arm, as far as the fit of the response needs it."""

    toggles: Toggles
    v_arm: Floats
    """NaN where it must not be used."""
    i_arm: Floats
    voltage_v: Floats
    """Each module's, by [sample, module]."""


@dataclass(frozen=True)
class Pairs:
    """Each pair of a sample and a toggle near it, in order of the toggle's age at that sample."""

    row: NDArray[np.intp]
    age_s: Floats
    step_v: Floats
    dead: NDArray[np.bool_]
    """Whether the toggle waited for the dead time to end."""

    def __getitem__(self, which: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Pairs":
        return Pairs(self.row[which], self.age_s[which], self.step_v[which], self.dead[which])

    def within(self, first_s: float, last_s: float) -> "Pairs":
        return self[slice(*np.searchsorted(self.age_s, [first_s, last_s]))]

    def by_age(self) -> "Pairs":
        return self[np.argsort(self.age_s)]


@dataclass(frozen=True)
class VoltageSamples:
    """Samples of the arm voltage, with all that is needed to try a response on them."""

    rest_v: Floats
    """What a sensor leaves unexplained that shows each whole step after `step_age_s`."""
    step_age_s: float
    pairs: Pairs
    sides: Floats
    """By [sample, side term]: 1, sign(i), i, n·i, n·ripple, and then each module's weight or n."""
    sides_v: Floats
    """What they have taken out of `rest_v`."""
    rows: NDArray[np.intp]
    """Each sample's number in its arm."""
    module_v: float

    def __len__(self) -> int:
        return len(self.rest_v)

    def misfit_v(self, response: Response) -> Floats:
        misfit_v = self.plain_misfit_v(response)
        limit_v = _SIDE_LIMIT * self.module_v
        return misfit_v - self._basis @ (np.clip(misfit_v, -limit_v, limit_v) @ self._basis)

    def plain_misfit_v(self, response: Response) -> Floats:
        """With the side terms as they are."""
        times_s, shares = response.curve()
        extra_s = response.extra_dead_s
        near = self.pairs.within(
            min(times_s[0], self.step_age_s) - abs(extra_s),
            max(times_s[-1], self.step_age_s) + abs(extra_s),
        )
        shown = np.interp(near.age_s - extra_s * near.dead, times_s, shares)
        shown -= near.age_s >= self.step_age_s
        return self.rest_v - np.bincount(near.row, shown * near.step_v, len(self))

    @cached_property
    def _basis(self) -> Floats:
        """Orthonormal columns that span the side terms."""
        sides = self.sides / (np.linalg.norm(self.sides, axis=0) + 1e-300)
        sizes, directions = np.linalg.eigh(sides.T @ sides)
        return np.asarray(sides @ (directions[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])))

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """With some of the samples."""
        pairs = self.pairs[kept[self.pairs.row]]
        pairs = replace(pairs, row=(np.cumsum(kept) - 1)[pairs.row])
        cut = {name: getattr(self, name)[kept] for name in ("rest_v", "sides", "sides_v", "rows")}
        return replace(self, pairs=pairs, **cut)

    def unsettled(self, response: Response) -> Floats:
        """For each sample, the steps that its reading may still be following."""
        moving = response.unsettled(self.pairs.age_s)
        return np.bincount(self.pairs.row, moving, len(self)).astype(float)


def readings_of(
    model: WorkingModel, arms: Sequence[ArmSignals], response: Response, rise_s: float = 0.0
) -> VoltageSamples:
    """All arms' usable samples, for trying responses near this one, or as slow as `rise_s`."""
    by_module = len(arms) * model.converter.modules <= _MOST_SIDE_COLUMNS
    rise_s = max(rise_s, response.rise_s)
    parts = [_arm_readings(model, arm, response, rise_s, by_module=by_module) for arm in arms]
    firsts = np.cumsum([0] + [len(part) for part in parts[:-1]])
    pairs = Pairs(
        np.concatenate([part.pairs.row + first for part, first in zip(parts, firsts, strict=True)]),
        np.concatenate([part.pairs.age_s for part in parts]),
        np.concatenate([part.pairs.step_v for part in parts]),
        np.concatenate([part.pairs.dead for part in parts]),
    )
    return VoltageSamples(
        rest_v=np.concatenate([part.rest_v for part in parts]),
        step_age_s=response.mean_s,
        pairs=pairs.by_age(),
        sides=block_diag(*(part.sides for part in parts)),
        sides_v=np.concatenate([part.sides_v for part in parts]),
        rows=np.concatenate([part.rows for part in parts]),
        module_v=float(np.mean([part.module_v for part in parts])),
    )


def _arm_readings(
    model: WorkingModel, arm: ArmSignals, response: Response, rise_s: float, *, by_module: bool
) -> VoltageSamples:
    toggles, hz, samples = arm.toggles, model.sample_hz, np.arange(len(arm.v_arm))
    # What a controller does at a sample's own instant, it does just after that sample.
    at_sample = toggles.time == np.round(toggles.time)
    toggles = replace(toggles, time=toggles.time + at_sample * EDGE_BLUR_S * hz / 2)
    voltage_v = _earlier(arm.voltage_v, (response.mean_s - model.switch_lag_s) * hz)
    arm_a = bridged(arm.i_arm)
    i_arm = _earlier(arm_a[:, None], (response.mean_s - model.current_lag_s) * hz)[:, 0]

    shown_from = np.ceil(toggles.time + response.mean_s * hz).astype(int)
    inserted = np.zeros((len(samples) + 1, len(toggles.first_state)))
    np.add.at(inserted, (np.clip(shown_from, 0, len(samples)), toggles.module), toggles.change)
    inserted = toggles.first_state + np.cumsum(inserted[:-1], axis=0)

    lead_s = 2 * rise_s + max(_LEAST_LEAD_S, 2 * model.converter.dead_time_s)
    tail_s = max(10 * rise_s, _LEAST_TAIL_S)
    ages = (response.onset_s - lead_s) * hz, (response.mean_s + tail_s) * hz
    row, toggle = _pairs(toggles, len(samples), *ages)
    toggle_a = np.interp(toggles.time + model.current_lag_s * hz, samples, arm_a)
    # The nudge keeps rounding from putting a toggle on the wrong side of `step_age_s`.
    age_s = (row - toggles.time[toggle]) / hz + 1e-12 * ((shown_from[toggle] <= row) - 0.5)
    step_v = toggles.change[toggle] * voltage_v[row, toggles.module[toggle]]
    step_v *= 1 + model.voltage.tail_share
    pairs = Pairs(row, age_s, step_v, ((toggles.change > 0) != (toggle_a > 0))[toggle]).by_age()

    # A sensor shows the errors in W through its response, as it shows W itself.
    weights, late = inserted.copy(), response.shown(age_s) - (shown_from[toggle] <= row)
    np.add.at(weights, (row, toggles.module[toggle]), toggles.change[toggle] * late)
    count, mean_v = weights.sum(axis=1), voltage_v.mean(axis=1)
    in_path = np.abs(weights).sum(axis=1)  # an ESR drops alike in either direction
    ripple_v = mean_v - moving_mean(mean_v, model.cycle)
    drops = [np.ones(len(samples)), np.sign(i_arm), i_arm, in_path * i_arm, count * ripple_v]
    sides = np.column_stack([*drops, weights if by_module else count])
    rest_v = arm.v_arm - (inserted * voltage_v).sum(axis=1)
    if share := model.voltage.tail_share:
        rest_v -= share * tail_v(model, arm, response, model.voltage.tail_s)
    rest_v[: settled_from(len(samples))] = np.nan
    readings = VoltageSamples(
        rest_v, response.mean_s, pairs, sides, rest_v, samples, float(np.median(mean_v))
    )
    misfit_v = readings.plain_misfit_v(response)
    sides_v = misfit_v - regress(sides, misfit_v)[1]
    return replace(readings, rest_v=rest_v - sides_v, sides_v=sides_v).only(np.isfinite(sides_v))


def tail_v(model: WorkingModel, arm: ArmSignals, response: Response, tail_s: float) -> Floats:
    """What a tail with a share of 1 adds to each sample: Σ ±W·exp(−age/`tail_s`)."""
    toggles, samples, rate = arm.toggles, len(arm.v_arm), 1 / (tail_s * model.sample_hz)
    arrival = toggles.time + (response.mean_s + EDGE_BLUR_S / 2) * model.sample_hz
    row = np.clip(np.ceil(arrival).astype(int), 0, samples)
    steps_v = toggles.change * arm.voltage_v[np.minimum(row, samples - 1), toggles.module]
    first_v = np.bincount(row, steps_v * np.exp(-np.abs(row - arrival) * rate), samples + 1)
    return np.asarray(lfilter([1.0], [1.0, -np.exp(-rate)], first_v[:samples]))


def _earlier(values: Floats, samples: float) -> Floats:
    """Each row as it was so many samples before, on a straight line between two rows."""
    places = np.clip(np.arange(len(values)) - samples, 0, len(values) - 1)
    below = np.minimum(places.astype(int), len(values) - 2)
    return np.asarray(values[below] + (places - below)[:, None] * np.diff(values, axis=0)[below])


def unsettled(toggles: Toggles, response: Response, samples: int, sample_hz: float) -> Floats:
    """For each of an arm's samples, the steps that its reading may still be following."""
    ages = (response.onset_s - NEAR_S) * sample_hz, (response.end_s + NEAR_S) * sample_hz
    row, toggle = _pairs(toggles, samples, *ages)
    moving = response.unsettled((row - toggles.time[toggle]) / sample_hz)
    return np.bincount(row, moving, samples).astype(float)


def _pairs(
    toggles: Toggles, samples: int, least_age: float, most_age: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each sample's number beside that of each toggle whose age, in samples, is in the range."""
    rows = np.arange(samples)
    first = np.searchsorted(toggles.time, rows - most_age)
    counts = np.searchsorted(toggles.time, rows - least_age) - first
    row = np.repeat(rows, counts)
    return row, np.arange(len(row)) + (first - (np.cumsum(counts) - counts))[row]
