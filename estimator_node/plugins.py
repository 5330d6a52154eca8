"""Find estimators and controllers by name, and build them with their options."""

import difflib
import functools
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from estimator_node.tracebacks import note_users_module
from plant_models.errors import USERS_FAILURES, InputError, RunError

_Plugin = TypeVar("_Plugin")

_only_here: dict[str, type] = {}
"""Classes that no other process could import, such as a notebook's, by name."""


def name_of(kind: type) -> str:
    """The `module:Class` that stands for a class in a scenario."""
    name = f"{kind.__module__}:{kind.__qualname__}"
    if not _can_be_imported(kind):
        _only_here[name] = kind  # a cell that is run again replaces its class
    return name


def names_of(given: str | type | Iterable[str | type]) -> list[str]:
    """A name for each of one or several names and classes."""
    named: dict[str, str | type] = {}
    for each in [given] if isinstance(given, str | type | os.PathLike) else given:
        each = os.fspath(each) if isinstance(each, os.PathLike) else each
        if not isinstance(each, str | type):
            raise InputError(f"give an estimator's name or its class, not {each!r:.100}")
        name = each if isinstance(each, str) else name_of(each)
        if isinstance(earlier := named.setdefault(name, each), type) and earlier is not each:
            raise InputError(f"two different classes are both named {name}")
    return list(named)


def is_file_name(name: str) -> bool:
    """Whether an estimator's name is that of an FMU or of a C file."""
    return name.lower().endswith((".fmu", ".c"))


def is_only_here(name: str) -> bool:
    """Whether the class behind `name` exists in this process alone."""
    return name in _only_here


def find_class(name: str) -> Any:  # noqa: ANN401
    """Whatever `module:Class` names. It is imported, so it must not come from the wire."""
    note_users_module(name.partition(":")[0])
    found = _only_here.get(name) or pkgutil.resolve_name(name)
    for ancestor in getattr(found, "__mro__", ()):
        note_users_module(ancestor.__module__)
    return found


def check_options(kind: type, options: Mapping[str, Any], label: str) -> None:
    """Refuse options that a class does not take after its setup."""
    try:
        inspect.signature(kind).bind(None, **options)
    except TypeError as error:
        known = ", ".join(list(inspect.signature(kind).parameters)[1:]) or "none"
        raise InputError(f"{label} {error}; its options: {known}") from None


def _can_be_imported(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    if kind.__module__ == "__main__" or getattr(module, kind.__qualname__, None) is not kind:
        return False
    parts, file = kind.__module__.split("."), Path(getattr(module, "__file__", None) or "")
    stem = file.parent if file.stem == "__init__" else file.parent / file.stem
    return kind.__module__.startswith("estimator_node.") or any(
        Path(entry, *parts).resolve() == stem.resolve() for entry in sys.path
    )


class Plugins(Generic[_Plugin]):
    """The classes that a node's operator installed or named, and no others.

    A name from the wire only ever selects among these: it is never imported.
    """

    noun: ClassVar[str]
    base: ClassVar[type]
    built_in: ClassVar[Mapping[str, str]]

    def __init__(self, named: Iterable[str] = ()) -> None:
        self._targets = dict(self.built_in)
        self._offered: dict[str, type] = {}
        for name in named:
            self._refuse_file(name)
            if ":" in name:
                self._targets[name] = name
                if str(Path.cwd()) not in sys.path:
                    sys.path.append(str(Path.cwd()))  # last, so that it shadows nothing
            self.check(name)

    @functools.cached_property
    def _with_installed(self) -> dict[str, str]:
        """Only for a name that is not ours, since this reads every installed package's metadata."""
        installed = entry_points(group=f"mmc_hil.{self.noun}s")
        return {entry.name: entry.value for entry in installed} | self._targets

    def offer(self, name: str, kind: type[_Plugin]) -> None:
        """Add a class that the node's operator has had made, such as one that stands for a file."""
        self._offered[name] = kind

    def _refuse_file(self, name: str) -> None:
        file, _, kind = name.rpartition(":") if ":" in name else (name, "", "Class")
        if file.endswith(".py") and Path(file).is_file():
            raise InputError(
                f"{self.noun} {name!r} names a file, not a module: write {Path(file).stem}:{kind}, "
                "with that file in the working folder or on PYTHONPATH"
            )

    def check(self, name: str) -> None:
        """Refuse a name that is not among them."""
        if name in self._targets or name in self._offered or name in self._with_installed:
            return
        if ":" in name or is_file_name(name):
            hint = f"the node's operator must name it with `mmc-hil node --{self.noun}`"
        elif nearest := difflib.get_close_matches(name[:100], self._with_installed, n=1):
            hint = f"did you mean {nearest[0]!r}?"
        else:
            known = ", ".join(sorted(self._with_installed))
            hint = f"choose from {known}, or give yours as module:Class"
        raise InputError(f"unknown {self.noun} {name!r:.100}; {hint}")

    def load(self, name: str) -> type[_Plugin]:
        """Import the class behind `name`."""
        self.check(name)
        try:
            found = self._offered.get(name) or find_class(
                self._targets.get(name) or self._with_installed[name]
            )
        except USERS_FAILURES as error:
            cause = f"{type(error).__name__}: {error}"  # a syntax error's has its file and line
            raise InputError(f"cannot load {self.noun} {name!r}: {cause}") from error
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(
                f"{self.noun} {name!r} is not a subclass of estimator_node.{self.base.__name__}"
            )
        return cast("type[_Plugin]", found)

    def create(self, name: str, setup: object, options: Mapping[str, Any] | None = None) -> _Plugin:
        """One arm's instance of `name`, built from its `ArmSetup`."""
        kind: Any = self.load(name)
        options = options or {}
        check_options(kind, options, f"{self.noun} {name!r}")
        try:
            return cast("_Plugin", kind(setup, **options))
        except (TypeError, ValueError) as error:
            if name in self._offered and isinstance(error, InputError):  # it names the file
                raise
            raise InputError(f"{self.noun} {name!r}: {error}") from error
        except USERS_FAILURES as error:
            raise RunError(f"{self.noun} {name!r} failed: {error!r}") from error
