"""Read scenarios from files and presets, change their keys, and write them back."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import ValidationError

from estimator_node.plugins import name_of
from estimator_node.urls import looks_like_url, refuse_password
from orchestrator.scenario.complaints import complaints
from orchestrator.scenario.magnitudes import absurd_values
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.overrides import own_sensor_keys, prepare_overrides, restore_spread
from orchestrator.scenario.toml_files import (
    MAX_DEPTH,
    MAX_STORED_BYTES,
    read_toml,
    with_plain_spaces,
)
from plant_models.errors import InputError

DEFAULT_PRESET = "realistic"
_PRESETS = Path(__file__).with_name("presets")
_WORD = r'"[^"]+"|[^."\[\]]+'
_CLASS_NAME = r"(?<=^estimator\.options\.)[\w.]+:\w+"  # the dots of its module divide nothing

ScenarioSource = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_scenario(
    source: ScenarioSource = DEFAULT_PRESET, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a TOML file, a preset, a run folder's scenario or a table, and check it.

    `overrides` sets keys such as `"modulation.index"` or `"events[1].time_s"`. A value of `None`
    removes the key.
    """
    if isinstance(source, Scenario):
        label, table = source.name, scenario_table(source)
        restore_spread(table, source)
        table.get("truth", {}).update(own_sensor_keys(source))
    elif isinstance(source, Mapping):
        label, table = "scenario", plain(source)
    else:
        label, path = os.fspath(source), _find(os.fspath(source))
        table = {"name": path.stem.encode(errors="replace").decode()[:200]} | read_toml(path)
    overrides = plain(overrides or {})
    prepare_overrides(table, overrides)
    for key, value in overrides.items():
        _assign(table, key, value)
    scenario = _validated(table, label)
    for line in absurd_values(scenario.model_dump(exclude_unset=True)):
        raise InputError(f"{label}: {line}")
    return scenario


def stored_scenario(path: Path) -> Scenario:
    """A run's own, which must open whatever values the release that ran it allowed."""
    return _validated({"name": path.stem} | read_toml(path), str(path))


def _validated(table: dict[str, Any], label: str) -> Scenario:
    try:
        return Scenario.model_validate(table)
    except ValidationError as error:
        lines = (f"{label}: {line}" for line in complaints(Scenario, error))
        raise InputError("\n".join(lines)) from None


def scenario_table(scenario: Scenario) -> dict[str, Any]:
    """Every key, defaults included, so that a later release's defaults cannot change it."""
    table = scenario.model_dump(exclude_none=True)
    if scenario.truth and scenario.sensors and scenario.sensors.arms_named:
        table["truth"] |= own_sensor_keys(scenario)  # further keys would hide the arms' own
    return table


def scenario_text(scenario: Scenario) -> str:
    text = tomli_w.dumps(scenario_table(scenario))
    if len(text.encode(errors="replace")) > MAX_STORED_BYTES:
        raise InputError(
            f"{scenario.name}: written out, it is past the limit of {MAX_STORED_BYTES >> 20} MiB"
        )
    return text


def plain(value: Any) -> Any:  # noqa: ANN401
    """A copy in TOML's types, of a value that may hold NumPy's, tuples, paths or classes."""
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if isinstance(value, type):
        return name_of(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):  # also a NumPy number, or a column of pandas
        return np.asarray(value).tolist()
    return value


def key_parts(key: str) -> list[str]:
    """The names and `[N]` places in a key such as `events[1].time_s`."""
    if not re.fullmatch(rf"({_WORD})(\.({_WORD})|\[\d{{1,9}}\])*", key):
        raise InputError(f"{key!r} is not a key such as modulation.index or events[1].time_s")
    parts = re.findall(rf"{_CLASS_NAME}|{_WORD}|\[\d+\]", key)
    if len(parts) > MAX_DEPTH:
        raise InputError(f"{key[:40]}…: the key is past the limit of {MAX_DEPTH} parts")
    return [part.strip('"') for part in parts]


def parse_value(text: str) -> Any:  # noqa: ANN401
    """A TOML value, `None` for "none", or else the text itself."""
    try:
        return tomllib.loads(f"value = {with_plain_spaces(text)}")["value"]
    except (ValueError, RecursionError):
        return None if text.strip().lower() == "none" else text.strip()


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """From the command line's `section.key=VALUE`."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: expected section.key=VALUE")
        overrides[key.strip()] = parse_value(text)
    return overrides


def _find(name: str) -> Path:
    if looks_like_url(name):
        refuse_password(name)
    path = Path(name)
    if name in preset_names() and not path.is_file():
        return _PRESETS / f"{name}.toml"
    if os.path.isdir(name):  # noqa: PTH112  (unlike Path's, it never raises)
        return path / "scenario.toml"
    if not os.path.exists(name):  # noqa: PTH110
        nearest = difflib.get_close_matches(name, preset_names(), n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else "presets: " + ", ".join(preset_names())
        raise InputError(f"{name}: no such file or preset; {hint}")
    return path


def _assign(table: dict[str, Any], key: str, value: object) -> None:
    *parents, last = key_parts(key)
    holder: Any = table
    for part in parents:
        place = _place(holder, part, key)
        if value is None and isinstance(holder, dict) and place not in holder:
            return
        holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
    place = _place(holder, last, key)
    holder[place] = value
    if value is None:
        del holder[place]


def _place(holder: object, part: str, key: str) -> str | int:
    if not part.startswith("["):
        if not isinstance(holder, dict):
            raise InputError(f"{key}: {part} is not inside a table")
        return part
    if not (isinstance(holder, list) and 1 <= int(part[1:-1]) <= len(holder)):
        raise InputError(f"{key}: there is no list with an item {part}; items count from 1")
    return int(part[1:-1]) - 1
