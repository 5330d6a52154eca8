"""A C expression, with what is known of it."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from estimator_node.kernels.translation.types import (
    BOOL,
    INT,
    NATURAL,
    ArrayKind,
    Kind,
    ScalarKind,
    Unsupported,
)


class Binding(enum.IntEnum):
    """How tightly an expression's outermost operator binds in C."""

    CHOICE, OR, AND, BITS, COMPARE, SUM, PRODUCT, UNARY, ATOM = range(9)


class Effect(enum.IntEnum):
    """What evaluating an expression does to arrays and records."""

    NONE, READS, WRITES = range(3)


@dataclass(frozen=True)
class Value:
    kind: Kind | None
    """`None` for the result of a kernel that returns nothing."""
    code: str = ""
    binding: Binding = Binding.ATOM
    parts: tuple["Value", ...] = ()
    """An array's lengths, or the items of a tuple that is written out."""
    known: Any = None
    """Its value, if that is known now."""
    effect: Effect = Effect.NONE

    def at(self, binding: Binding) -> str:
        """The code, fit to be an operand of an operator that binds so."""
        return self.code if self.binding >= binding else f"({self.code})"

    @property
    def scalar(self) -> ScalarKind:
        if not isinstance(self.kind, ScalarKind):
            raise Unsupported("only a single number can stand here")
        return self.kind


def whole(number: int) -> Value:
    if number < 0:
        return Value(INT, str(number), Binding.UNARY, known=number)
    return Value(NATURAL, str(number), known=number)


def boolean(truth: bool) -> Value:
    return Value(BOOL, str(truth).lower(), known=truth)


def held_in(code: str, kind: Kind) -> Value:
    """A variable or member. The lengths of an array lie beside it."""
    if not isinstance(kind, ArrayKind):
        return Value(kind, code)
    lengths = (
        Value(NATURAL, f"{code}_n{axis}") if length is None else whole(length)
        for axis, length in enumerate(kind.shape)
    )
    return Value(kind, code, parts=tuple(lengths))


def unordered(values: Iterable[Value]) -> Effect:
    """The effect of operands that C may evaluate in any order."""
    *others, strongest = [Effect.NONE, *sorted(value.effect for value in values)]
    if strongest == Effect.WRITES and any(others):
        raise Unsupported("a call that changes an array or record needs a statement of its own")
    return strongest


def call(name: str, kind: Kind, *values: Value) -> Value:
    """Of a C function that has no effect of its own."""
    code = f"{name}({', '.join(value.code for value in values)})"
    return Value(kind, code, effect=unordered(values))
