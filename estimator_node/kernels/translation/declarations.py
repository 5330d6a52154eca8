"""What stands above the functions in one C file: names, structures and constants."""

import math
import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from estimator_node.kernels.records import is_count
from estimator_node.kernels.translation.arithmetic import C_FUNCTIONS
from estimator_node.kernels.translation.types import (
    BOOL,
    C_ELEMENTS,
    C_SCALARS,
    INT,
    NATURAL,
    REAL,
    ArrayKind,
    Kind,
    NamedKind,
    RecordKind,
    ScalarKind,
    TupleKind,
    Unsupported,
)
from estimator_node.kernels.translation.values import Value, held_in, whole

PRELUDE = Path(__file__).with_name("prelude.h").read_text(encoding="utf-8")
_KEYWORDS = """auto bool case char const default do double enum extern false float goto idx inline
int long real register restrict short signed sizeof static struct switch true typedef union unsigned
void volatile checked INFINITY NAN NULL"""
_RESERVED = {
    *_KEYWORDS.split(),
    *C_FUNCTIONS,
    *(name + "f" for name in C_FUNCTIONS),
    *re.findall(r"inline \w+ (\w+)", PRELUDE),
}
_FLOAT32 = np.finfo(np.float32)


def c_name(name: str) -> str:
    return name + "_" if name in _RESERVED else name


def is_uniform(kind: TupleKind) -> bool:
    """Whether its items form a C array, which a variable can index."""
    return set(kind.items) == {REAL}


class Declarations:
    """`single` makes `real` a float. In an `exported` file, `idx` may have only 32 bits."""

    def __init__(self, single: bool, exported: bool) -> None:
        self.single, self.narrow = single, single or exported
        self.structures: dict[Hashable, tuple[str, str]] = {}
        """Each one's name and definition, after those that it uses."""
        self.constants: dict[str, str] = {}
        self._owners: dict[str, Hashable] = {}

    def unique(self, wanted: str, owner: Hashable) -> str:
        """A name at the file's top level that only `owner` has."""
        name, count = c_name(wanted), 1
        while self._owners.setdefault(name, owner) != owner:
            count += 1
            name = f"{wanted}_{count}"
        return name

    def literal(self, number: float) -> str:
        if isinstance(number, int):
            return str(number).lower() if isinstance(number, bool) else str(int(number))
        if math.isnan(number):
            return "NAN"
        size, sign = abs(float(number)), "-" * (math.copysign(1, number) < 0)
        if size == math.inf:
            return sign + "INFINITY"
        if self.single and size:  # 1e-300 stands for "hardly anything", and must not become 0
            size = min(max(size, float(_FLOAT32.tiny)), float(_FLOAT32.max))
        return f"{sign}{size!r}{'f' * self.single}"

    def number(self, number: object, name: str | None = None) -> Value:
        """A literal, or a constant with this name."""
        number = number.item() if isinstance(number, np.generic) else number
        if not isinstance(number, int | float):
            raise Unsupported(f"a kernel can use numbers, and not {number!r}")
        kind = REAL if isinstance(number, float) else NATURAL if number >= 0 else INT
        kind, code = BOOL if isinstance(number, bool) else kind, self.literal(number)
        if name and math.isfinite(number):
            name = self.unique(name.strip("_").upper(), code)
            self.constants[name] = f"static const {C_SCALARS[kind]} {name} = {code};\n"
            return Value(kind, name, known=number)
        return Value(kind, f"({code})" if code.startswith("-") else code, known=number)

    def table(self, numbers: np.ndarray, name: str) -> Value:
        if numbers.dtype.kind not in "if" or not numbers.size:
            raise Unsupported(f"the table {name} must hold numbers")
        element = "float64" if numbers.dtype.kind == "f" else "int64"
        listed = ", ".join(map(self.literal, numbers.ravel().tolist()))
        name = self.unique(name.strip("_").upper(), (element, listed))
        self.constants[name] = f"static const {C_ELEMENTS[element]} {name}[] = {{{listed}}};\n"
        lengths = tuple(map(whole, numbers.shape))
        pointer = f"(({C_ELEMENTS[element]} *){name})"
        return Value(ArrayKind(element, numbers.shape), pointer, parts=lengths)

    def c_type(self, kind: Kind | str | None) -> str:
        """Of a value, of what a pointer points to, or of an array's element."""
        if kind is None or isinstance(kind, str):
            return C_ELEMENTS[kind] if kind else "void"
        if isinstance(kind, ScalarKind):
            return C_SCALARS[kind]
        if isinstance(kind, ArrayKind):
            raise Unsupported("a kernel cannot return an array")
        key = kind.dtype if isinstance(kind, RecordKind) else kind
        if key not in self.structures:
            wanted, members = self._structure(kind)
            name = self.unique(wanted, key)
            body = "".join(f"    {member};\n" for member in members)
            self.structures[key] = name, f"typedef struct {{\n{body}}} {name};\n"
        return self.structures[key][0]

    def _structure(self, kind: RecordKind | NamedKind | TupleKind) -> tuple[str, list[str]]:
        if isinstance(kind, RecordKind):
            members = []
            for name in kind.dtype.names or ():
                c_type = "double" if is_count(kind.dtype, name) else "real"
                shape = kind.dtype[name].shape
                members.append(f"{c_type} {c_name(name)}" + f"[{math.prod(shape)}]" * bool(shape))
            return f"mmc_{kind.name}_record", members
        if isinstance(kind, NamedKind):
            members = [d for name, each in kind.members for d in self.declare(c_name(name), each)]
            return f"mmc_{kind.name}", members
        if is_uniform(kind):
            return f"mmc_reals{len(kind.items)}", [f"real item[{len(kind.items)}]"]
        items = enumerate(kind.items)
        return "mmc_tuple", [d for place, each in items for d in self.declare(f"item{place}", each)]

    def declare(self, name: str, kind: Kind) -> list[str]:
        """The C declarations that hold one Python value."""
        if isinstance(kind, ArrayKind):
            lengths = (f"idx {n.code}" for n in held_in(name, kind).parts if n.known is None)
            return [f"{self.c_type(kind.element)} *{name}", *lengths]
        if isinstance(kind, NamedKind):
            return [f"const {self.c_type(kind)} *{name}"]
        return [f"{self.c_type(kind)} {'*' * isinstance(kind, RecordKind)}{name}"]

    def expressions(self, value: Value, kind: Kind) -> list[str]:
        """One C expression for each of `declare`."""
        if isinstance(kind, ArrayKind):
            lengths = zip(value.parts, kind.shape, strict=True)
            return [value.code, *(length.code for length, fixed in lengths if fixed is None)]
        if isinstance(kind, TupleKind) and (value.parts or value.kind != kind):
            if not value.parts and value.effect:
                raise Unsupported("this tuple must be unpacked before its types can be widened")
            pairs = zip(items_of(value), kind.items, strict=True)
            inner = ", ".join(code for item, each in pairs for code in self.expressions(item, each))
            return [f"({self.c_type(kind)}){{{f'{{{inner}}}' if is_uniform(kind) else inner}}}"]
        return [value.code]


def items_of(value: Value) -> tuple[Value, ...]:
    if not isinstance(value.kind, TupleKind):
        raise Unsupported("only a tuple can be unpacked")
    form = "{}.item[{}]" if is_uniform(value.kind) else "{}.item{}"
    items = enumerate(value.kind.items)
    return value.parts or tuple(held_in(form.format(value.code, n), kind) for n, kind in items)
