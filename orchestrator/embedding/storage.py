"""Give each argument of the traced kernels its place in the C: a member, a table or a literal."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.kernels.records import is_count
from estimator_node.kernels.translation.declarations import Declarations, c_name
from estimator_node.kernels.translation.types import ArrayKind, Kind, RecordKind
from orchestrator.embedding.members import Member
from orchestrator.embedding.tracing import Argument, Home, is_unset

ARM = "arm"
"""The C variable that holds the arm's index."""


def exported_kind(kind: Kind, by_arm: Sequence[Argument]) -> Kind:
    """With each length and constant field fixed that is the same for all arms and all samples."""
    if not isinstance(kind, ArrayKind):
        return kind
    first = by_arm[0]
    shapes = [each.first.shape for each in by_arm] + [first.absent_shape or first.first.shape]
    shape = tuple(n[0] if len(set(n)) == 1 else None for n in zip(*shapes, strict=True))
    element = kind.element
    if isinstance(element, RecordKind) and first.home is Home.CONSTANT and shape == (1,):
        fields = (name for name in element.dtype.names or () if not element.dtype[name].shape)
        columns = {name: np.concatenate([each.first[name] for each in by_arm]) for name in fields}
        same = ((name, float(v[0])) for name, v in columns.items() if (v == v[0]).all())
        element = replace(element, fixed=tuple(same))
    return ArrayKind(element, shape)


