"""The samples that calibration works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import Floats
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.signals import Block, switching_states, whole_legs
from plant_models.parameters import Sensor
from plant_models.signals import SIGNALS

_LONG_ARM_MODULES = 30  # past this, one arm has edges enough to fit a sensor
_SURE_SIGN_DEVIATIONS = 5.0  # of the current's noise, which leaves room for its offset
_SETTLING_SHARE = 0.2  # of the samples: the filter takes about this long to find the voltages


def settled_from(samples: int) -> int:
    """The first of so many samples on which a fit may rely."""
    return int(_SETTLING_SHARE * samples)


@dataclass(frozen=True)
class WiringFix:
    """A fault in one arm's wiring."""

    arm: str
    text: str
    negated: str | None = None
    """The signal whose sign is wrong."""
    columns: list[int] = field(default_factory=list)
    """For each module, the module in whose columns its gate was found, counted from 0."""


@dataclass(frozen=True)
class Recording:
    """What a plant measured while its modules switched. It holds no true value."""

    label: str
    arms: tuple[str, ...]
    block: Block
    columns: frozenset[str]
    """As `Plant.columns`."""
    fixes: tuple[WiringFix, ...] = ()
    """What has been done to the block."""

    def __len__(self) -> int:
        return len(self.block)

    def last(self, samples: float) -> Self:
        return replace(self, block=self.block.rows(-round(samples)))

    def legs(self) -> list[tuple[int, int]]:
        """The places of the upper and the lower arm, for each leg that has both."""
        return list(whole_legs(self.arms).values())

    def only(self, *arms: int) -> Self:
        """With just some of its arms."""
        signals: dict[str, Any] = {
            name: values if SIGNALS[name].per == "converter" else values[:, list(arms)]
            for name, values in self.block.arrays().items()
        }
        names = tuple(self.arms[arm] for arm in arms)
        return replace(self, arms=names, block=replace(self.block, **signals))

    def few_of(self, arms: Sequence[int]) -> list[int]:
        """Of arms with like sensors, enough to fit those: two, or one long one."""
        return list(arms[: 1 if self.block.gates.shape[2] > _LONG_ARM_MODULES else 2])

    def volts(self, model: WorkingModel, arm: int) -> Floats:
        """The arm's voltage. It is NaN if it clipped, or if the gates before it were lost."""
        model = model.of_arm(self.arms[arm])
        lost = (self.block.gates[:, arm] < 0).any(axis=1)
        reach = 2 + int(abs(model.voltage_onset_s) * model.sample_hz)
        unknown = np.convolve(lost, np.ones(2 * reach + 1), "same") > 0
        return np.where(unknown, np.nan, _unclipped(self.block.v_arm[:, arm], model.voltage))

    def amperes(self, model: WorkingModel, arm: int) -> Floats:
        """The arm's current. It is NaN if it clipped."""
        return _unclipped(self.block.i_arm[:, arm], model.of_arm(self.arms[arm]).current)

    def is_unsigned(self, model: WorkingModel, arm: int) -> NDArray[np.bool_]:
        """Where the current may rest at zero, so that it does not give the junctions' drop."""
        return np.abs(self.amperes(model, arm)) < _SURE_SIGN_DEVIATIONS * model.current_noise_a

    def inserted(self, arm: int) -> Floats:
        """How many modules are in, less those in reverse. It is NaN if a gate is lost."""
        return np.asarray(switching_states(self.block)[:, arm].sum(axis=1))


def _unclipped(readings: Floats, sensor: Sensor) -> Floats:
    least, most = sensor.unclipped
    values = np.where((readings > least) & (readings < most), readings, np.nan) / sensor.gain
    slope, curve = sensor.bow_terms
    return np.asarray(values / (1 + slope - curve * np.abs(values)))
