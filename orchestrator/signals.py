"""Blocks of samples, and the column names that their signals have in files and FMUs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE, ArmSamples
from plant_models.clock import period_ends
from plant_models.parameters import Converter
from plant_models.signals import SIGNALS, Signal

Array = NDArray[Any]
Arrays = Mapping[str, Array]


ESTIMATES = {
    "voltage_v": Signal("v_est", "module", "<f8", "V"),
    "std_v": Signal("v_std", "module", "<f4", "V"),
    "capacitance_f": Signal("c_est", "module", "<f4", "F"),
    "capacitance_std_f": Signal("c_std", "module", "<f4", "F"),
    "current_a": Signal("i_est", "arm", "<f4", "A"),
}
"""By the name of the field of `Estimates` that holds each."""


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """One estimator's results, each of shape (samples, arms, modules)."""

    voltage_v: Array
    std_v: Array | None = None
    capacitance_f: Array | None = None
    capacitance_std_f: Array | None = None
    current_a: Array | None = None
    """The arm current, of shape (samples, arms), from an estimator that finds it."""

    def arrays(self) -> dict[str, Array]:
        """The fields that are present, by name."""
        return {name: value for name in ESTIMATES if (value := getattr(self, name)) is not None}


@dataclass(frozen=True)
class CoupledOutputs:
    """The outputs of the scenario's coupled FMUs, each in its own unit."""

    columns: tuple[str, ...]
    units: tuple[str, ...]
    values: Array
    """[sample, column]. NaN until an FMU's first step."""

    def __getitem__(self, column: str) -> Array:
        by_name: dict[str, Array] = dict(zip(self.columns, self.values.T, strict=True))
        return by_name[column]


@dataclass(frozen=True, kw_only=True)
class Block:
    """Consecutive samples, indexed [sample, arm, module]. A lost value is NaN, a lost gate −1."""

    first: int
    """How many samples of the run came before these."""
    v_arm: Array
    i_arm: Array
    gates: Array
    levels: Array | None = None
    """Of full bridges: −1, 0 or 1, and NaN if lost. `gates` then holds their magnitudes."""
    v_group: Array | None = None
    """[sample, arm, group], if an arm has several voltage sensors."""
    duty: Array | None = None
    reference: Array | None = None
    signed_offset: Array | None = None
    level_adjustment: Array | None = None
    v_cap: Array | None = None
    i_clamp: Array | None = None
    v_out: Array | None = None
    i_out: Array | None = None
    v_dc: Array | None = None
    i_dc: Array | None = None
    v_grid: Array | None = None
    is_blocked: Array | None = None
    coupled: CoupledOutputs | None = None
    estimates: Mapping[str, Estimates] = field(default_factory=dict)
    """By estimator, once the node has answered."""

    def __len__(self) -> int:
        return len(self.v_arm)

    def arrays(self) -> dict[str, Array]:
        """The signals that are present, by name."""
        return {name: value for name in SIGNALS if (value := getattr(self, name)) is not None}

    def rows(self, start: int, stop: int | None = None) -> Self:
        """The samples from `start` up to `stop`, counted within this block, as a slice is."""
        start, stop, _ = slice(start, stop).indices(len(self))
        cut = slice(start, stop)
        signals: dict[str, Any] = {name: value[cut] for name, value in self.arrays().items()}
        estimates = {
            name: Estimates(**{key: value[cut] for key, value in each.arrays().items()})
            for name, each in self.estimates.items()
        }
        if self.coupled:
            signals["coupled"] = replace(self.coupled, values=self.coupled.values[cut])
        return replace(self, first=self.first + start, estimates=estimates, **signals)

    def arm_samples(self, arm: int) -> ArmSamples:
        """What an estimator of the arm at this place would be given."""
        return ArmSamples.of_arm(measured_arrays(self), arm)


def as_floats(values: Array) -> NDArray[np.float64]:
    """One of a block's signals, with a lost gate as NaN."""
    if values.dtype.kind == "i":
        return np.where(values == UNKNOWN_GATE, np.nan, values)
    return values.astype(np.float64)


