"""One kernel's statements, as lines of C."""

import ast
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from estimator_node.kernels.translation.arithmetic import OPERATORS
from estimator_node.kernels.translation.declarations import Declarations, c_name, items_of
from estimator_node.kernels.translation.expressions import Expressions, KernelScope, kind_of
from estimator_node.kernels.translation.types import (
    INT,
    LONG,
    NATURAL,
    REAL,
    ArrayKind,
    Kind,
    ScalarKind,
    TupleKind,
    Unsupported,
    declared_as,
    join,
)
from estimator_node.kernels.translation.values import (
    Binding,
    Effect,
    Value,
    held_in,
    unordered,
    whole,
)


class Refusal(Unsupported):
    """The same, once its file and line are known."""


def names_in(*nodes: ast.AST, context: type = ast.Load) -> list[ast.Name]:
    walked = (each for node in nodes for each in ast.walk(node))
    return [each for each in walked if isinstance(each, ast.Name) and isinstance(each.ctx, context)]


class Statements:
    """One pass over a kernel's body. It widens the types in `scope`, and `result`, as it goes."""

    def __init__(
        self,
        declarations: Declarations,
        expressions: Expressions,
        scope: KernelScope,
        path: str,
        returns: object,
        result: Kind | None,
        loop_counters: set[str],
    ) -> None:
        self._declarations, self._expressions, self._scope = declarations, expressions, scope
        self._value, self._truth = expressions.value, expressions.truth
        self._path, self._returns, self._loop_counters = path, returns, loop_counters
        self._depth, self._temporaries = 1, 0
        self.result, self.writes = result, False
        self.lines: list[str] = []

    def block(self, statements: list[ast.stmt]) -> bool:
        """Translate them. Returns whether their end can be reached."""
        for statement in statements:
            with self._at(statement):
                if not self._statement(statement):
                    return False
        return True

    @contextlib.contextmanager
    def _at(self, statement: ast.stmt) -> Iterator[None]:
        self._scope.place = f"{Path(self._path).name}:{statement.lineno}"
        try:
            yield
        except Refusal:
            raise
        except Unsupported as error:
            raise Refusal(f"{self._path}:{statement.lineno}: {error}") from None

    def _emit(self, line: str) -> None:
        self.lines.append("    " * self._depth + line)

    def _nested(self, head: str, statements: list[ast.stmt], first: str | None = None) -> bool:
        self._emit(head + " {")
        self._depth += 1
        if first:
            self._emit(first)
        goes_on = self.block(statements)
        self._depth -= 1
        self._emit("}")
        return goes_on

    def _statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Pass() | ast.Expr(ast.Constant(str())):
                pass
            case ast.Expr(ast.Call() as call):
                self._emit(f"{self._value(call).code};")
            case ast.Break() | ast.Continue():
                self._emit(f"{type(node).__name__.lower()};")
                return False
            case ast.Return(value):
                self._return(value)
                return False
            case ast.If():
                return self._if(node)
            case ast.While(test, body, []):
                self._nested(f"while ({self._truth(test).code})", body)
            case ast.For(ast.Name(name), ast.Call(function, ends, []), body, []) if (
                self._expressions.outer(function) is range and 1 <= len(ends) <= 3
            ):
                self._for(name, list(map(self._value, ends)), body)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assign([target], value)
            case ast.Assign(targets, value):
                self._assign(targets, value)
            case ast.AugAssign(target, op, value):
                self._update(target, op, self._value(value))
            case _:
                raise Unsupported(f"`{ast.unparse(node).splitlines()[0]}` is outside the subset")
        return True

    def _return(self, node: ast.expr | None) -> None:
        if (node is None) != (self._returns is None):
            raise Unsupported("what is returned must be as the kernel's annotation says")
        if node is None:
            return self._emit("return;")
        value = self._value(node)
        kind, hints = declared_as(self._returns, kind_of(value)), get_args(self._returns)
        if isinstance(kind, TupleKind) and len(hints) == len(kind.items):
            kind = TupleKind(tuple(map(declared_as, hints, kind.items)))
        self.result = join(self.result, kind)
        self._declarations.c_type(self.result)
        return self._emit(f"return {self._declarations.expressions(value, self.result)[0]};")

    def _if(self, node: ast.If, lead: str = "") -> bool:
        test = self._truth(node.test)
        if test.known is not None:
            return self.block(node.body if test.known else node.orelse)
        goes_on = self._nested(f"{lead}if ({test.code})", node.body)
        if not node.orelse:
            return True
        self.lines.pop()
        if isinstance(other := node.orelse[0], ast.If) and len(node.orelse) == 1:
            with self._at(other):
                if self._truth(other.test).known is None:
                    return self._if(other, "} else ") or goes_on
        return self._nested("} else", node.orelse) or goes_on

    def _for(self, name: str, ends: list[Value], body: list[ast.stmt]) -> None:
        step = ends.pop().known if len(ends) == 3 else 1
        start, stop = [whole(0), *ends][-2:]
        if not (isinstance(step, int) and step) or max(start.scalar, stop.scalar) >= REAL:
            raise Unsupported("a range takes integers, and a constant step")
        unordered((start, stop))
        lowest = start.scalar if step > 0 else NATURAL if stop.known == -1 else stop.scalar
        kind = LONG if LONG in (start.kind, stop.kind) else min(max(lowest, NATURAL), INT)
        counter, first = c_name(name), None
        if name in self._loop_counters:
            self._scope.counters[name] = kind
        else:  # it lives on after the loop, or is also assigned
            self._widen(name, kind)
            counter = self._temporary()
            first = f"{c_name(name)} = {counter};"
        head, end = f"{self._declarations.c_type(kind)} {counter} = {start.code}", stop.code
        assigned = {each.id for each in names_in(*body, context=ast.Store)} | {name}
        steady = end.isidentifier() and not any(end.startswith(each) for each in assigned)
        if stop.known is None and not steady:  # Python works the end out once
            head, end = f"{head}, {counter}_end = {end}", f"{counter}_end"
        test = f"{counter} {'<' if step > 0 else '>'} {end}"
        advance = {1: "++", -1: "--"}.get(step, f" += {step}")
        self._nested(f"for ({head}; {test}; {counter}{advance})", body, first)
        self._scope.counters.pop(name, None)

    def _assign(self, targets: list[ast.expr], node: ast.expr) -> None:
        target = targets[0]
        if len(targets) == 1 and isinstance(target, ast.Tuple) and isinstance(node, ast.Tuple):
            return self._assign_each(target.elts, node.elts)
        value = self._value(node)
        if len(targets) > 1 or isinstance(target, ast.Tuple):
            value = self._kept(value)
        for each in targets:
            self._store(each, value)
        return None

    def _assign_each(self, targets: list[ast.expr], nodes: list[ast.expr]) -> None:
        """Python evaluates all that is on the right before it assigns any."""
        if len(targets) != len(nodes):
            raise Unsupported("the two sides differ in length")
        values, needed = list(map(self._value, nodes)), {each.id for each in names_in(*nodes[1:])}
        clash = any(each.id in needed for each in names_in(*targets, context=ast.Store))
        if not all(isinstance(each, ast.Name) for each in targets[:-1]):
            clash |= any(value.effect for value in values[1:])
        if clash:
            values = list(map(self._kept, values))
        for target, value in zip(targets, values, strict=True):
            self._store(target, value)

    def _temporary(self) -> str:
        self._temporaries += 1
        return f"kept_{self._temporaries}"

    def _kept(self, value: Value) -> Value:
        """The value as it is now, whatever is assigned next."""
        if value.known is not None:
            return value
        name, kind = self._temporary(), kind_of(value)
        codes = self._declarations.expressions(value, kind)
        for declared, code in zip(self._declarations.declare(name, kind), codes, strict=True):
            self._emit(f"{declared} = {code};")
        return held_in(name, kind)

    def _widen(self, name: str, kind: Kind) -> Kind:
        variables = self._scope.variables
        variables[name] = join(variables.get(name), kind)
        return variables[name]

    def _store(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            if len(target.elts) != len(items := items_of(value)):
                raise Unsupported("the two sides differ in length")
            for each, item in zip(target.elts, items, strict=True):
                self._store(each, item)
        elif isinstance(target, ast.Name):
            kind = self._widen(target.id, kind_of(value))
            if isinstance(kind, ArrayKind) and c_name(target.id) in value.code:
                value = self._kept(value)  # its pointer and lengths are assigned one by one
            declared = self._declarations.declare(c_name(target.id), kind)
            codes = self._declarations.expressions(value, kind)
            for each_declared, code in zip(declared, codes, strict=True):
                self._emit(f"{each_declared.split()[-1].lstrip('*')} = {code};")
        else:
            self._store_in_memory(self._place(target), value)

    def _place(self, target: ast.expr) -> Value:
        """An element, a field or a slice."""
        self.writes = True
        owner = target.value if isinstance(target, ast.Subscript | ast.Attribute) else target
        if self._expressions.outer(owner) is None:
            if isinstance(target, ast.Subscript):
                if isinstance((array := self._value(owner)).kind, ArrayKind):
                    return self._expressions.subscript(array, target.slice)
            elif (place := self._value(target)).effect and isinstance(place.kind, ScalarKind):
                return place
        raise Unsupported(f"`{ast.unparse(target)}` cannot be assigned")

    def _store_in_memory(self, place: Value, value: Value) -> None:
        if not isinstance(value.kind, ScalarKind):
            raise Unsupported("only a single number can be stored")
        if isinstance(place.kind, ScalarKind):
            if value.effect == Effect.WRITES and "[" in place.code:  # it may change the index
                value = self._kept(value)
            return self._emit(f"{place.code} = {value.code};")
        if not (isinstance(place.kind, ArrayKind) and isinstance(place.kind.element, str)):
            raise Unsupported("a record cannot be assigned whole")
        value, place, each = self._kept(value), self._kept(place), self._temporary()
        size = " * ".join(length.at(Binding.PRODUCT) for length in place.parts)
        self._emit(f"for (idx {each} = 0; {each} < {size}; {each}++)")
        return self._emit(f"    {place.code}[{each}] = {value.code};")

    def _update(self, target: ast.expr, op: ast.operator, change: Value) -> None:
        new = self._expressions.arithmetic.operate(op, old := self._value(target), change)
        if isinstance(target, ast.Name):
            place, exact = old, self._widen(target.id, new.scalar) == old.kind
        else:
            place = self._place(target)
            exact = place.code == old.code and old.scalar >= new.scalar
        if exact and type(op) in OPERATORS:
            return self._emit(f"{place.code} {OPERATORS[type(op)][0]}= {change.code};")
        return self._store(target, new)
