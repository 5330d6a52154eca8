"""Sums of an estimator's voltage errors, from which its scores follow."""

import math
from dataclasses import dataclass

import numpy as np

from orchestrator.signals import Array, Block
from plant_models.clock import period_ends


@dataclass(frozen=True)
class ErrorSums:
    """Over the samples and modules whose true voltage is known. Those of two stretches add."""

    count: int = 0
    squares_v2: float = 0.0
    largest_v: float = -1.0
    largest_at: tuple[int, ...] = ()
    """The sample, and the places of the arm and the module."""
    within_3_std: int | None = None
    not_finite: int = 0

    @property
    def diverged(self) -> bool:
        return bool(self.not_finite) or not math.isfinite(self.squares_v2)

    def __add__(self, later: "ErrorSums") -> "ErrorSums":
        worst = later if later.largest_v > self.largest_v else self
        within = [each.within_3_std for each in (self, later) if each.within_3_std is not None]
        return ErrorSums(
            self.count + later.count,
            self.squares_v2 + later.squares_v2,
            worst.largest_v,
            worst.largest_at,
            sum(within) if within else None,
            self.not_finite + later.not_finite,
        )


def add_errors(sums: dict[str, ErrorSums], block: Block, every: int = 1) -> None:
    """Add each estimator's errors in every so many samples of `block`, if it has true voltages."""
    rows = period_ends(block.first, every)
    samples = range(block.first, block.first + len(block))[rows]
    if block.v_cap is not None and samples:
        for name, estimates in block.estimates.items():
            std_v = None if estimates.std_v is None else estimates.std_v[rows]
            added = _sums(samples, block.v_cap[rows], estimates.voltage_v[rows], std_v)
            sums[name] = sums.get(name, ErrorSums()) + added


def _sums(samples: range, true_v: Array, voltage_v: Array, std_v: Array | None) -> ErrorSums:
    with np.errstate(over="ignore", invalid="ignore"):
        error_v = np.abs(voltage_v - true_v)
        count, finite = int(np.isfinite(true_v).sum()), np.isfinite(error_v)
        within = None if std_v is None else int((error_v <= 3 * std_v).sum())
        error_v[~finite] = 0
        squares_v2 = float(np.square(error_v).sum())
    row, arm, module = map(int, np.unravel_index(error_v.argmax(), error_v.shape))
    largest_v, at = float(error_v[row, arm, module]), (samples[row], arm, module)
    return ErrorSums(count, squares_v2, largest_v, at, within, count - int(finite.sum()))
