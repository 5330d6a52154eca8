"""Run a kernel as plain Python, on stand-ins that read NumPy's memory as the C does."""

import itertools
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from estimator_node.kernels.marking import Function, Unshared

_Index = int | slice | tuple[int | slice, ...]


class _Array:
    """Small integers and floats are widened as they are read, so that their sums cannot wrap."""

    __slots__ = ("shape", "values")

    def __init__(self, values: NDArray[Any]) -> None:
        self.values, self.shape = values, values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: _Index) -> object:
        return _stand_in(self.values[index])

    def __setitem__(self, index: _Index, value: float) -> None:
        self.values[index] = value

    def __repr__(self) -> str:
        return repr(self.values)


class _Fields:
    """One record, whose fields are attributes."""

    __slots__ = ("_row",)
    _row: Any

    def __init__(self, row: np.void) -> None:
        object.__setattr__(self, "_row", row)

    def __getattr__(self, name: str) -> object:
        return _stand_in(self._row[name])

    def __setattr__(self, name: str, value: float) -> None:
        self._row[name] = value

    def __repr__(self) -> str:
        return repr({name: self._row[name] for name in self._row.dtype.names})


class _Members:
    """A named tuple."""

    def __init__(self, members: NamedTuple) -> None:
        vars(self).update(zip(members._fields, map(_stand_in, members), strict=True))
        self._type = type(members)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`."""
        return self._type


def as_array(array: NDArray[Any]) -> NDArray[Any]:
    """NumPy's own array behind a stand-in."""
    return cast("_Array", array).values


def _stand_in(value: object) -> object:
    if type(value) is np.float64:
        return value
    if isinstance(value, np.ndarray):
        return _Array(value)
    if isinstance(value, np.void):
        return _Fields(value)
    if isinstance(value, float | np.floating):  # NumPy's divide by zero as C's do
        return np.float64(value)
    if isinstance(value, np.integer):
        return int(value)
    return _Members(cast("NamedTuple", value)) if hasattr(type(value), "_fields") else value


def _as_declared(value: object, annotation: object) -> object:
    if annotation in (bool, int, float):
        value = cast("type", annotation)(value)
    return _stand_in(value)


def _check_unshared(function: Function, arguments: list[object], hints: list[object]) -> None:
    arrays = {k: each.values for k, each in enumerate(arguments) if isinstance(each, _Array)}
    for own, other in itertools.permutations(arrays, 2):
        if hints[own] is Unshared and np.shares_memory(arrays[own], arrays[other]):
            names = function.__code__.co_varnames
            raise ValueError(f"{function.__name__}: {names[own]} overlaps {names[other]}")


def call(function: Function, values: tuple[Any, ...]) -> object:
    with np.errstate(all="ignore"):
        hints = [*map(function.__annotations__.get, function.__code__.co_varnames)]
        arguments = [*map(_as_declared, values, hints)]
        if any(hint is Unshared for hint in hints):
            _check_unshared(function, arguments, hints)
        result = function(*arguments)
    return _as_declared(result, function.__annotations__.get("return"))
