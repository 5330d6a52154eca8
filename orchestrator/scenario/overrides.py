"""Keep `[truth]` in step with the nameplate when keys of a scenario are changed."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from orchestrator.scenario.model import Scenario
from plant_models.parameters import ARMS, THREE_PHASE_ARMS, Converter
from plant_models.truth import SPREAD_KEYS, Spread

_TRUE_SENSORS = ("voltage_sensor", "current_sensor")


def restore_spread(table: dict[str, Any], scenario: Scenario) -> None:
    """In a loaded scenario's table, put `[truth.spread]` back for the lists that came from it."""
    if scenario.truth is None or scenario.truth.spread is None:
        return
    truth, spread = table["truth"], scenario.truth.spread
    for key, values in spread.module_values(scenario.converter).items():
        if truth.get(key) == values:
            del truth[key]
            truth.setdefault("spread", {})[SPREAD_KEYS[key]] = getattr(spread, SPREAD_KEYS[key])


def own_sensor_keys(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """The true sensors of `[truth]`, without the keys that they took from `[sensors]`."""
    sensors = {key: getattr(scenario.truth, key, None) for key in _TRUE_SENSORS}
    return {key: each.model_dump(exclude_unset=True) for key, each in sensors.items() if each}


def prepare_overrides(table: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Call it before `overrides` are assigned. A table that is wrong is left to be refused."""
    truth, converter = table.get("truth"), table.get("converter")
    if not (isinstance(truth, dict) and isinstance(converter, dict)):
        return
    changed = {
        key.removeprefix("converter."): value
        for key, value in overrides.items()
        if key.startswith("converter.")
    }
    for key in SPREAD_KEYS:
        names = (f"truth.{key}", "truth", f"truth.spread.{SPREAD_KEYS[key]}", "truth.spread")
        touched = {name.partition("[")[0] for name in overrides}.intersection(names)
        if names[0] in touched:  # so that one item can be changed, or the list be removed
            _write_out(truth, key, converter | changed)
        elif key in truth and touched.difference(names[:2]):
            del truth[key]  # or it would hide the new spread
        elif not touched and changed.get(key) not in (None, converter.get(key)):
            for place in _places_that_fix(truth, key):
                if not any(f"{place}.".startswith(f"{name}.") for name in overrides):
                    _warn_of_fixed_truth(key, place)


def _places_that_fix(truth: Mapping[str, Any], key: str) -> list[str]:
    """The keys of `[truth]`, and of its arms' tables, that give this value outright."""
    tables = {"truth": truth} | {f"truth.{arm}": truth.get(arm) for arm in ARMS + THREE_PHASE_ARMS}
    return [
        f"{name}.{key}" for name, each in tables.items() if isinstance(each, dict) and key in each
    ]


def _write_out(truth: dict[str, Any], key: str, nameplate: Mapping[str, Any]) -> None:
    spread = truth.get("spread")
    if not (isinstance(spread, dict) and SPREAD_KEYS[key] in spread):
        return
    try:
        converter = Converter.model_validate({k: v for k, v in nameplate.items() if v is not None})
        values = Spread.model_validate(spread).module_values(converter)[key]
    except ValidationError:
        values = [1.0]  # the scenario is about to be refused, with the real cause
    truth.setdefault(key, values)
    del spread[SPREAD_KEYS[key]]


@functools.cache  # a sweep would say it for every case
def _warn_of_fixed_truth(key: str, place: str) -> None:
    logging.getLogger("orchestrator").warning(
        f"warning: converter.{key} changes only what the estimator is told, since {place} "
        f"gives the modules' real values. To change those too, remove it (--set {place}=none) "
        f"or give shares of the nameplate in truth.spread.{SPREAD_KEYS[key]}"
    )
