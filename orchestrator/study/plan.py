"""Which cases a sweep holds: a grid, seeded draws, or draws at each point of a grid."""

import hashlib
import itertools
import json
import math
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

from estimator_node.plugins import is_file_name
from orchestrator.embedding.catalogue import estimator_files_digest
from orchestrator.scenario.loading import (
    key_parts,
    load_scenario,
    parse_value,
    plain,
    scenario_table,
)
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.overrides import own_sensor_keys
from orchestrator.study.swept_plant import SweptPlant
from plant_models.errors import InputError
from plant_models.truth import ModuleValues, Spread

MAX_CASES = 100_000
_EACH_ARM = ".each_arm."
_FORMS = "uniform:LOW:HIGH, log-uniform:LOW:HIGH, integer:LOW:HIGH or normal:MEAN:SIGMA"


@dataclass(frozen=True)
class Draw:
    """A distribution, with its two limits or its mean and standard deviation."""

    kind: str
    first: float
    second: float

    def value(self, source: random.Random) -> float:
        # Of `random`'s methods, only this one is promised to repeat in every Python.
        share, first, second = source.random(), self.first, self.second
        if self.kind == "normal":
            return first + second * NormalDist().inv_cdf(max(share, 1e-16))
        if self.kind == "integer":
            return math.floor(first + share * (second - first + 1))
        if self.kind == "log-uniform":
            return float(first * (second / first) ** share)
        return first + share * (second - first)


@dataclass(frozen=True)
class Case:
    """One run of a sweep, with the values of the swept keys."""

    name: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """A scenario, and how its keys vary from case to case."""

    scenario: Scenario
    grid: dict[str, list[Any]]
    draws: dict[str, Draw]
    repeats: int
    """Draws at each point of the grid."""
    seed: int
    plant: SweptPlant | None = None
    """Absent: our FMU."""

    @property
    def size(self) -> int:
        return math.prod(map(len, self.grid.values())) * self.repeats

    def cases(self) -> Iterator[Case]:
        """Each point of the grid meets the same draws, so that points differ in nothing else."""
        points = itertools.product(*self.grid.values(), range(self.repeats))
        for number, (*point, repeat) in enumerate(points, 1):
            values = dict(zip(self.grid, point, strict=True))
            for key in sorted(self.draws, key=_is_per_module):  # the count of modules comes first
                source = random.Random(f"{self.seed}/{repeat}/{key}")
                modules = values.get("converter.modules", self.scenario.converter.modules)
                if _is_per_module(key) and isinstance(modules, int) and modules < 10_000:
                    values[key] = [self.draws[key].value(source) for _ in range(modules)]
                else:
                    values[key] = self.draws[key].value(source)
            yield Case(f"case-{number:0{max(len(str(self.size)), 4)}}", values)

    def scenario_of(self, case: Case) -> Scenario:
        scenario = load_scenario(self.scenario, case.values)
        if scenario.samples is None and not (self.plant and self.plant.recorded):
            raise InputError("duration_s: a sweep's cases must end")
        if self.plant is None:
            scenario.circuit()
        return scenario

    def described(self) -> dict[str, Any]:
        """All that decides the results."""
        described = {
            "scenario": scenario_table(self.scenario),
            "grid": list(map(list, self.grid.items())),
            "draws": [
                [key, each.kind, each.first, each.second] for key, each in self.draws.items()
            ],
            "repeats": self.repeats,
            "seed": self.seed,
        }
        if self.plant:
            described["plant_sha256"] = self.plant.sha256
        if files := self._estimator_files():
            described["estimators_sha256"] = estimator_files_digest(files)
        if self.scenario.truth and self.scenario.truth.spread:
            described["spread"] = self.scenario.truth.spread.model_dump()
        if sensors := own_sensor_keys(self.scenario):
            described["true_sensors"] = sensors
        return described

    def _estimator_files(self) -> list[str]:
        swept = self.grid.get("estimator.names", [])
        names = [name for each in swept for name in (each if isinstance(each, list) else [each])]
        return [name for name in names or self.scenario.estimator.names if is_file_name(str(name))]

    def with_fixed_truth(self) -> Self:
        """The plan as the first release read it: the real modules do not follow the nameplate."""
        return replace(self, scenario=load_scenario(scenario_table(self.scenario)))

    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.described()).encode()).hexdigest()[:8]


Assignments = Mapping[str, Any] | Iterable[str]
"""Values by key, or the command line's `KEY=A,B,C` and `KEY=KIND:A:B`."""


