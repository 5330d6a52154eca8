"""The rows of the comparison: each method, its sensors, and the options that tuning may try."""

import hashlib
import inspect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from estimator_node.estimators.registry import NEED_NO_CURRENT, Registry
from estimator_node.plugins import is_file_name
from orchestrator.scenario.loading import parse_value
from orchestrator.study.comparison.conditions import HEADLINE, scenario_of
from orchestrator.study.offline import registry_with
from plant_models.errors import InputError

RATED = "rated voltage"
"""No estimator: every module is taken to be at its rating."""
MAX_TUNINGS = 100


@dataclass(frozen=True)
class Method:
    """One row."""

    name: str
    tunings: list[dict[str, Any]] = field(default_factory=list)
    """Sets of options to try, besides the defaults."""
    sensors: int = 1
    """For the voltage of one arm."""
    code: str = ""
    """A hash of a user's estimator, so that it is measured again when it has changed."""

    @property
    def current(self) -> bool:
        """Whether it is given the arm current."""
        return self.name not in (RATED, *NEED_NO_CURRENT)


def _grid(**values: Sequence[object]) -> list[dict[str, Any]]:
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


_KALMAN = _grid(process_noise_v=(0.1, 0.3, 3.0, 10.0, 30.0))
_GAIN = _grid(gain=(0.05, 0.15, 0.3, 0.6, 1.0))
_SWARM = _grid(stiffness=(1.0, 30.0))
METHODS = (
    Method("pso", _SWARM),
    Method("pso-parallel", _SWARM),
    Method("two-step", _GAIN),
    Method("energy", _GAIN),
    Method("delay-compensated", _grid(gain=(0.01, 0.03, 0.2, 0.5)), sensors=2),
    Method("adaline", _grid(learning_rate=(0.1, 0.25, 0.5, 0.8, 1.2))),
    Method("rls", _grid(forgetting=(0.99, 0.9995), mean_forgetting=(0.0, 0.003, 0.03, 0.3))),
    Method("sliding-mode", _grid(gain_v=(0.5, 1.5, 10.0, 30.0))),
    Method("conventional", _KALMAN),
    Method("current-sensorless", _KALMAN),
    Method("grouped-kalman", _KALMAN, sensors=2),
    Method("dual-kalman", _KALMAN),
    Method("compensated", _KALMAN),
    Method("edge-aware"),
    Method("arm-mean"),
    Method(RATED),
)
"""Those of Table II in its order, and then ours and two baselines."""


def methods_with(names: Sequence[str], tunes: Sequence[str]) -> list[Method]:
    """Ours and the user's. `tunes` are the command line's `NAME.OPTION=A,B,C`."""
    methods = {each.name: each for each in METHODS}
    for name in names:
        if name not in Registry.built_in:
            methods[name] = Method(name, code=_code_digest(name))
    grids: dict[str, dict[str, list[object]]] = {}
    for tune in tunes:
        key, _, text = tune.partition("=")
        name, _, option = key.strip().rpartition(".")
        values = [parse_value(each.strip()) for each in text.split(",") if each.strip()]
        if not (name and option and values and all(map(_is_an_option, values))):
            raise InputError(f"--tune {tune}: expected NAME.OPTION=A,B,... with plain values")
        if name not in methods or name == RATED:
            raise InputError(f"--tune {tune}: {name!r} is not compared; name it with --estimator")
        grids.setdefault(name, {})[option] = values
    for name, grid in grids.items():
        if (count := math.prod(map(len, grid.values()))) > MAX_TUNINGS:
            raise InputError(f"--tune gives {name} {count} tunings; the limit is {MAX_TUNINGS}")
        methods[name] = replace(methods[name], tunings=_grid(**grid))
        _check_options(methods[name])
    return list(methods.values())


def _check_options(method: Method) -> None:
    """Now, and not after minutes of other methods."""
    setup = scenario_of(HEADLINE, 0, method.sensors, 1.0).job_settings().setup("upper")
    for options in method.tunings:
        registry_with(method.name).create(method.name, setup, options)


def _is_an_option(value: object) -> bool:
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _code_digest(name: str) -> str:
    """Of the file, or of those that define the class and its ancestors."""
    kind, digest = registry_with(name).load(name), hashlib.sha256()
    modules = map(inspect.getmodule, kind.__mro__)
    files = [name] if is_file_name(name) else [getattr(each, "__file__", None) for each in modules]
    for file in filter(None, files):
        digest.update(Path(file).read_bytes())
    return digest.hexdigest()
