"""`@kernel`: a function that is translated and compiled when Python first calls it."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

from estimator_node.kernels import plain
from estimator_node.kernels.libraries import Entry, load_entry
from estimator_node.kernels.marking import Function
from estimator_node.kernels.translation.types import Kind, argument_kinds
from plant_models.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_MODES = ("c", "checked", "python")
_MODE = os.environ.get("MMC_HIL_KERNELS") or "c"
Caller = Callable[[Function, tuple[Any, ...]], object]
_caller = ContextVar[Caller | None]("caller", default=plain.call if _MODE == "python" else None)
_loading = threading.Lock()


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run this function as C. It lets go of the interpreter meanwhile."""
    return cast("Callable[_Arguments, _Result]", _Kernel(function))


def as_plain_python() -> contextlib.AbstractContextManager[None]:
    """Run the kernels that this thread calls as the Python that they are."""
    return called_through(plain.call)


@contextlib.contextmanager
def called_through(caller: Caller) -> Iterator[None]:
    """Hand each kernel that this thread calls to `caller`, with its arguments."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


class _Kernel:
    def __init__(self, function: Function) -> None:
        functools.update_wrapper(self, function)
        self.kernel_source = function
        self._entries: dict[tuple[Kind, ...], Entry] = {}

    def __call__(self, *values: object) -> object:
        if caller := _caller.get():
            return caller(self.kernel_source, values)
        # An entry hands its arguments back if they are not of the types that it was built for.
        for entry in tuple(self._entries.values()):
            if (result := entry(values)) is not values:
                return result
        if (result := self._entry_for(values)(values)) is values:
            raise TypeError(f"the arguments of {self.kernel_source.__name__} are out of range")
        return result

    def _entry_for(self, values: tuple[Any, ...]) -> Entry:
        if _MODE not in _MODES:
            raise InputError(f"MMC_HIL_KERNELS must be one of {', '.join(_MODES)}, not {_MODE!r}")
        kinds = argument_kinds(self.kernel_source, values)
        with _loading:
            if kinds not in self._entries:
                self._entries[kinds] = load_entry(self.kernel_source, kinds, _MODE == "checked")
            return self._entries[kinds]
