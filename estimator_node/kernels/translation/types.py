"""The types that a kernel's values can have."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator_node.kernels.marking import Function


class Unsupported(TypeError):
    """A kernel uses something outside the subset."""


class ScalarKind(enum.IntEnum):
    """In widening order. `LONG` and `COUNT` arise only in an export."""

    BOOL = 0
    NATURAL = 1
    """An integer that is known not to be negative, so that as an index it needs no test."""
    INT = 2
    LONG = 3
    REAL = 4
    COUNT = 5


BOOL, NATURAL, INT, LONG, REAL, COUNT = ScalarKind
ANNOTATED: dict[object, ScalarKind] = {bool: BOOL, int: INT, float: REAL}
C_SCALARS = dict(zip(ScalarKind, ("bool", "idx", "idx", "int64_t", "real", "double"), strict=True))
C_ELEMENTS = {
    "float64": "real",
    "float32": "float",
    "int8": "int_least8_t",
    "int64": "int64_t",
    "bool": "bool",
}


@dataclass(frozen=True)
class RecordKind:
    """A pointer to a record."""

    dtype: np.dtype[np.void]
    name: str = field(compare=False)
    fixed: tuple[tuple[str, float], ...] = ()
    """The fields that are constants in the C. A branch that they rule out is not translated."""


@dataclass(frozen=True)
class ArrayKind:
    """A pointer to elements in C order. Each length that is `None` travels beside it."""

    element: str | RecordKind
    """A key of `C_ELEMENTS`, unless they are records."""
    shape: tuple[int | None, ...]


@dataclass(frozen=True)
class NamedKind:
    """A pointer to a named tuple."""

    name: str
    members: tuple[tuple[str, "Kind"], ...]


@dataclass(frozen=True)
class TupleKind:
    """A structure, passed by value."""

    items: tuple["Kind", ...]


Kind = ScalarKind | RecordKind | ArrayKind | NamedKind | TupleKind
FixedFields = Mapping[int, Mapping[str, float]]
"""By the `id` of an array of records, its fields that are constants."""


def argument_kinds(
    function: Function, values: tuple[Any, ...], fixed: FixedFields | None = None
) -> tuple[Kind, ...]:
    """With `fixed`, even an empty one, the arrays' shapes are part of their types."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    if len(names) != len(values):
        raise TypeError(f"{function.__name__} takes {len(names)} arguments, not {len(values)}")
    return tuple(
        _kind_of(name, value, function.__annotations__.get(name), fixed)
        for name, value in zip(names, values, strict=True)
    )


def _kind_of(name: str, value: object, annotation: object, fixed: FixedFields | None) -> Kind:
    if isinstance(value, np.void):
        return RecordKind(value.dtype, name)
    if isinstance(value, np.ndarray):
        return ArrayKind(
            _element_of(name, value, fixed), (None,) * value.ndim if fixed is None else value.shape
        )
    if isinstance(value, tuple) and (names := getattr(value, "_fields", None)):
        hints = getattr(type(value), "__annotations__", {})
        kinds = (_kind_of(n, getattr(value, n), hints.get(n), fixed) for n in names)
        return NamedKind(type(value).__name__.strip("_"), tuple(zip(names, kinds, strict=True)))
    if isinstance(value, int | float | np.number | np.bool_) and annotation in ANNOTATED:
        return ANNOTATED[annotation]
    raise Unsupported(f"{name} must be an array, a named tuple, or an annotated number")


def _element_of(name: str, array: np.ndarray, fixed: FixedFields | None) -> str | RecordKind:
    if not (array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative):
        raise Unsupported(f"the array {name} must be in one aligned piece, in C order")
    if array.dtype.names:
        if any(array.dtype[each].base != np.float64 for each in array.dtype.names):
            raise Unsupported(f"the records {name} must come from `record_type`")
        return RecordKind(array.dtype, name, tuple((fixed or {}).get(id(array), {}).items()))
    if array.dtype.name not in C_ELEMENTS:
        raise Unsupported(f"{name} holds {array.dtype}, and not one of {', '.join(C_ELEMENTS)}")
    return str(array.dtype.name)


def describe(kind: Kind | str) -> object:
    """What tells two kinds apart, in words that no version of a library changes."""
    match kind:
        case RecordKind(dtype):
            return [(name, dtype[name].shape) for name in dtype.names or ()]
        case ArrayKind(element, shape):
            return describe(element), shape
        case NamedKind(_, members):
            return [(name, describe(each)) for name, each in members]
    return str(kind)


def join(first: Kind | None, second: Kind) -> Kind:
    """The type of a variable that is given both."""
    match first, second:
        case _ if first is None or first == second:
            return second
        case ScalarKind() as a, ScalarKind() as b:
            if BOOL not in (a, b):  # NumPy's booleans would not behave as the numbers do
                return max(a, b)
        case ArrayKind(a_element, a_shape), ArrayKind(b_element, b_shape):
            if a_element == b_element and len(a_shape) == len(b_shape):
                pairs = zip(a_shape, b_shape, strict=True)
                return ArrayKind(a_element, tuple(m if m == n else None for m, n in pairs))
        case TupleKind(a_items), TupleKind(b_items) if len(a_items) == len(b_items):
            return TupleKind(tuple(map(join, a_items, b_items)))
    raise Unsupported("values of two types meet here")


def declared_as(annotation: object, given: Kind) -> Kind:
    """The type of a parameter or result. An annotation may widen a number, and never narrow it."""
    if (declared := ANNOTATED.get(annotation)) is None:
        return given
    widest = {BOOL: BOOL, INT: LONG, REAL: COUNT}[declared]
    if not isinstance(given, ScalarKind) or given > widest:
        raise Unsupported("a value is of a wider type than its annotation allows")
    return max(declared, given)
