"""The user's scenario, with what calibration found in place of what it stated."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tomli_w

from orchestrator.calibration.working_model import WorkingModel
from orchestrator.scenario.loading import load_scenario, plain
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.overrides import restore_spread
from plant_models.parameters import SENSOR_KINDS, Sensor, Sensors

_DIGITS = 4  # significant ones; no fit is better


@dataclass(frozen=True)
class Change:
    """One key's value before and after. `None` means that the key was not there."""

    stated: Any
    found: Any


def changes_between(
    scenario: Scenario, stated: WorkingModel, found: WorkingModel, arms: Sequence[str]
) -> dict[str, Change]:
    """By key, such as `sensors.voltage.delay_s`, or `sensors.lower.voltage.gain` for one arm."""
    before, after = dict(_shared_keys(stated)), dict(_shared_keys(found))
    changes = {key: _change(key, before[key], after[key]) for key in after}
    sensors = scenario.sensors or Sensors()
    for kind, key in itertools.product(SENSOR_KINDS, Sensor.model_fields):
        if (kind, key) == ("voltage", "range") and stated.voltage_groups > 1:
            continue  # a range that was found is the sum's
        by_arm = {
            f"sensors.{arm}.{kind}.{key}": _change(
                key, *(getattr(getattr(each.of_arm(arm), kind), key) for each in (stated, found))
            )
            for arm in arms
        }
        first, *others = by_arm.values()
        tables = (getattr(getattr(sensors, arm), kind) for arm in sensors.arms_named)
        is_own = any(getattr(table, key, None) is not None for table in tables)
        is_own |= any(each != first for each in others)
        changes |= by_arm if is_own else {f"sensors.{kind}.{key}": first}
    return {key: each for key, each in changes.items() if each.stated != each.found}


def _change(key: str, stated: object, found: object) -> Change:
    """A value that has not changed keeps all its digits."""
    return Change(plain(stated), plain(stated if found == stated else _rounded(key, found)))


def _shared_keys(model: WorkingModel) -> Iterator[tuple[str, Any]]:
    for name in ("converter", "modulation"):
        yield from ((f"{name}.{key}", value) for key, value in getattr(model, name))
    yield "sensors.gate_delay_s", model.gate_delay_s
    yield "sensors.voltage_across", model.voltage_across
    yield "sensors.voltage_noise_v", model.voltage_noise_v / math.sqrt(model.voltage_groups)
    yield "sensors.hum_tolerance_v", model.hum_v / model.voltage_groups
    yield "sensors.current_noise_a", model.current_noise_a


def _rounded(key: str, value: object) -> object:
    if not isinstance(value, float) or key == "modulation.carrier_hz":
        return value
    if key.endswith("delay_s"):  # a long delay must still be right to a small part of a µs
        return round(float(value), 8) + 0.0
    if key == "gain":
        return round(float(value), _DIGITS)
    is_rough = "noise" in key or "tolerance" in key
    return float(f"{value:.{_DIGITS - is_rough}g}")


def new_table(
    scenario: Scenario, changes: Mapping[str, Change], *, simulated: bool, timed: bool
) -> dict[str, Any]:
    """Only the keys that the user gave, and those that were found.

    A `simulated` plant takes its sensors from the scenario, so `[truth]` keeps them as they were.
    `timed` says that the data showed the current's lag, and when the modules switch.
    """
    table = scenario.model_dump(exclude_unset=True, exclude_none=True)
    restore_spread(table, scenario)
    if timed:  # with `[sensors.current]`, the filter takes both as known
        table.setdefault("sensors", {}).setdefault("current", {}).setdefault("delay_s", 0.0)
    for key, change in changes.items():
        _put(table, key, change.found)
    if simulated or scenario.truth:
        _keep_true_sensors(table, scenario, simulated=simulated)
    return table


def _keep_true_sensors(table: dict[str, Any], scenario: Scenario, *, simulated: bool) -> None:
    """True sensors follow the stated ones in each key that `[truth]` lacks, so it gets those."""
    before, arms = scenario.described_circuit(), scenario.converter.arms
    after, has_truth = load_scenario(table).described_circuit(), table.get("truth", {}).keys()
    for kind, key in itertools.product(SENSOR_KINDS, Sensor.model_fields):
        name = f"{kind}_sensor"
        real = {arm: getattr(before.arm_sensor(arm, kind), key) for arm in arms}
        moved = [arm for arm in arms if getattr(after.arm_sensor(arm, kind), key) != real[arm]]
        is_shared = all(value == real[arms[0]] for value in real.values())
        for arm in moved if simulated or name in has_truth else ():
            _put(
                table,
                f"truth.{name}.{key}" if is_shared else f"truth.{arm}.{name}.{key}",
                real[arm],
            )


def _put(table: dict[str, Any], key: str, value: object) -> None:
    *parents, last = key.split(".")
    for name in parents:
        table = table.setdefault(name, {})
    table[last] = value


def scenario_file_text(table: Mapping[str, Any], remarks: list[str]) -> str:
    comments = [f"# {line}" for remark in remarks for line in remark.splitlines()]
    return "\n".join([*comments, "", tomli_w.dumps(table)])
