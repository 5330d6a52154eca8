"""Find estimators by name, and build them with their options."""

import difflib
import inspect
import pkgutil
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path

from estimator_node.estimators.base import ArmSetup, Estimator
from plant_models.errors import InputError

ENTRY_POINT_GROUP = "mmc_hil.estimators"
DEFAULT_ESTIMATOR = "edge-aware"

_BUILT_IN = {
    "edge-aware": "estimator_node.estimators.edge_aware.estimator:EdgeAware",
    "conventional": "estimator_node.estimators.paper:Conventional",
    "compensated": "estimator_node.estimators.paper:Compensated",
    "adaline": "estimator_node.estimators.rivals.adaline:Adaline",
    "rls": "estimator_node.estimators.rivals.rls:Rls",
    "sliding-mode": "estimator_node.estimators.rivals.sliding_mode:SlidingMode",
    "dual-kalman": "estimator_node.estimators.rivals.dual_kalman:DualKalman",
}

Options = Mapping[str, float | bool | str]


class Registry:
    """The estimators that a node's operator installed or named, and no others.

    A name from the wire only ever selects among these: it is never imported.
    """

    def __init__(self, named: Iterable[str] = ()) -> None:
        installed = {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)}
        self._targets = installed | _BUILT_IN
        for name in named:
            if ":" in name:
                self._targets[name] = name
                if str(Path.cwd()) not in sys.path:
                    sys.path.append(str(Path.cwd()))  # last, so that it shadows nothing
            self.check(name)

    def check(self, name: str) -> None:
        """Refuse a name that this registry does not hold."""
        if name in self._targets:
            return
        if ":" in name:
            hint = "the node's operator must name it with `mmc-hil node --estimator`"
        elif nearest := difflib.get_close_matches(name, self._targets, n=1):
            hint = f"did you mean {nearest[0]!r}?"
        else:
            hint = "choose from " + ", ".join(sorted(self._targets))
        raise InputError(f"unknown estimator {name!r}; {hint}")

    def load(self, name: str) -> type[Estimator]:
        """Import the class behind `name`."""
        self.check(name)
        try:
            found = pkgutil.resolve_name(self._targets[name])
        except Exception as error:  # a user's module can raise anything
            raise InputError(f"cannot load estimator {name!r}: {error!r}") from error
        if not (isinstance(found, type) and issubclass(found, Estimator)):
            raise InputError(f"estimator {name!r} is not a subclass of estimator_node.Estimator")
        return found

    def create(self, name: str, setup: ArmSetup, options: Options | None = None) -> Estimator:
        """One arm's instance of `name`."""
        kind = self.load(name)
        options = options or {}
        try:
            inspect.signature(kind).bind(setup, **options)
        except TypeError as error:
            known = ", ".join(list(inspect.signature(kind).parameters)[1:]) or "none"
            raise InputError(f"estimator {name!r} {error}; its options: {known}") from error
        try:
            return kind(setup, **options)
        except (TypeError, ValueError) as error:
            raise InputError(f"estimator {name!r}: {error}") from error
