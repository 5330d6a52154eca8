"""A first outline of the voltage sensor, which needs no starting value.

With n(t) modules inserted, all at the voltage W, the sensor reads v(t) = W·∫ h(τ)·n(t − τ) dτ.
For h ≥ 0 on a grid of delays, that is a convex problem. So it cannot be caught by the false
delays, one carrier slot apart, at which the ripple of n repeats.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.smoothing import bridged, moving_mean, regress, spread
from orchestrator.calibration.filter_probe import SETTLING_SHARE, Toggles
from orchestrator.calibration.working_model import Guess

_BINS, _ZOOMS = 128, 4
_LEAST_REACH_S, _LEAST_REACH_SAMPLES = 600e-6, 4
_MOST_ROWS = 4000
_EVEN_WEIGHT = 0.4
_DRIFT_ORDER = 5
_RIDGE, _SUM_WEIGHT = 1e-5, 100.0


@dataclass(frozen=True)
class Outline:
    """One arm's voltage against its gates."""

    times_s: Floats
    """After an edge of the gates, when the reading has covered 20, 50 and 80 % of the step."""
    module_v: Floats
    """The mean module voltage at each sample."""


def reach_s(guess: Guess) -> float:
    """How far before and after the stated delay the reading is looked for."""
    return max(_LEAST_REACH_S, _LEAST_REACH_SAMPLES / guess.sample_hz)


def inserted_time(toggles: Toggles, times: Floats) -> Floats:
    """∫ n dt up to these times, in samples."""
    knots = np.r_[min(times.min(), -1.0), toggles.time, max(times.max(), toggles.time[-1]) + 1]
    counts = toggles.first_state.sum() + np.r_[0, np.cumsum(toggles.change)]
    return np.interp(times, knots, np.r_[0, np.cumsum(counts * np.diff(knots))])


def outline(guess: Guess, toggles: Toggles, v_arm: Floats, i_arm: Floats) -> Outline:
    """`v_arm` is NaN where it must not be used."""
    samples, hz = np.arange(len(v_arm), dtype=float), guess.sample_hz
    count = np.diff(inserted_time(toggles, np.r_[samples, len(samples)] - 0.5))
    count = moving_mean(count, guess.cycle / 20)
    usable = np.flatnonzero(np.isfinite(v_arm) & (samples > SETTLING_SHARE * len(samples)))
    rows = np.sort(np.random.default_rng(0).permutation(usable)[:_MOST_ROWS])

    # W is a constant, plus a slow drift, plus a ripple that follows the arm's charge.
    charge = np.cumsum(count * bridged(i_arm))
    places = np.interp(samples, rows[[0, -1]], [-1, 1])
    drifts = np.polynomial.legendre.legvander(places, _DRIFT_ORDER)[:, 1:]
    changes = np.column_stack([charge - moving_mean(charge, guess.cycle), drifts])
    others = np.column_stack([count[:, None] * changes, count, np.ones(len(v_arm))])
    mean_v = float(v_arm[rows].mean() / count[rows].mean())

    borders = (guess.voltage_onset_s + reach_s(guess) * np.linspace(-1, 1, _BINS + 1)) * hz
    for _ in range(_ZOOMS):
        counts = -np.diff(inserted_time(toggles, rows[:, None] - borders)) / np.diff(borders)
        shares = _impulse_response(counts, others[rows], v_arm[rows] / mean_v) + 1e-12
        times = np.interp([0.2, 0.5, 0.8], np.cumsum(np.r_[0, shares]) / shares.sum(), borders)
        borders = _finer(borders, shares)
    weights = regress(others[rows], v_arm[rows] - mean_v * counts @ shares)[0]
    return Outline(times / hz, mean_v + changes @ weights[: changes.shape[1]])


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