class StateLayout:
    """Collects the members of `mmc_state`, their first values, and the constant tables."""

    def __init__(self, unit: Declarations, signals: Sequence[Member], unread: set[str]) -> None:
        self._unread = unread
        self._unit, self._signals = unit, {each.name: each for each in signals}
        self.members: list[str] = []
        self.tables: list[str] = []
        self.at_start: dict[str, list[int]] = {}
        """Each statement of `mmc_init`, and the arms that it is for."""
        self.before_step: list[str] = []
        self.state_bytes = self.scratch_bytes = 0

    def place(self, name: str, kind: Kind, by_arm: Sequence[Argument]) -> list[str]:
        """The C expressions that pass one argument. `name` is unique in the file."""
        first, values = by_arm[0], [each.first for each in by_arm]
        if not isinstance(kind, ArrayKind):
            literals = [self._unit.number(each).code for each in values]
            return [self._of_arm(name, self._unit.c_type(kind), literals)]
        element = self._unit.c_type(kind.element)
        free = [axis for axis, length in enumerate(kind.shape) if length is None]
        lengths = [
            self._of_arm(f"{name}_n{axis}", "idx", [str(each.shape[axis]) for each in values])
            for axis in free
        ]
        if first.home is Home.SAMPLE:
            signal = self._signals[first.member]
            if first.absent_shape is not None:
                self._judge_presence(signal)
                pairs = zip(lengths, free, strict=True)
                lengths = [f"has_{signal.name} ? {n} : {first.absent_shape[a]}" for n, a in pairs]
            return [f"({element} *){'&' * (signal.length is None)}sample->{signal.name}", *lengths]
        if first.home is Home.ESTIMATE:
            return [self._estimate(first), *lengths]
        if first.home is Home.CONSTANT:
            return [f"({element} *){self._table(name, element, values)}", *lengths]
        size = max(each.size for each in values)
        if first.home is Home.SCRATCH:  # on the stack, where the arms share it
            self.before_step.append(f"{element} {name}[{size}];")
            if not is_unset(values[0]):
                self.before_step.append(f"memset({name}, 0, sizeof {name});")
            self.scratch_bytes += size * self._element_bytes(values[0].dtype)
            return [name, *lengths]
        self.members.append(f"{element} {name}[{size}];")
        self.state_bytes += size * self._element_bytes(values[0].dtype)
        for arm, array in enumerate(values):
            for statement in self._assignments(f"state->{name}", array):
                self.at_start.setdefault(statement, []).append(arm)
        return [f"state->{name}", *lengths]

    def _of_arm(self, name: str, c_type: str, literals: list[str]) -> str:
        if len(set(literals)) == 1:
            return literals[0]
        self.tables.append(f"static const {c_type} {name}[] = {{{', '.join(literals)}}};")
        return f"{name}[{ARM}]"

    def _table(self, name: str, element: str, values: list[NDArray[Any]]) -> str:
        rows = [f"{{{', '.join(map(self._initialiser, each.ravel()))}}}" for each in values]
        size = max(each.size for each in values)
        if not size:
            return "state"  # any address will do for an empty array
        if len(set(rows)) == 1:
            self.tables.append(f"static const {element} {name}[{size}] = {rows[0]};")
            return name
        self.tables.append(f"static const {element} {name}[][{size}] = {{{', '.join(rows)}}};")
        return f"{name}[{ARM}]"

    def _initialiser(self, value: Any) -> str:  # noqa: ANN401
        if isinstance(value, np.void | np.ndarray):
            parts = [value[name] for name in self._fields(value.dtype)] or value.ravel()
            return f"{{{', '.join(map(self._initialiser, parts))}}}"
        return self._unit.literal(value.item())

    def _estimate(self, argument: Argument) -> str:
        member, array = f"estimate->{argument.member}", argument.first
        pointer = member if array.ndim > 1 else f"&{member}"
        if array.dtype.kind == "f" and np.isnan(array).all():  # the kernel may leave it so
            statement = f"for (int n = 0; n < {array.size}; n++) ({pointer})[n] = NAN;"
            self._once(statement if array.ndim > 1 else f"{member} = NAN;")
        return pointer

    def _judge_presence(self, signal: Member) -> None:
        name = signal.name
        if name == "reference":
            self._once("bool has_reference = !isnan(sample->reference);")
        elif signal.length is None:
            self._once(f"bool has_{name} = sample->has_{name} || sample->{name} != 0;")
        else:
            self._once(f"bool has_{name} = sample->has_{name};")
            each = f"for (int j = 0; j < {signal.length_macro} && !has_{name}; j++)"
            self._once(f"{each} has_{name} = sample->{name}[j] != 0;")

    def _once(self, statement: str) -> None:
        if statement not in self.before_step:
            self.before_step.append(statement)

    def _assignments(self, target: str, array: NDArray[Any]) -> Iterator[str]:
        """For what is not zero. A run of equal values is one loop."""
        if not array.dtype.names:
            yield from self._runs(target + "[{}]", array.ravel())
        for field in self._fields(array.dtype):
            column = array[field].reshape(array.size, -1)
            for inner in range(column.shape[1]):
                within = f"[{inner}]" * bool(array.dtype[field].shape)
                yield from self._runs(f"{target}[{{}}].{c_name(field)}{within}", column[:, inner])

    def _runs(self, element: str, values: NDArray[Any]) -> Iterator[str]:
        start = 0
        for literal, run in itertools.groupby(map(self._unit.literal, values.tolist())):
            end = start + len(list(run))
            if literal != self._unit.literal(values.dtype.type(0).item()):
                loop = f"for (int n = {start}; n < {end}; n++) " * (end > start + 1)
                yield f"{loop}{element.format('n' if loop else start)} = {literal};"
            start = end

    def _fields(self, dtype: np.dtype[Any]) -> list[str]:
        """Those that the C has."""
        names = dtype.names or ()
        return [name for name in names if c_name(name) not in self._unread or dtype[name].shape]

    def _element_bytes(self, dtype: np.dtype[Any]) -> int:
        real = 4 if self._unit.single else 8
        if not dtype.names:
            return real if dtype == np.float64 else dtype.itemsize
        fields = self._fields(dtype)
        sizes = [8 if is_count(dtype, name) else real for name in fields]
        end = 0
        for name, size in zip(fields, sizes, strict=True):
            end += -end % size + size * math.prod(dtype[name].shape)
        return end + -end % max(sizes, default=1)