def gates_of(levels: Array) -> Array:
    """Whether each full bridge is inserted, in either direction."""
    return np.where(np.isnan(levels), UNKNOWN_GATE, levels != 0).astype(SIGNALS["gates"].dtype)


def switching_states(block: Block) -> NDArray[np.float64]:
    """What each module's voltage counts in its arm's: its level, or else its gate. Lost is NaN."""
    return as_floats(block.gates if block.levels is None else block.levels)


def whole_legs(arms: Sequence[str]) -> dict[str, tuple[int, int]]:
    """By phase, the places of its upper and lower arm if both are there. One leg's phase is ""."""
    places = {arm: place for place, arm in enumerate(arms)}
    return {
        arm.rpartition("_")[0]: (place, places[lower])
        for arm, place in places.items()
        if arm.endswith("upper") and (lower := arm.replace("upper", "lower")) in places
    }


def default_frame(converter: Converter, groups: int = 1) -> list[str]:
    """The columns of a rig's sample, and of a file that names none."""
    names = ["time"]
    for arm in converter.arms:
        for family in ("v_group" if groups > 1 else "v_arm", "i_arm", "gates", "levels"):
            names += SIGNALS[family].columns(converter, [arm], groups)
    return names


def measured_arrays(block: Block) -> dict[str, Array]:
    """All that the node is told of a block."""
    return {name: value for name, value in block.arrays().items() if SIGNALS[name].measured}


def lost_rows(block: Block) -> NDArray[np.bool_]:
    """Which samples never arrived: they have no sensor's value at all."""
    return np.asarray((np.isnan(block.v_arm) & np.isnan(block.i_arm)).all(axis=1))


def blanked(array: Array, rows: NDArray[np.bool_] | slice) -> Array:
    """A copy with `rows` marked as lost."""
    copy = array.copy()
    copy[rows] = UNKNOWN_GATE if array.dtype.kind == "i" else np.nan
    return copy


def padded(rows: Array, first: int, samples: int, every: int) -> Array:
    """The estimates of every so many samples, with a row of NaN for each sample between them."""
    if every == 1:
        return rows
    whole = np.full((samples, *rows.shape[1:]), np.nan, rows.dtype)
    whole[period_ends(first, every)] = rows
    return whole


def join_blocks(blocks: Sequence[Block]) -> Block:
    """One block from consecutive ones."""
    head = blocks[0]
    if len(blocks) == 1:
        return head

    def joined(parts: Sequence[Block | Estimates]) -> dict[str, Any]:
        return {key: np.concatenate([getattr(p, key) for p in parts]) for key in parts[0].arrays()}

    estimates = {
        name: Estimates(**joined([block.estimates[name] for block in blocks]))
        for name in head.estimates
    }
    outputs = [block.coupled.values for block in blocks if block.coupled]
    coupled = head.coupled and replace(head.coupled, values=np.concatenate(outputs))
    return Block(first=head.first, coupled=coupled, estimates=estimates, **joined(blocks))


def named_columns(
    block: Block, converter: Converter, arms: Sequence[str], *, every_estimator: bool = False
) -> Iterator[tuple[str, str, Array]]:
    """Each column's name, unit and values. A further estimator's columns end in its name."""
    families = [(SIGNALS[name], "", values) for name, values in block.arrays().items()]
    groups = 1 if block.v_group is None else block.v_group.shape[2]
    estimators = list(block.estimates.items())
    for place, (estimator, estimates) in enumerate(estimators[: None if every_estimator else 1]):
        suffix = f"_{estimator}" if place else ""
        families += [(ESTIMATES[key], suffix, each) for key, each in estimates.arrays().items()]
    for signal, suffix, values in families:
        names = signal.columns(converter, arms, groups)
        if not names:  # the gates of full bridges, which their levels stand for
            continue
        for name, column in zip(names, values.reshape(len(block), len(names)).T, strict=True):
            yield name + suffix, signal.unit, column
    if block.coupled:
        yield from zip(
            block.coupled.columns, block.coupled.units, block.coupled.values.T, strict=True
        )
