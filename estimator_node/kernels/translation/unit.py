"""One C file: the kernels that its entries reach, each once for each set of argument types."""

import ast
import functools
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

from estimator_node.kernels.marking import Function, Unshared
from estimator_node.kernels.translation.declarations import PRELUDE, Declarations, c_name
from estimator_node.kernels.translation.expressions import Expressions, KernelScope, kind_of
from estimator_node.kernels.translation.statements import Refusal, Statements, names_in
from estimator_node.kernels.translation.types import (
    ArrayKind,
    Kind,
    TupleKind,
    Unsupported,
    declared_as,
)
from estimator_node.kernels.translation.values import Effect, Value, unordered

_CHECKED = """#include <stdio.h>
#include <stdlib.h>
static idx checked(idx i, idx length, const char *place)
{
    if (i < 0 || i >= length) {
        fprintf(stderr, "%s: an index is outside its array\\n", place);
        abort();
    }
    return i;
}
"""
_PRODUCT = "estimator_node.kernels.products.multiply_add"  # by name, since it imports us
_PRODUCTS = Path(__file__).with_name("products.h").read_text(encoding="utf-8")


@dataclass(frozen=True, eq=False)
class CFunction:
    name: str
    kinds: tuple[Kind, ...]
    result: Kind | None
    effect: Effect
    callees: tuple["CFunction", ...]
    text: str


class TranslationUnit(Declarations):
    """`checked` ends the process at an index outside its array."""

    def __init__(
        self, *, single: bool = False, exported: bool = False, checked: bool = False
    ) -> None:
        super().__init__(single, exported)
        self.checked = checked
        self._functions: dict[tuple[Function, tuple[Kind, ...]], CFunction] = {}
        self._under_way: set[Function] = set()

    def function(self, kernel: Function, kinds: tuple[Kind, ...]) -> CFunction:
        """Translate a kernel's Python function for arguments of these types."""
        if (kernel, kinds) not in self._functions:
            if kernel in self._under_way:
                raise Unsupported("a kernel cannot call itself")
            self._under_way.add(kernel)
            try:
                self._functions[kernel, kinds] = _Translation(self, kernel, kinds).finished()
            finally:
                self._under_way.remove(kernel)
        return self._functions[kernel, kinds]

    def header(self, index_type: str = "ptrdiff_t") -> str:
        """The includes and the types. Ask for it once every function has been translated."""
        includes = "".join(f"#include <{h}.h>\n" for h in ("math", "stdbool", "stddef", "stdint"))
        real = "float" if self.single else "double"
        structures = "\n".join(text for _, text in self.structures.values())
        return f"{includes}\ntypedef {real} real;\ntypedef {index_type} idx;\n\n{structures}"

    def body(self, *entries: CFunction) -> str:
        """The constants and the static functions that these entries need."""
        ordered: dict[CFunction, str] = {}

        def visit(function: CFunction) -> None:
            if function not in ordered:
                for callee in function.callees:
                    visit(callee)
                ordered[function] = function.text

        for entry in entries:
            visit(entry)
        functions = "\n".join(ordered.values())
        used = set(re.findall(r"\w+", re.sub(r"(?s)/\*.*?\*/", "", functions)))
        constants = "".join(text for name, text in self.constants.items() if name in used)
        helpers = _CHECKED * self.checked + _PRODUCTS * ("multiply_add" in used)
        return f"{PRELUDE}{helpers}\n{constants}\n{functions}"


