"""A first outline of the voltage sensor, which needs no starting value.

With n(t) modules inserted, all at the voltage W, the sensor reads v(t) = W·∫ h(τ)·n(t − τ) dτ.
For h ≥ 0 on a grid of delays, that is a convex problem. So it cannot be caught by the false
delays, one carrier slot apart, at which the ripple of n repeats.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import settled_from
from orchestrator.calibration.data.smoothing import bridged, moving_mean, regress, spread
from orchestrator.calibration.filter_probe import Toggles
from orchestrator.calibration.working_model import WorkingModel

_BINS, _ZOOMS = 128, 4  # delays on the grid, and how often it is refined: to below a µs
_LEAST_REACH_S, _LEAST_REACH_SAMPLES = 600e-6, 4  # more than a logger or a filter usually adds
_MOST_ROWS = 4000  # samples, for speed
_EVEN_WEIGHT = 0.4  # of the bins stay spread evenly, so that a refined grid can still move
_DRIFT_ORDER = 5  # of the polynomial that follows the modules' mean voltage through a start
_RIDGE, _SUM_WEIGHT = 1e-5, 100.0  # for each sample: they make h unique, and hold its sum at 1


@dataclass(frozen=True)
class SensorOutline:
    """One arm's voltage against its gates."""

    times_s: Floats
    """After an edge of the gates, when the reading has covered 20, 50 and 80 % of the step."""
    module_v: Floats
    """The mean module voltage at each sample."""


def reach_s(model: WorkingModel) -> float:
    """How far before and after the stated delay the reading is looked for."""
    return max(_LEAST_REACH_S, _LEAST_REACH_SAMPLES / model.sample_hz)


def inserted_time(toggles: Toggles, times: Floats) -> Floats:
    """∫ n dt up to these times, in samples."""
    knots = np.r_[min(times.min(), -1.0), toggles.time, max(times.max(), toggles.time[-1]) + 1]
    counts = toggles.first_state.sum() + np.r_[0, np.cumsum(toggles.change)]
    return np.interp(times, knots, np.r_[0, np.cumsum(counts * np.diff(knots))])


def outline(model: WorkingModel, toggles: Toggles, v_arm: Floats, i_arm: Floats) -> SensorOutline:
    """`v_arm` is NaN where it must not be used."""
    samples, hz = np.arange(len(v_arm), dtype=float), model.sample_hz
    count = np.diff(inserted_time(toggles, np.r_[samples, len(samples)] - 0.5))
    count = moving_mean(count, model.cycle / 20)
    usable = np.flatnonzero(np.isfinite(v_arm) & (samples > settled_from(len(samples))))
    rows = np.sort(np.random.default_rng(0).permutation(usable)[:_MOST_ROWS])

    # W is a constant, plus a slow drift, plus a ripple that follows the arm's charge.
    charge = np.cumsum(count * bridged(i_arm))
    places = np.interp(samples, rows[[0, -1]], [-1, 1])
    drifts = np.polynomial.legendre.legvander(places, _DRIFT_ORDER)[:, 1:]
    changes = np.column_stack([charge - moving_mean(charge, model.cycle), drifts])
    others = np.column_stack([count[:, None] * changes, count, np.ones(len(v_arm))])
    mean_v = float(v_arm[rows].mean() / count[rows].mean())

    borders = (model.voltage_onset_s + reach_s(model) * np.linspace(-1, 1, _BINS + 1)) * hz
    for _ in range(_ZOOMS):
        counts = -np.diff(inserted_time(toggles, rows[:, None] - borders)) / np.diff(borders)
        shares = _impulse_response(counts, others[rows], v_arm[rows] / mean_v) + 1e-12
        times = np.interp([0.2, 0.5, 0.8], np.cumsum(np.r_[0, shares]) / shares.sum(), borders)
        borders = _finer(borders, shares)
    weights = regress(others[rows], v_arm[rows] - mean_v * counts @ shares)[0]
    return SensorOutline(times / hz, mean_v + changes @ weights[: changes.shape[1]])


def _finer(borders: Floats, weights: Floats) -> Floats:
    """As many bins over the same delays, but most of them where the weights are."""
    wanted = np.convolve(weights, [0.25, 0.5, 0.25], "same")
    wanted += _EVEN_WEIGHT * np.diff(borders) / np.ptp(borders)
    return np.interp(
        np.linspace(0, wanted.sum(), len(borders)), np.r_[0, np.cumsum(wanted)], borders
    )


def _impulse_response(counts: Floats, others: Floats, v_arm: Floats) -> Floats:
    """Weights ≥ 0 that add up to 1 for the columns of `counts`, beside free ones for `others`."""
    used = np.ones(len(v_arm), bool)
    for _ in range(2):  # the second time without the spikes
        basis = np.linalg.qr(others[used])[0]
        table = np.column_stack([counts[used], v_arm[used]])
        table -= basis @ (basis.T @ table)
        total = np.ones(counts.shape[1] + 1)
        gram = table.T @ table + _SUM_WEIGHT * len(table) * np.outer(total, total)
        # The ridge shares a weight evenly among delays that the samples cannot tell apart.
        ridge = _RIDGE * len(table) * np.eye(counts.shape[1])
        root = np.linalg.cholesky(gram[:-1, :-1] + ridge)
        weights = nnls(root.T, np.linalg.solve(root, gram[:-1, -1]), maxiter=30 * _BINS)[0]
        misfit = table[:, -1] - table[:, :-1] @ weights
        used[used] = np.abs(misfit) <= 5 * spread(misfit) + 1
    return np.asarray(weights)
