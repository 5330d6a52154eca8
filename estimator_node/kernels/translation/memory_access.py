"""Elements and slices of arrays, and fields of records."""

import ast
from dataclasses import replace

from estimator_node.kernels.records import is_count
from estimator_node.kernels.translation.arithmetic import Arithmetic, as_real, cast
from estimator_node.kernels.translation.declarations import Declarations, c_name
from estimator_node.kernels.translation.types import (
    BOOL,
    COUNT,
    INT,
    LONG,
    NATURAL,
    REAL,
    ArrayKind,
    RecordKind,
    Unsupported,
)
from estimator_node.kernels.translation.values import (
    Binding,
    Effect,
    Value,
    call,
    held_in,
    unordered,
    whole,
)

Span = tuple[Value | None, Value | None]
"""A slice's ends."""


class MemoryAccess:
    def __init__(self, declarations: Declarations, arithmetic: Arithmetic, checked: bool) -> None:
        self._declarations, self._operate = declarations, arithmetic.operate
        self._narrow, self._checked = declarations.narrow, checked

    def field(self, record: Value, kind: RecordKind, name: str) -> Value:
        if name not in (kind.dtype.names or ()):
            raise Unsupported(f"this record has no field {name}")
        if name in (fixed := dict(kind.fixed)):
            return self._declarations.number(float(fixed[name]), f"{kind.name}_{name}")
        owner = f"{record.code[1:]}." if record.code.startswith("&") else f"{record.code}->"
        if shape := kind.dtype[name].shape:
            array = held_in(owner + c_name(name), ArrayKind("float64", shape))
            return replace(array, effect=record.effect)
        scalar = COUNT if self._narrow and is_count(kind.dtype, name) else REAL
        return Value(scalar, owner + c_name(name), effect=max(record.effect, Effect.READS))

    def subscript(self, array: Value, indices: list[Value | Span], place: str) -> Value:
        """An element, or the rows that these indices leave. `place` is the file and line."""
        if not isinstance(array.kind, ArrayKind) or len(indices) > len(array.parts):
            raise Unsupported("only an array can be indexed so, and by no more than its axes")
        offset, lengths, operands = whole(0), list(array.parts), [array]
        for axis, index in enumerate(indices):
            length = lengths.pop(0)
            if isinstance(index, Value):
                start = self._position(index, length, place)
                operands.append(index)
            elif axis == len(indices) - 1:
                start, span = self._span(index, length)
                lengths.insert(0, span)
                operands += filter(None, index)
            else:
                raise Unsupported("a slice must be in one piece, so only the last index can be one")
            offset = self._operate(ast.Add(), self._times(offset, length), start) if axis else start
        for length in array.parts[len(indices) :]:
            offset = self._times(offset, length)
        element, code = array.kind.element, f"{array.at(Binding.ATOM)}[{offset.code}]"
        if (effect := unordered(operands)) == Effect.WRITES:
            raise Unsupported("a call that changes an array or record cannot be an index")
        if lengths:
            rows = ArrayKind(element, tuple(length.known for length in lengths))
            return Value(rows, "&" + code, Binding.UNARY, tuple(lengths), effect=effect)
        if isinstance(element, RecordKind):
            return Value(element, "&" + code, Binding.UNARY, effect=effect)
        loaded = {"bool": BOOL, "int8": INT, "int64": LONG if self._narrow else INT}
        return Value(loaded.get(element, REAL), code, effect=Effect.READS)

    def widened(self, array: Value, element: Value) -> Value:
        """C would multiply two float32 elements in float32, and Python in float64."""
        narrow = isinstance(array.kind, ArrayKind) and array.kind.element == "float32"
        return as_real(replace(element, kind=COUNT)) if narrow and element.kind == REAL else element

    def _times(self, a: Value, b: Value) -> Value:
        return self._operate(ast.Mult(), a, b)

    def _position(self, index: Value, length: Value, place: str) -> Value:
        index = _whole_number(index)
        if index.kind != NATURAL:
            index = call("wrap", NATURAL, index, length)
        if self._checked:
            index = call("checked", NATURAL, index, length, Value(INT, f'"{place}"'))
        return index

    def _span(self, ends: Span, length: Value) -> tuple[Value, Value]:
        """A slice's first index and its length."""
        start, stop = (end and call("clip", NATURAL, _whole_number(end), length) for end in ends)
        if not start:
            return whole(0), stop or length
        span = self._operate(ast.Sub(), stop or length, start)
        return start, call("int_max", NATURAL, span, whole(0))


def _whole_number(index: Value) -> Value:
    if index.scalar == LONG:
        return cast(index, INT, "idx")
    if index.scalar not in (NATURAL, INT):
        raise Unsupported("an index must be an integer: use int()")
    return index
