"""The C function through which Python calls a kernel.

It takes the tuple of arguments. If they are not of the types that it was built for, it returns that
tuple, and otherwise the kernel's result.
"""

from pathlib import Path

from estimator_node.kernels.marking import Function
from estimator_node.kernels.translation.declarations import items_of
from estimator_node.kernels.translation.types import (
    BOOL,
    REAL,
    ArrayKind,
    Kind,
    NamedKind,
    RecordKind,
    ScalarKind,
    TupleKind,
    Unsupported,
)
from estimator_node.kernels.translation.unit import TranslationUnit
from estimator_node.kernels.translation.values import Value

_FORMATS = {"float64": "dd", "float32": "ff", "int8": "bb", "int64": "lq", "bool": "??"}


def entry_source(kernel: Function, kinds: tuple[Kind, ...], checked: bool) -> str:
    """A whole C file."""
    unit = TranslationUnit(checked=checked)
    try:
        function = unit.function(kernel, kinds)
    except Unsupported as refusal:  # it names the kernel's line, so the translator's are noise
        raise refusal.with_traceback(None) from None
    checks: list[str] = []
    numbers: list[str] = []
    buffers = 0

    def members(owner: str, kinds: tuple[Kind, ...]) -> str:
        checks.append(f"python.tuple_size({owner}) == {len(kinds)}")
        return ", ".join(
            argument(f"python.tuple_item({owner}, {place})", kind)
            for place, kind in enumerate(kinds)
        )

    def argument(item: str, kind: Kind) -> str:
        nonlocal buffers
        if isinstance(kind, NamedKind):
            inner = members(item, tuple(each for _, each in kind.members))
            return f"&(const {unit.c_type(kind)}){{{inner}}}"
        if isinstance(kind, ScalarKind):
            name = f"number{len(numbers)}"
            reader = {BOOL: "is_true", REAL: "as_double"}.get(kind, "as_integer")
            numbers.append(f"    {unit.c_type(kind)} {name} = 0;\n")
            checks.append(f"({name} = python.{reader}({item}), !python.error())")
            return name
        assert isinstance(kind, ArrayKind | RecordKind)
        element, axes = (
            (kind.element, len(kind.shape)) if isinstance(kind, ArrayKind) else (kind, 0)
        )
        letters = f'"{_FORMATS[element]}"' if isinstance(element, str) else "NULL"
        buffer, buffers = f"buffers[{buffers}]", buffers + 1
        checks.append(f"take({item}, &{buffer}, {axes}, sizeof({unit.c_type(element)}), {letters})")
        return ", ".join([f"{buffer}.data", *(f"{buffer}.shape[{axis}]" for axis in range(axes))])

    def returned(value: Value) -> tuple[str, list[str]]:
        """The format and the arguments of `Py_BuildValue`."""
        if isinstance(value.kind, TupleKind):
            formats, codes = zip(*map(returned, items_of(value)), strict=True)
            return f"({''.join(formats)})", [code for each in codes for code in each]
        if value.kind is None:
            return "", []
        if not isinstance(value.kind, ScalarKind):
            raise Unsupported(
                f"{kernel.__name__} returns an array or record, so only kernels call it"
            )
        if value.kind == BOOL:
            return "N", [f"python.make_bool({value.code})"]
        return ("d", [value.code]) if value.kind == REAL else ("L", [f"(long long){value.code}"])

    call = f"{function.name}({members('arguments', kinds)})"
    if function.result is not None:
        call = f"{unit.c_type(function.result)} value = {call}"
    form, values = returned(Value(function.result, "value"))
    all_checks = "\n        && ".join(checks)
    entry = f"""
EXPORTED Object entry(Object arguments)
{{
    Buffer buffers[{buffers + 1}] = {{{{0}}}};
    Object result;
{"".join(numbers)}
    if ({all_checks}) {{
        void *thread = python.leave_interpreter();
        {call};
        python.enter_interpreter(thread);
        result = python.make_value({", ".join([f'"{form}"', *values])});
    }} else {{
        python.clear_error();
        result = python.make_value("O", arguments);
    }}
    for (int each = 0; each < {buffers}; each++)
        python.release_buffer(&buffers[each]);
    return result;
}}
"""
    abi = Path(__file__).with_suffix(".h").read_text(encoding="utf-8")
    return f"{unit.header()}\n{unit.body(function)}\n{abi}{entry}"