class _Translation:
    """One kernel, for one set of argument types."""

    def __init__(self, unit: TranslationUnit, kernel: Function, kinds: tuple[Kind, ...]) -> None:
        self._unit, self._kernel, self._kinds = unit, kernel, kinds
        self._path, self._tree = kernel.__code__.co_filename, _definition(kernel)
        self._arguments = dict(zip((each.arg for each in self._tree.args.args), kinds, strict=True))
        assigned = {each.id for each in names_in(self._tree, context=ast.Store)}
        self._scope = KernelScope(
            kernel.__globals__, {*self._arguments, *assigned}, {**self._arguments}
        )
        self._callees: list[CFunction] = []
        self._multiplies = False

    def finished(self) -> CFunction:
        scope, returns = self._scope, self._kernel.__annotations__.get("return")
        expressions = Expressions(self._unit, self._unit.checked, scope, self._call)
        counters = _loop_counters(self._tree) - set(self._arguments)
        result: Kind | None = None
        while True:  # until no type has to widen
            before = {**scope.variables}, result
            self._callees.clear()
            statements = Statements(
                self._unit, expressions, scope, self._path, returns, result, counters
            )
            goes_on, result = statements.block(self._tree.body), statements.result
            if before == (scope.variables, result):
                break
        if goes_on and returns is not None:
            raise self._refusal("it can reach its end without returning a value")
        for name, kind in self._arguments.items():
            if scope.variables[name] != kind:
                raise self._refusal(f"it gives its argument {name} a value of a wider type")
        module = self._kernel.__module__.rsplit(".", 1)[-1]
        wanted = f"{module}_{self._kernel.__name__}".replace("__", "_")
        name = self._unit.unique(wanted, (self._kernel, self._kinds))
        own = Effect.WRITES if statements.writes or self._multiplies else Effect.READS
        effect = max([own, *(callee.effect for callee in self._callees)])
        text = self._text(name, result, statements.lines)
        return CFunction(name, self._kinds, result, effect, tuple(self._callees), text)

    def _refusal(self, reason: str) -> Refusal:
        return Refusal(f"{self._path}:{self._tree.lineno}: {reason}")

    def _call(self, callee: Function, values: list[Value]) -> Value:
        names = callee.__code__.co_varnames[: callee.__code__.co_argcount]
        if len(names) != len(values):
            raise Unsupported(f"{callee.__name__} takes {len(names)} arguments")
        hints = map(callee.__annotations__.get, names)
        kinds = tuple(map(declared_as, hints, map(kind_of, values)))
        if f"{callee.__module__}.{callee.__name__}" == _PRODUCT:
            self._multiplies = True
            return _product(values)
        self._callees.append(function := self._unit.function(callee, kinds))
        codes = [code for each in map(self._unit.expressions, values, kinds) for code in each]
        effect = max(function.effect, unordered(values))
        return Value(function.result, f"{function.name}({', '.join(codes)})", effect=effect)

    def _text(self, name: str, result: Kind | None, lines: list[str]) -> str:
        parameters: list[str] = []
        own: list[str] = []
        unused: list[str] = []
        code = "\n".join(lines)
        read = set(re.findall(r"\w+", re.sub(r"(?m)^ *\w+ [-+*/&|]?= |(->|\.)\w+", " ", code)))
        for variable, kind in self._scope.variables.items():
            declared = self._unit.declare(c_name(variable), kind)
            unused += [n for each in declared if (n := each.split()[-1].lstrip("*")) not in read]
            if variable in self._arguments:
                if self._kernel.__annotations__.get(variable) is Unshared:
                    declared[0] = declared[0].replace("*", "*restrict ")
                parameters += declared
            else:
                zero = "{0}" if isinstance(kind, TupleKind) else "0"
                own += [f"    {each} = {zero};" for each in declared]
        if unused:
            own.append(_wrapped(" ".join(f"(void){each};" for each in unused), "    "))
        place = f"{Path(self._path).name}:{self._tree.lineno}"
        about = f"{place}. {ast.get_docstring(self._tree) or ''}".strip().replace("*/", "* /")
        head = f"static {self._unit.c_type(result)} {name}({', '.join(parameters) or 'void'})"
        return "\n".join([f"/* {about} */", _wrapped(head, ""), "{", *own, code, "}\n"])


def _product(values: list[Value]) -> Value:
    """A call of products.h."""
    total, scale, left, first, transposed, right, column, end = values
    for matrix in (total, left, right):
        if not (isinstance(matrix.kind, ArrayKind) and matrix.kind.element == "float64"):
            raise Unsupported("multiply_add takes matrices of float64")
        if len(matrix.parts) != 2:
            raise Unsupported("multiply_add takes matrices, which have two axes")
    unordered(values)
    given = (total, *total.parts, scale, left, left.parts[1], first, transposed)
    codes = [each.code for each in (*given, right, *right.parts, column, end)]
    return Value(None, f"multiply_add({', '.join(codes)})", effect=Effect.WRITES)


def _wrapped(line: str, indent: str) -> str:
    return textwrap.fill(line, 100, initial_indent=indent, subsequent_indent="    ")


@functools.cache
def _definitions(path: str) -> dict[int, ast.FunctionDef]:
    """By the line on which each begins, which is that of its decorator."""
    nodes = ast.walk(ast.parse(Path(path).read_bytes(), path))
    functions = (each for each in nodes if isinstance(each, ast.FunctionDef))
    return {
        min([each.lineno, *(n.lineno for n in each.decorator_list)]): each for each in functions
    }


def _definition(kernel: Function) -> ast.FunctionDef:
    code = kernel.__code__
    tree = _definitions(code.co_filename)[code.co_firstlineno]
    given = tree.args
    odd = given.defaults or given.kwonlyargs or given.posonlyargs or given.vararg or given.kwarg
    if odd or code.co_freevars:
        reason = "a kernel stands at the top of its module, and takes plain positional arguments"
        raise Refusal(f"{code.co_filename}:{tree.lineno}: {reason}")
    return tree


def _loop_counters(tree: ast.FunctionDef) -> set[str]:
    """The names that only loops assign, and that are read only inside those loops."""
    counters: set[str] = set()
    inside: set[ast.Name] = set()
    for loop in ast.walk(tree):
        if isinstance(loop, ast.For) and isinstance(target := loop.target, ast.Name):
            counters.add(target.id)
            if all(each.id != target.id for each in names_in(*loop.body, context=ast.Store)):
                inside |= {target, *(each for each in names_in(*loop.body) if each.id == target.id)}
    everywhere = (each for each in ast.walk(tree) if isinstance(each, ast.Name))
    return counters - {each.id for each in everywhere if each not in inside}
