"""Carry an arm's estimates forward to when a new order of insertion will act.

A sorter that acts on old voltages goes on charging modules that have caught up meanwhile, which
doubles the spread. But the orders that are on their way say which modules will be inserted, and
the last output cycle says how many, and with what current.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, ArmSetup, Floats

_ORDERS_KEPT = 16
_POINTS = 5  # in each period, at which the charge is summed
_PLAUSIBLE_FACTOR = 2  # between an estimated capacitance and the nameplate's
_LONGEST_CYCLE = 2000  # in periods; a longer one's waveforms hardly move within a few


class Lookahead:
    """Call `predict` and then `sent` at the end of each period, or else `skipped`."""

    def __init__(self, setup: ArmSetup, period_samples: int) -> None:
        converter, period_s = setup.converter, period_samples / setup.sample_hz
        self._point_s, self._nameplate_f = period_s / _POINTS, converter.capacitance_f
        self._cycle = 1 / (setup.modulation.output_hz * period_s)
        self._orders = np.zeros((_ORDERS_KEPT, converter.modules))  # the newest first
        # The arm current and the count of inserted modules at each period's end, the newest last.
        self._past = np.full((2, min(math.ceil(self._cycle), _LONGEST_CYCLE) + 1), np.nan)
        self._ages = np.arange(1.0 - self._past.shape[1], 1)
        self._places = np.arange(converter.modules)
        self._ahead = (np.arange(_ORDERS_KEPT * _POINTS) + 0.5) / _POINTS

    def predict(
        self, samples: ArmSamples, row: int, voltage_v: Floats, capacitance_f: Floats | None = None
    ) -> Floats:
        """The voltages once the orders that are on their way have had their turn."""
        states = samples.gates[row] > 0 if samples.levels is None else samples.levels[row]
        self._note(samples.i_arm[row], float(states.sum()))
        coming = self._orders[: self._on_their_way(samples, row)][::-1]
        if not coming.any():
            return voltage_v
        current_a, count = (self._foreseen(past, len(coming)) for past in self._past)
        # Under a negative count, full bridges are inserted in reverse.
        if samples.levels is not None:
            current_a, count = np.where(count < 0, -current_a, current_a), np.abs(count)
        # The largest offset is inserted first under a charging current, and last otherwise.
        rank = np.empty((len(coming), 1, len(voltage_v)))
        for ranks, order in zip(rank, coming, strict=True):
            ranks[0, (-order).argsort()] = self._places
        rank = np.where(current_a < 0, len(voltage_v) - 1 - rank, rank)
        inserted = np.clip(count - rank, 0, 1) * coming.any(axis=1).reshape(-1, 1, 1)
        # ΔV_j = Σ S_j·i·Δt / C_j
        charge_c = self._point_s * (inserted * current_a).sum(axis=(0, 1))
        return np.asarray(voltage_v + charge_c / self._plausible_f(capacitance_f))

    def sent(self, offsets: Floats | float) -> None:
        self._orders[1:] = self._orders[:-1]
        self._orders[0] = offsets

    def skipped(self) -> None:
        """A period with no command: the modules take turns, and all gain alike."""
        self._note(np.nan, np.nan)
        self.sent(0.0)

    def state(self) -> dict[str, NDArray[Any]]:
        return {"orders": self._orders, "past": self._past}

    def _plausible_f(self, estimated_f: Floats | None) -> Floats | float:
        if estimated_f is None:
            return self._nameplate_f
        least_f, most_f = (
            self._nameplate_f / _PLAUSIBLE_FACTOR,
            self._nameplate_f * _PLAUSIBLE_FACTOR,
        )
        return np.fmax(np.fmin(estimated_f, most_f), least_f)

    def _note(self, current_a: float, count: float) -> None:
        self._past[:, :-1] = self._past[:, 1:]
        self._past[:, -1] = current_a, count

    def _on_their_way(self, samples: ArmSamples, row: int) -> int:
        """How many orders are newer than the one in force. A simulated plant has one."""
        if samples.signed_offset is None or not (np.abs(samples.signed_offset[row]) > 0).any():
            return 1
        return int(np.abs(self._orders - samples.signed_offset[row]).sum(axis=1).argmin())

    def _foreseen(self, past: Floats, periods: int) -> Floats:
        """x(t) = x(now) + x(t − cycle) − x(now − cycle), by [period, point, 1]."""
        ahead = self._ahead[: periods * _POINTS]
        before = np.interp(np.append(ahead, 0) - self._cycle, self._ages, past)
        change = before[:-1] - before[-1]
        foreseen: Floats = past[-1] + np.where(np.isnan(change), 0, change)
        return foreseen.reshape(periods, _POINTS, 1)
