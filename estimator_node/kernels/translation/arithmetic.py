"""Python's operators and mathematical functions, on single numbers."""

import ast
import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimator_node.kernels.translation.types import (
    BOOL,
    COUNT,
    INT,
    LONG,
    NATURAL,
    REAL,
    ScalarKind,
    Unsupported,
)
from estimator_node.kernels.translation.values import (
    Binding,
    Value,
    boolean,
    call,
    unordered,
    whole,
)

_Operator = Callable[[Any, Any], Any]
OPERATORS: dict[type, tuple[str, Binding, _Operator]] = {
    ast.Add: ("+", Binding.SUM, operator.add),
    ast.Sub: ("-", Binding.SUM, operator.sub),
    ast.Mult: ("*", Binding.PRODUCT, operator.mul),
    ast.Div: ("/", Binding.PRODUCT, operator.truediv),
    ast.BitAnd: ("&", Binding.BITS, operator.and_),
    ast.BitOr: ("|", Binding.BITS, operator.or_),
}
_COMPARISONS: dict[type, tuple[str, _Operator]] = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_OF_ONE = ("sqrt", "exp", "expm1", "log", "log1p", "erfc", "sin", "cos", "tanh")
_MATH: dict[object, tuple[str, int]] = {
    **{getattr(math, name): (name, 1) for name in _OF_ONE},
    **{getattr(math, name): (name, 2) for name in ("atan2", "copysign")},
    np.floor: ("floor", 1),
    np.ceil: ("ceil", 1),
    np.rint: ("rint", 1),
}
_TESTS: dict[object, str] = {math.isfinite: "isfinite", math.isnan: "isnan"}
FUNCTIONS = (*_MATH, *_TESTS, min, max, abs, int, float, math.floor, math.ceil, math.gcd)
C_FUNCTIONS = {*(name for name, _ in _MATH.values()), *_TESTS.values(), "fabs", "pow", "fmod"}
_FAMILIES = {BOOL: "int", NATURAL: "int", INT: "int", LONG: "long", REAL: "real", COUNT: "count"}
"""The prefixes of the functions in prelude.h."""


def cast(value: Value, kind: ScalarKind, c_type: str) -> Value:
    known = None if value.known is None else (float if kind >= REAL else int)(value.known)
    code = f"({c_type}){value.at(Binding.UNARY)}"
    return Value(kind, code, Binding.UNARY, known=known, effect=value.effect)


def as_real(value: Value) -> Value:
    return value if value.scalar == REAL else cast(value, REAL, "real")


def as_bool(value: Value) -> Value:
    if value.known is not None and isinstance(value.kind, ScalarKind):
        return boolean(bool(value.known))
    return value if value.scalar == BOOL else compare(ast.NotEq(), value, whole(0))


def compare(op: ast.cmpop, a: Value, b: Value) -> Value:
    if type(op) not in _COMPARISONS:
        raise Unsupported("this comparison is outside the subset")
    sign, function = _COMPARISONS[type(op)]
    if a.known is not None and b.known is not None:
        return boolean(bool(function(a.known, b.known)))
    a, b = (cast(each, INT, "idx") if each.scalar == BOOL else each for each in (a, b))
    code = f"{a.at(Binding.SUM)} {sign} {b.at(Binding.SUM)}"
    return Value(BOOL, code, Binding.COMPARE, effect=unordered((a, b)))


def connect(tests: Sequence[Value], *, either: bool) -> Value:
    """`or` or `and` of booleans. Those that are known drop out, or end the chain."""
    left: list[Value] = []
    for test in tests:
        if test.known is None or test.known == either:
            left.append(test)
        if test.known == either:
            break
    if len(left) <= 1:
        return left[0] if left else boolean(not either)
    sign, binding = (" || ", Binding.OR) if either else (" && ", Binding.AND)
    code = sign.join(test.at(Binding.COMPARE) for test in left)
    return Value(BOOL, code, binding, effect=max(test.effect for test in left))


def negate(test: Value) -> Value:
    if test.known is not None:
        return boolean(not test.known)
    return Value(BOOL, f"!{test.at(Binding.UNARY)}", Binding.UNARY, effect=test.effect)


def minus(value: Value) -> Value:
    if value.scalar == BOOL:
        raise Unsupported("NumPy cannot negate a boolean: use int()")
    known = None if value.known is None else -value.known
    code = f"-{value.at(Binding.ATOM)}"
    return Value(max(value.scalar, INT), code, Binding.UNARY, known=known, effect=value.effect)