def make_plan(
    scenario: Scenario,
    grids: Assignments,
    draws: Assignments,
    repeats: int | None,
    seed: int,
    plant: SweptPlant | None = None,
) -> Plan:
    grid_pairs, draw_pairs = _pairs("--grid", grids), _pairs("--draw", draws)
    if any(key == "converter.phases" for key, _ in grid_pairs + draw_pairs) and any(
        _EACH_ARM in key for key, _ in draw_pairs
    ):
        raise InputError("each_arm needs the same arms in every case; sweep converter.phases apart")
    draw_pairs = [(own, form) for key, form in draw_pairs for own in _own_keys(key, scenario)]
    repeats, seed = plain(repeats), plain(seed)
    keys = [key for key, _ in grid_pairs + draw_pairs]
    if not keys:
        raise InputError("a sweep needs a --grid or a --draw")
    for key in (key for key in keys if keys.count(key) > 1):
        raise InputError(f"{key} is swept twice")
    if repeats is not None and not (draw_pairs and repeats > 0):
        raise InputError("--cases counts draws, so it needs a --draw, and is at least 1")
    plan = Plan(
        scenario,
        {key: _grid_values(key, values) for key, values in grid_pairs},
        {key: _draw(key, form) for key, form in draw_pairs},
        repeats or (100 if draw_pairs else 1),
        seed,
        plant,
    )
    if plan.size > MAX_CASES:
        raise InputError(f"the sweep has {plan.size} cases, past the limit of {MAX_CASES}")
    for key in keys:
        _check_it_has_an_effect(plan, key)
    _check_some_case_is_valid(plan)
    return plan


def _pairs(option: str, assignments: Assignments) -> list[tuple[str, Any]]:
    if isinstance(assignments, Mapping):
        listed = {k: list(v) if isinstance(v, Iterator) else v for k, v in assignments.items()}
        return list(plain(listed).items())
    texts = [assignments] if isinstance(assignments, str) else assignments
    return [_split(option, text) for text in texts]


def _own_keys(key: str, scenario: Scenario) -> list[str]:
    """`truth.each_arm.esr_ohm` stands for a key of each arm, and each key has draws of its own."""
    if _EACH_ARM not in key:
        return [key]
    return [key.replace(_EACH_ARM, f".{arm}.") for arm in scenario.converter.arms]


def _is_per_module(key: str) -> bool:
    names = ModuleValues.model_fields | Spread.model_fields
    return key.startswith("truth.") and key.rpartition(".")[2] in names


def _split(option: str, assignment: str) -> tuple[str, str]:
    key, _, text = assignment.partition("=")
    if not (key.strip() and text.strip()):
        raise InputError(f"{option} {assignment}: expected section.key=VALUES")
    return key.strip(), text.strip()


def _grid_values(key: str, given: object) -> list[Any]:
    values = given if isinstance(given, list) else [given]
    if isinstance(given, str):
        listed = given.count("[") == 1 and given.startswith("[")
        whole = parse_value(given if listed else f"[{given}]")
        values = (
            whole if isinstance(whole, list) else [parse_value(p) for p in given.split(",") if p]
        )
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        values = []
    if not values:
        raise InputError(f"--grid {key}: expected finite values with commas between them")
    return values


def _draw(key: str, form: object) -> Draw:
    text = ":".join(map(str, form)) if isinstance(form, list) else str(form)
    try:
        kind, first, second = text.split(":")
        draw = Draw(kind.strip().lower(), float(first), float(second))
    except ValueError:
        raise InputError(f"--draw {key}: expected {_FORMS}") from None
    sound = {
        "uniform": draw.first <= draw.second,
        "log-uniform": 0 < draw.first <= draw.second,
        "integer": draw.first <= draw.second and draw.first % 1 == draw.second % 1 == 0,
        "normal": draw.second >= 0,
    }
    if not (sound.get(draw.kind) and math.isfinite(draw.second - draw.first)):
        raise InputError(f"--draw {key}={text}: expected {_FORMS}, with fitting numbers")
    return draw


def _check_it_has_an_effect(plan: Plan, key: str) -> None:
    """Equal rows would pass for the finding that the key does not matter."""
    table, *inner = key_parts(key)
    if plan.plant and table in plan.plant.ignored_tables:
        raise InputError(f"{key} cannot be swept with --plant: it does not change that plant")
    names = plan.scenario.estimator.names
    is_option = table == "estimator" and len(inner) > 1 and inner[0] == "options"
    if is_option and inner[1] not in names and "estimator.names" not in plan.grid:
        raise InputError(f"{key}: the sweep does not run {inner[1]!r}, only {', '.join(names)}")


def _check_some_case_is_valid(plan: Plan) -> None:
    """A wrong key is the sweep's mistake; a wrong value is only its case's."""
    first_error = None
    for case in itertools.islice(plan.cases(), 0, None, max(plan.size // 499, 1)):
        try:
            plan.scenario_of(case)
        except InputError as error:
            first_error = first_error or error
        else:
            return
    assert first_error is not None
    raise first_error
