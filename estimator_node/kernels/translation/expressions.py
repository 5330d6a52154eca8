"""One kernel's expressions."""

import ast
import builtins
import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from estimator_node.kernels.marking import Function, source_of
from estimator_node.kernels.translation import arithmetic
from estimator_node.kernels.translation.arithmetic import Arithmetic, as_bool
from estimator_node.kernels.translation.declarations import (
    Declarations,
    c_name,
    is_uniform,
    items_of,
)
from estimator_node.kernels.translation.memory_access import MemoryAccess, Span
from estimator_node.kernels.translation.types import (
    BOOL,
    ArrayKind,
    Kind,
    NamedKind,
    RecordKind,
    TupleKind,
    Unsupported,
    join,
)
from estimator_node.kernels.translation.values import (
    Binding,
    Effect,
    Value,
    boolean,
    held_in,
    unordered,
)


@dataclass
class KernelScope:
    """The names that one kernel can see."""

    outer: dict[str, Any]
    own: set[str]
    variables: dict[str, Kind]
    counters: dict[str, Kind] = field(default_factory=dict)
    """Of the loops around the present statement, where C declares them in the loop."""
    place: str = ""


class Expressions:
    def __init__(
        self,
        declarations: Declarations,
        checked: bool,
        scope: KernelScope,
        call_kernel: Callable[[Function, list[Value]], Value],
    ) -> None:
        self._declarations, self._scope, self._call_kernel = declarations, scope, call_kernel
        self.arithmetic = Arithmetic(declarations.single)
        self._memory = MemoryAccess(declarations, self.arithmetic, checked)

    def value(self, node: ast.expr) -> Value:
        if (outer := self.outer(node)) is not None:
            return self._constant(outer, node)
        match node:
            case ast.Constant(number):
                return self._declarations.number(number)
            case ast.Name(name):
                return self._variable(name)
            case ast.Tuple(items):
                values = tuple(map(self.value, items))
                kind = TupleKind(tuple(map(kind_of, values)))
                return Value(kind, parts=values, effect=unordered(values))
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(owner, index):
                array = self.value(owner)
                return self._memory.widened(array, self.subscript(array, index))
            case ast.BinOp(left, op, right):
                return self.arithmetic.operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.minus(self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return arithmetic.negate(self.truth(operand))
            case ast.BoolOp(op, operands):
                return self._operand_of(isinstance(op, ast.Or), list(map(self.value, operands)))
            case ast.Compare(left, ops, others):
                return self._comparison(left, ops, others)
            case ast.IfExp(test, body, otherwise):
                if (choice := self.truth(test)).known is not None:
                    return self.value(body if choice.known else otherwise)
                return _choose(choice, self.value(body), self.value(otherwise))
            case ast.Call(function, arguments, []):
                return self._call(function, arguments)
        raise Unsupported(f"`{ast.unparse(node)}` is outside the subset")

    def truth(self, node: ast.expr) -> Value:
        """A value of which it only matters whether it is zero."""
        if not isinstance(node, ast.BoolOp):
            return as_bool(self.value(node))
        tests, either = [], isinstance(node.op, ast.Or)
        for operand in node.values:
            tests.append(self.truth(operand))
            if tests[-1].known == either:  # the rest is never evaluated
                break
        return arithmetic.connect(tests, either=either)

    def outer(self, node: ast.expr) -> object:
        """What a name from outside the kernel stands for, or `None` if it is no such name."""
        match node:
            case ast.Name(name) if name not in self._scope.own:
                if (thing := self._scope.outer.get(name, vars(builtins).get(name))) is None:
                    raise Unsupported(f"{name} is not defined at the top of the module")
                return thing
            case ast.Attribute(owner, name):
                if isinstance(thing := self.outer(owner), ModuleType | enum.EnumType | enum.Enum):
                    if not hasattr(thing, name):
                        raise Unsupported(f"`{ast.unparse(owner)}` has no {name}")
                    return getattr(thing, name)
        return None

    def subscript(self, array: Value, index: ast.expr) -> Value:
        if isinstance(array.kind, TupleKind):
            return self._item(array, array.kind, index)
        indices: list[Value | Span] = []
        for each in index.elts if isinstance(index, ast.Tuple) else [index]:
            match each:
                case ast.Slice(lower, upper, None):
                    indices.append((self._optional(lower), self._optional(upper)))
                case _:
                    indices.append(self.value(each))
        return self._memory.subscript(array, indices, self._scope.place)

    def _optional(self, node: ast.expr | None) -> Value | None:
        return None if node is None else self.value(node)

    def _constant(self, thing: object, node: ast.expr) -> Value:
        words = ast.unparse(node).removesuffix(".value").split(".")
        name = "_".join(words[-2:]) if words[-2:][0].istitle() or len(words) == 1 else words[-1]
        if isinstance(thing, tuple | np.ndarray):
            return self._declarations.table(np.asarray(thing), name)
        return self._declarations.number(thing, name)

    def _variable(self, name: str) -> Value:
        kind = self._scope.counters.get(name, self._scope.variables.get(name))
        if kind is None:
            raise Unsupported(f"{name} is read before it is set")
        return held_in(c_name(name), kind)

    def _attribute(self, owner: Value, name: str) -> Value:
        match owner.kind:
            case RecordKind() as kind:
                return self._memory.field(owner, kind, name)
            case NamedKind(_, members) if name in dict(members):
                return held_in(f"{owner.code}->{c_name(name)}", dict(members)[name])
            case ArrayKind() if name == "shape":
                return Value(TupleKind(tuple(map(kind_of, owner.parts))), parts=owner.parts)
        raise Unsupported(f"there is no attribute {name} in the subset")

    def _item(self, items: Value, kind: TupleKind, node: ast.expr) -> Value:
        index = self.value(node)
        if items.effect == Effect.WRITES:
            raise Unsupported("a call that changes an array or record must be unpacked whole")
        if isinstance(index.known, int) and -len(kind.items) <= index.known < len(kind.items):
            return replace(items_of(items)[index.known], effect=items.effect)
        if items.parts or not is_uniform(kind):
            raise Unsupported(
                "only a variable that holds a tuple of floats can be indexed by a variable"
            )
        array = held_in(f"{items.code}.item", ArrayKind("float64", (len(kind.items),)))
        return self.subscript(array, node)

    def _operand_of(self, either: bool, operands: list[Value]) -> Value:
        """Python's `or` and `and` give one of their operands."""
        if all(each.kind == BOOL for each in operands):
            return arithmetic.connect(operands, either=either)
        *firsts, result = operands
        for first in reversed(firsts):
            if first.effect == Effect.WRITES:
                raise Unsupported("a call that changes an array or record would be made twice")
            result = _choose(as_bool(first), *((first, result) if either else (result, first)))
        return result

    def _comparison(self, first: ast.expr, ops: list[ast.cmpop], others: list[ast.expr]) -> Value:
        values = [self.value(each) for each in (first, *others)]
        if any(each.effect == Effect.WRITES for each in values[1:-1]):
            raise Unsupported("a call that changes an array or record would be made twice")
        tests = []
        for op, left, right in zip(ops, values, values[1:], strict=False):
            if isinstance(op, ast.In | ast.NotIn) and left.effect != Effect.WRITES:
                equal = [arithmetic.compare(ast.Eq(), left, each) for each in items_of(right)]
                found = arithmetic.connect(equal, either=True)
                tests.append(found if isinstance(op, ast.In) else arithmetic.negate(found))
            else:
                tests.append(arithmetic.compare(op, left, right))
        return arithmetic.connect(tests, either=False)

    def _call(self, function: ast.expr, arguments: list[ast.expr]) -> Value:
        callee = self.outer(function)
        if callee is bool and len(arguments) == 1:
            return self.truth(arguments[0])
        if callee is isinstance and len(arguments) == 2:
            kind, wanted = self.value(arguments[0]).kind, self.outer(arguments[1])
            if isinstance(wanted, type) and hasattr(wanted, "_fields"):
                return boolean(isinstance(kind, NamedKind) and kind.name == wanted.__name__)
        if source := source_of(callee):
            return self._call_kernel(source, list(map(self.value, arguments)))
        if callee is len and len(arguments) == 1:
            if isinstance((array := self.value(arguments[0])).kind, ArrayKind):
                return array.parts[0]
        elif any(callee is each for each in arithmetic.FUNCTIONS):
            values = list(map(self.value, arguments))
            if result := self.arithmetic.apply(callee, values):
                return result
        raise Unsupported(f"`{ast.unparse(function)}` is no kernel, and is outside the subset")


def kind_of(value: Value) -> Kind:
    if value.kind is None:
        raise Unsupported("this kernel returns nothing")
    return value.kind


def _choose(test: Value, a: Value, b: Value) -> Value:
    if test.known is not None:
        return a if test.known else b
    kind = join(a.scalar, b.scalar)
    code = f"{test.at(Binding.COMPARE)} ? {a.at(Binding.OR)} : {b.at(Binding.OR)}"
    return Value(kind, code, Binding.CHOICE, effect=max(test.effect, a.effect, b.effect))