class Arithmetic:
    """What depends on the precision of `real`."""

    def __init__(self, single: bool) -> None:
        self._suffix = "f" * single

    def operate(self, op: ast.operator, a: Value, b: Value) -> Value:
        kind = max(a.scalar, b.scalar)
        if isinstance(op, ast.BitAnd | ast.BitOr):
            if kind >= REAL:
                raise Unsupported("& and | take booleans or integers")
        elif kind == BOOL:
            raise Unsupported("NumPy does no arithmetic between two booleans: use int()")
        if isinstance(op, ast.Pow):
            return self._power(a, b)
        if isinstance(op, ast.Mod):
            return call(f"{_FAMILIES[kind]}_mod", kind if kind >= REAL else b.scalar, a, b)
        if isinstance(op, ast.FloorDiv):
            return call(f"{_FAMILIES[kind]}_div", kind, a, b)
        if type(op) not in OPERATORS:
            raise Unsupported("this operator is outside the subset")
        sign, binding, function = OPERATORS[type(op)]
        if binding == Binding.PRODUCT and kind == COUNT:  # only sums of counts must be exact
            a, b, kind = as_real(a), as_real(b), REAL
        elif sign == "/" and kind < REAL:
            a, kind = as_real(a), REAL
        elif sign == "-":
            kind = max(kind, INT)
        known = None
        if a.known is not None and b.known is not None:
            with contextlib.suppress(ZeroDivisionError):
                known = function(a.known, b.known)
        if kind == INT and known is not None and known >= 0:
            kind = NATURAL
        tight = Binding.ATOM if binding == Binding.BITS else binding
        code = f"{a.at(tight)} {sign} {b.at(Binding(min(tight + 1, Binding.ATOM)))}"
        return Value(kind, code, binding, known=known, effect=unordered((a, b)))

    def _power(self, base: Value, exponent: Value) -> Value:
        if exponent.known != 2:
            return self._math("pow", base, exponent)
        if base.scalar >= REAL or exponent.scalar >= REAL:
            return call("square", REAL, base)
        product = self.operate(ast.Mult(), base, base)
        return replace(product, kind=NATURAL) if product.kind == INT else product

    def _math(self, name: str, *values: Value) -> Value:
        return call(name + self._suffix, REAL, *map(as_real, values))

    def apply(self, function: object, values: Sequence[Value]) -> Value | None:
        """One of Python's own functions, or `None` if the subset lacks it."""
        kinds = [value.scalar for value in values]
        if function in (min, max) and len(values) > 1:
            result = values[0]
            for other in values[1:]:
                result = _extreme(function is max, result, other)
            return result
        if function is math.gcd and len(values) == 2 and max(kinds) < REAL:
            return call("long_gcd", max(*kinds, NATURAL), *values)
        if function in _MATH and len(values) == _MATH[function][1]:
            return self._math(_MATH[function][0], *values)
        return self._of_one(function, values[0]) if len(values) == 1 else None

    def _of_one(self, function: object, value: Value) -> Value | None:
        kind = value.scalar
        if function is float:
            return value if kind == COUNT else as_real(value)
        if function in (math.floor, math.ceil) and kind >= REAL:
            name = "floor" if function is math.floor else "ceil"
            value = call(name + self._suffix * (kind == REAL), kind, value)
        if function in (int, math.floor, math.ceil):
            if kind == COUNT:
                return cast(value, LONG, "int64_t")
            natural = kind == BOOL or (value.known is not None and value.known >= 0)
            return (
                cast(value, NATURAL if natural else INT, "idx") if kind in (BOOL, REAL) else value
            )
        if function is abs and kind >= REAL:
            return call("fabs" + self._suffix * (kind == REAL), kind, value)
        if function is abs:
            return call(f"{_FAMILIES[kind]}_abs", LONG if kind == LONG else NATURAL, value)
        if function in _TESTS:
            return as_bool(call(_TESTS[function], INT, as_real(value)))
        return None


def _extreme(greatest: bool, a: Value, b: Value) -> Value:
    kind = max(a.scalar, b.scalar, NATURAL)
    if greatest and kind == INT and min(a.scalar, b.scalar) <= NATURAL:
        kind = NATURAL
    return call(f"{_FAMILIES[kind]}_{'max' if greatest else 'min'}", kind, a, b)
