"""A digest of all that a kernel's C depends on. It takes far less time than translating."""

import enum
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from estimator_node.kernels.marking import Function, source_of


def fingerprint(function: Function, *more: object) -> str:
    """Of the translator, the files of the kernels that it reaches, and their constants' values."""
    translator = sorted(Path(__file__).with_name("translation").glob("*.[ph]*"))
    parts = [*map(_file_digest, translator), *_parts(function, set()), *map(repr, more)]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


def _parts(function: Function, seen: set[Function]) -> Iterator[str]:
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    yield f"{function.__name__} {code.co_firstlineno} {_file_digest(Path(code.co_filename))}"
    names = sorted(code.co_names)  # it cannot tell attributes from globals, so it tries both
    things = [function.__globals__.get(name) for name in names]
    for module in [each for each in things if isinstance(each, ModuleType)]:
        if module.__name__ not in ("math", "numpy"):
            things += [vars(module).get(name) for name in names]
    for thing in things:
        if callee := source_of(thing):
            yield from _parts(callee, seen)
        elif isinstance(thing, enum.EnumType):
            yield repr([(each.name, each.value) for each in thing])  # type: ignore[var-annotated]
        elif isinstance(thing, int | float | tuple | np.ndarray):
            yield repr(thing.tolist() if isinstance(thing, np.ndarray | np.generic) else thing)


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
