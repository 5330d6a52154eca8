"""The user's scenario, with what calibration found in place of what it stated."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import tomli_w

from orchestrator.calibration.working_model import WorkingModel
from orchestrator.scenario.loading import load_scenario, plain
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.overrides import restore_spread

_DIGITS = 4  # significant ones; no fit is better


@dataclass(frozen=True)
class Change:
    """One key's value before and after. `None` means that the key was not there."""

    stated: Any
    found: Any


def changes_between(
    scenario: Scenario, stated: WorkingModel, found: WorkingModel
) -> dict[str, Change]:
    """By key, such as `sensors.voltage.delay_s`."""
    groups = scenario.voltage_groups
    before, after = dict(_keys(stated, groups)), dict(_keys(found, groups))
    changes = {key: Change(before[key], _rounded(key, after[key])) for key in after}
    if groups > 1:  # a range that was found is the sum's
        del changes["sensors.voltage.range"]
    return {
        key: each for key, each in changes.items() if before[key] not in (after[key], each.found)
    }


def _keys(model: WorkingModel, groups: int) -> Iterator[tuple[str, Any]]:
    tables = {
        "converter": model.converter,
        "modulation": model.modulation,
        "sensors.voltage": model.voltage,
        "sensors.current": model.current,
    }
    for name, table in tables.items():
        yield from ((f"{name}.{key}", plain(value)) for key, value in table)
    yield "sensors.gate_delay_s", model.gate_delay_s
    yield "sensors.voltage_noise_v", model.voltage_noise_v / math.sqrt(groups)
    yield "sensors.current_noise_a", model.current_noise_a


def _rounded(key: str, value: object) -> object:
    if not isinstance(value, float) or key == "modulation.carrier_hz":
        return value
    if key.endswith("delay_s"):  # a long delay must still be right to a small part of a µs
        return round(float(value), 8) + 0.0
    return float(f"{value:.{_DIGITS - 1 if 'noise' in key else _DIGITS}g}")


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
        *parents, last = key.split(".")
        holder = table
        for name in parents:
            holder = holder.setdefault(name, {})
        holder[last] = change.found
    circuit, stated = scenario.described_circuit(), load_scenario(table).sensors
    for kind in ("voltage", "current"):
        real = getattr(circuit, f"{kind}_sensor")
        if (simulated or f"{kind}_sensor" in table.get("truth", {})) and (
            told := getattr(stated, kind, None)
        ):
            differing = {key: value for key, value in real if value != getattr(told, key)}
            truth = table.setdefault("truth", {})
            truth[f"{kind}_sensor"] = real.model_dump(exclude_defaults=True) | differing
    return table


def scenario_file_text(table: Mapping[str, Any], remarks: list[str]) -> str:
    comments = [f"# {line}" for remark in remarks for line in remark.splitlines()]
    return "\n".join([*comments, "", tomli_w.dumps(table)])
