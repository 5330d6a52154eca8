"""Find out which kernels one sample of an arm calls, and what each of their arrays is.

Nothing here knows a filter's insides, so the exported C follows any change to them.
"""

import contextlib
import copy
import dataclasses
import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, Estimator
from estimator_node.kernels import as_plain_python
from estimator_node.kernels.calling import called_through
from estimator_node.kernels.marking import Function
from estimator_node.kernels.plain import call as call_as_python
from estimator_node.protection.monitor import ArmProtection
from orchestrator.embedding.members import Member, presence_flag, sample_members
from plant_models.errors import InputError

# On a controller no link can lose a sample, so an arm with no value at all has failed signals.
_ARRIVED = np.frombuffer(b"\1", np.int8)


class Home(enum.Enum):
    """Where an argument lives in the C."""

    SAMPLE = enum.auto()
    ESTIMATE = enum.auto()
    STATE = enum.auto()
    SCRATCH = enum.auto()
    """No checkpoint holds it, so no sample needs what the last one left there."""
    CONSTANT = enum.auto()


@dataclass(frozen=True)
class Argument:
    """An array or a number that a kernel is given, alone or in a named tuple."""

    path: tuple[str, ...]
    home: Home
    first: Any
    """Its value before the first sample."""
    member: str = ""
    """Its name in `mmc_sample` or `mmc_estimate`."""
    absent_shape: tuple[int, ...] | None = None
    """For a signal that may be absent, its shape then."""


@dataclass(frozen=True)
class KernelCall:
    function: Function
    values: tuple[Any, ...]
    before: tuple[Any, ...]
    """A copy of the values, made before the kernel ran."""


@dataclass(frozen=True)
class TracedCall:
    call: KernelCall
    arguments: list[Argument]


def is_unset(array: NDArray[Any]) -> bool:
    """Scratch of NaN, which the kernels write before they read it."""
    return array.dtype.kind in "fV" and bool(np.isnan(array.view(np.float64)).all())


def trace_arm(estimator: Estimator, protection: ArmProtection) -> list[TracedCall]:
    """The estimator's call and, if it is on, protection's. Both objects are spent afterwards."""
    signals = sample_members(estimator.setup)
    required = [each for each in signals if presence_flag(each) is None]
    full, owners = _one_sample(estimator, protection, signals)
    for part in (estimator, protection):
        owners += [(Home.STATE, "", array) for array in (part.state() or {}).values()]
    bare, _ = _one_sample(estimator, protection, required)
    return [
        TracedCall(first, list(_arguments(first, second, owners)))
        for first, second in zip(full, bare, strict=True)
    ]


def _leaves(call: KernelCall, values: Sequence[Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each array or number among a call's values, with the names that lead to it."""

    def inside(path: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], Any]]:  # noqa: ANN401
        if not isinstance(value, tuple):
            yield path, value
            return
        for name, each in zip(value._fields, value, strict=True):  # type: ignore[attr-defined]
            yield from inside((*path, name), each)

    for name, value in zip(call.function.__code__.co_varnames, values, strict=False):
        yield from inside((name,), value)


_Owners = list[tuple[Home, str, NDArray[Any]]]


@contextlib.contextmanager
def _recorded_calls() -> Iterator[list[KernelCall]]:
    """The kernels that Python calls. They run as plain Python, so that nothing is compiled."""
    calls: list[KernelCall] = []

    def record(function: Function, values: tuple[Any, ...]) -> object:
        calls.append(KernelCall(function, values, copy.deepcopy(values)))
        with as_plain_python():
            return call_as_python(function, values)

    with called_through(record):
        yield calls


def _one_sample(
    estimator: Estimator, protection: ArmProtection, signals: Sequence[Member]
) -> tuple[list[KernelCall], _Owners]:
    arrays: dict[str, Any] = {
        each.name: np.ones((1, *filter(None, [each.length])), np.int8 if each.is_whole else float)
        for each in signals
    }
    samples = ArmSamples(**arrays)
    with _recorded_calls() as filtering:
        estimates = estimator.update(samples)
    with _recorded_calls() as judging:
        protection.update(samples, estimates, 0.0, _ARRIVED)
    if len(filtering) != 1:
        raise InputError("this estimator does part of its work in Python, so it cannot be exported")
    owners: _Owners = [(Home.SAMPLE, name, array) for name, array in arrays.items()]
    for field in dataclasses.fields(estimates):
        if (array := getattr(estimates, field.name)) is not None:
            owners.append((Home.ESTIMATE, field.name, array))
    return [*filtering, *judging[:1]], owners


def _arguments(first: KernelCall, second: KernelCall, owners: _Owners) -> Iterator[Argument]:
    calls = (
        _leaves(first, first.values),
        _leaves(first, first.before),
        _leaves(first, second.values),
    )
    for (path, live), (_, before), (_, again) in zip(*calls, strict=True):
        if not isinstance(live, np.ndarray) or not live.size or not live.flags.writeable:
            yield Argument(path, Home.CONSTANT, before)
        elif owned := [each for each in owners if np.shares_memory(live, each[2])]:
            home, member, _ = owned[0]
            yield Argument(path, home, before, member, None if again.size else again.shape)
        else:  # a constant that is not marked as one has values, where scratch has none
            is_blank = not np.shares_memory(live, again) or not before.view(np.uint8).any()
            is_blank = is_blank or is_unset(before)
            yield Argument(path, Home.SCRATCH if is_blank else Home.STATE, before)
