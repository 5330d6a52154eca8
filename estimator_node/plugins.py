"""Find estimators and controllers by name, and build them with their options."""

import difflib
import inspect
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from estimator_node.estimators.base import ArmSetup
from plant_models.errors import InputError

_Plugin = TypeVar("_Plugin")


class Plugins(Generic[_Plugin]):
    """The classes that a node's operator installed or named, and no others.

    A name from the wire only ever selects among these: it is never imported.
    """

    noun: ClassVar[str]
    base: ClassVar[type]
    built_in: ClassVar[Mapping[str, str]]

    def __init__(self, named: Iterable[str] = ()) -> None:
        installed = entry_points(group=f"mmc_hil.{self.noun}s")
        self._targets = {entry.name: entry.value for entry in installed} | dict(self.built_in)
        for name in named:
            if ":" in name:
                self._targets[name] = name
                if str(Path.cwd()) not in sys.path:
                    sys.path.append(str(Path.cwd()))  # last, so that it shadows nothing
            self.check(name)

    def check(self, name: str) -> None:
        """Refuse a name that is not among them."""
        if name in self._targets:
            return
        if ":" in name:
            hint = f"the node's operator must name it with `mmc-hil node --{self.noun}`"
        elif nearest := difflib.get_close_matches(name[:100], self._targets, n=1):
            hint = f"did you mean {nearest[0]!r}?"
        else:
            hint = "choose from " + ", ".join(sorted(self._targets))
        raise InputError(f"unknown {self.noun} {name!r:.100}; {hint}")

    def load(self, name: str) -> type[_Plugin]:
        """Import the class behind `name`."""
        self.check(name)
        try:
            found = pkgutil.resolve_name(self._targets[name])
        except Exception as error:  # a user's module can raise anything
            raise InputError(f"cannot load {self.noun} {name!r}: {error!r}") from error
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(
                f"{self.noun} {name!r} is not a subclass of estimator_node.{self.base.__name__}"
            )
        return cast("type[_Plugin]", found)

    def create(
        self, name: str, setup: ArmSetup, options: Mapping[str, Any] | None = None
    ) -> _Plugin:
        """One arm's instance of `name`."""
        kind: Any = self.load(name)
        options = options or {}
        try:
            inspect.signature(kind).bind(setup, **options)
        except TypeError as error:
            known = ", ".join(list(inspect.signature(kind).parameters)[1:]) or "none"
            raise InputError(f"{self.noun} {name!r} {error}; its options: {known}") from error
        try:
            return cast("_Plugin", kind(setup, **options))
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.noun} {name!r}: {error}") from error
