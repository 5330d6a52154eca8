"""From what a user asks for to a running sweep: `orchestrator.sweep`, and the command's half."""

import functools
import os
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimator_node.estimators.base import Estimator
from estimator_node.plugins import is_only_here
from estimator_node.urls import refuse_password
from orchestrator.engine.notices import OnNotice
from orchestrator.engine.plant_choice import PlantSource, plant_names, scenario_for
from orchestrator.link.opener import check_installed
from orchestrator.results import layout
from orchestrator.scenario.loading import ScenarioSource
from orchestrator.scenario.model import Scenario
from orchestrator.study.case import case_figures
from orchestrator.study.journal import Runner
from orchestrator.study.plan import Assignments, Plan, make_plan
from orchestrator.study.sweep import Sweep
from orchestrator.study.swept_plant import swept_plant
from orchestrator.study.workers import Outcome, Task, run_locally, run_on_cluster, usable_cores
from plant_models.errors import InputError, error_text

if TYPE_CHECKING:
    import pandas


def sweep(
    scenario: ScenarioSource | None = None,
    grid: Assignments = (),
    *,
    draw: Assignments = (),
    cases: int | None = None,
    seed: int = 0,
    plant: PlantSource = None,
    estimators: Sequence[str | type[Estimator]] = (),
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float = 600,
    out: str | os.PathLike[str] | None = None,
) -> "pandas.DataFrame":
    """As `mmc-hil sweep`, and returns its table: a row for each case and estimator.

    `grid` maps keys to their values, and `draw` maps keys to such as `("uniform", 0.5, 0.9)`.
    Only an `out` that is given is resumed, since your estimator may have changed since last time.
    """
    import pandas

    warn = functools.partial(warnings.warn, stacklevel=2)
    base = base_scenario(scenario, plant, estimators, overrides, warn)
    plan = make_plan(base, grid, draw, cases, seed, swept_plant(plant_names(plant)))
    runner = choose_runner(plan, workers, scheduler, timeout, warn)
    folder = layout.make_folder(None, base.name, "sweeps") if out is None else Path(out)
    study = Sweep(plan, folder)
    study.run(runner, lambda *_: None)
    for text in filter(None, [study.problems(), study.warning()]):
        warn(text)
    table = pandas.DataFrame(study.rows(), columns=study.columns)
    table = table.astype(dict.fromkeys(study.figures, float))
    table.attrs["folder"] = str(folder)
    return table


def base_scenario(
    scenario: ScenarioSource | None,
    plant: PlantSource,
    estimators: Sequence[str | type[Estimator]],
    overrides: Mapping[str, Any] | None,
    on_notice: OnNotice,
) -> Scenario:
    """What the cases have in common."""
    base, guessed = scenario_for(scenario, plant, estimators, overrides)
    if guessed:
        on_notice(guessed)
    return base


def choose_runner(
    plan: Plan, workers: int | None, scheduler: str | None, timeout_s: float, on_notice: OnNotice
) -> Runner:
    if not ((workers is None or workers >= 1) and timeout_s > 0):
        raise InputError("a sweep needs at least one worker, and a timeout above 0")
    refuse_password(scheduler or "")
    unshared = next(filter(is_only_here, _texts(plan.described())), None)
    if scheduler and unshared:
        raise InputError(f"Dask's workers cannot import {unshared}; put it in a module of its own")
    if scheduler:
        return functools.partial(
            run_on_cluster, scheduler=scheduler, timeout_s=timeout_s, on_notice=on_notice
        )
    check_installed(plan.scenario)
    if unshared:
        return _run_here
    return functools.partial(run_locally, count=workers or usable_cores(), timeout_s=timeout_s)


def _run_here(tasks: Iterable[Task]) -> Generator[Outcome]:
    """One case after another, for a class that no other process could import."""
    for name, arguments in tasks:
        try:
            yield {"case": name, "figures": case_figures(**arguments)}
        except Exception as error:  # it fails this case alone
            yield {"case": name, "error": error_text(error)}


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
