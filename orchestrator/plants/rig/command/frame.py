"""Which inputs a rig takes, with their safe values and their limits."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.kinds import (
    LAST_NUMBER,
    NUMBER,
    CommandKind,
    command_kinds,
    lifetimes_s,
)
from orchestrator.plants.rig.wire.base import WireFormat
from orchestrator.plants.rig.wire.formats import formats_for
from orchestrator.plants.rig.wire.frame_layout import expand, is_command
from orchestrator.scenario.channel_keys import UNMAPPED
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import RigSettings
from plant_models.errors import InputError

FEWEST_LEVELS = 16
_DEFAULT = (NUMBER, "index", "level_adjustment", "signed_offset_*")
_MATCHED_BY_ANY_PATTERN = (
    *(NUMBER, "index", "level_adjustment", "dc_link_v", "load_resistance_ohm"),
    *("load_inductance_h", "signed_offset", "offset"),
)
"""Others must be asked for by name, or a new kind would shift a frame such as `*_upper_*`."""


class CommandFrame:
    """Each array has an item for each value of the frame. Number 0 stands for the safe values."""

    def __init__(self, scenario: Scenario, settings: RigSettings, arms: Sequence[str]) -> None:
        self._scenario, self._settings = scenario, settings
        self.lifetimes_s = lifetimes_s(scenario, settings.stale_after_s)
        kinds = command_kinds(scenario)
        self.names_by_key = {key: kind.names(key, scenario, arms) for key, kind in kinds.items()}
        """All that the frame could hold, arm by arm and module by module."""
        known: dict[str, list[str]] = {}
        for key, names in self.names_by_key.items():
            if kinds[key].safe is not None:
                known.setdefault("" if key in _MATCHED_BY_ANY_PATTERN else key, []).extend(names)
        self.rig_names = expand(settings.commands or _DEFAULT, known, "rig.commands")
        """As the rig knows them."""
        self.names = self._our_names()
        self.keys = self._keys()
        used = {key: self._limited(key, kinds[key]) for key in dict.fromkeys(self.keys)}
        self.kinds = [used[key] for key in self.keys]
        if self.has("reference") and (self.has("gate") or self.has("level")):
            raise InputError("rig.commands: it can hold references or gates, but not both")
        self.places = {name: place for place, name in enumerate(self.names) if name != NUMBER}
        self.number_place = self.names.index(NUMBER) if NUMBER in self.names else None
        self.safe = np.array([kind.safe for kind in self.kinds], float)
        self.least, self.most = np.array([kind.range for kind in self.kinds], float).T
        self.per_s = np.array([kind.per_s for kind in self.kinds], float)
        self.input_names = [
            f"external_{name}" if kind.source == "modulator" else name
            for name, kind in zip(self.names, self.kinds, strict=True)
        ]
        """As our FMU and `[channels]` know them: there, `reference_upper` is a sample's value."""
        channels = [
            (scenario.channels.get(name) if name != NUMBER else None) or UNMAPPED
            for name in self.input_names
        ]
        self._scale = np.array([each.sign * each.scale for each in channels])
        self._offset = np.array([each.sign * each.offset for each in channels])
        for place, (key, each) in enumerate(zip(self.keys, channels, strict=True)):
            if key == "gate" and each.sign < 0:  # active low, as among the samples
                self._offset[place] += 1

    def has(self, key: str) -> bool:
        """Whether it holds any value of this kind."""
        return key in self.keys

    def carries(self, source: str) -> bool:
        return any(kind.source == source for kind in self.kinds)

    def places_of(self, key: str) -> list[int]:
        """Where a kind's values lie, arm by arm and module by module; −1 for one that is absent."""
        return [self.places.get(name, -1) for name in self.names_by_key[key]]

    def estimate_values(
        self, time_s: float, voltage_v: Table, std_v: Table, trusted: Table
    ) -> dict[str, float]:
        """By name, those that it holds. An arm is not trusted if one cannot be sent as it is."""
        given = {"v_est": voltage_v, "v_std": std_v}
        for key, values in given.items():
            if self.has(key):
                place = self.keys.index(key)
                given[key] = np.nan_to_num(values, nan=self.safe[place]).clip(
                    self.least[place], self.most[place]
                )
                trusted = trusted * (given[key] == values).all(axis=1)
        given |= {"trusted": trusted, "estimate_time": np.array(time_s)}
        return {
            name: float(value)
            for key, values in given.items()
            for name, value in zip(self.names_by_key[key], values.ravel().tolist(), strict=True)
            if name in self.places
        }

    def to_rig(self, number: int, values: Table) -> Table:
        """In the rig's own units, by running `[channels]` backwards."""
        raw: Table = (values - self._offset) / self._scale
        if self.number_place is not None:
            raw[self.number_place] = number
        return raw

    def from_rig(self, raw: Table) -> tuple[int, Table]:
        values = raw * self._scale + self._offset
        if self.number_place is None:
            return 0, values
        values[self.number_place] = 0
        return int(raw[self.number_place]), values

    @property
    def rig_ranges(self) -> Table:
        """A row for each value: its lowest and its highest, in the rig's own units."""
        return np.sort([self.to_rig(0, self.least), self.to_rig(LAST_NUMBER, self.most)], axis=0).T

    def is_scaled(self, key: str) -> bool:
        """Whether the rig has units of its own for any value of this kind."""
        places = [place for place in self.places_of(key) if place >= 0]
        return bool((self._scale[places] != 1).any() or self._offset[places].any())

    def formats(self) -> list[WireFormat]:
        """One for each variant of the samples' format."""
        formats = formats_for(self._settings, self.rig_names, commands=True)
        self.check_types(formats[0].types, "rig.command_types")
        return formats

    def check_types(self, types: Sequence[np.dtype[Any]], place: str) -> None:
        """Refuse an integer type that would turn a command into quite another one."""
        for at, (kind, (low, high)) in enumerate(zip(types, self.rig_ranges, strict=True)):
            name, levels = self.names[at], 1 if self.kinds[at].is_switch else FEWEST_LEVELS
            if kind.kind != "f" and (
                low < np.iinfo(kind).min or high > np.iinfo(kind).max or high - low < levels
            ):
                raise InputError(
                    f"{place}: {kind.name} cannot carry {name}, which goes from {low:g} to "
                    f"{high:g}; change the type, or scale it in [channels]"
                )

    def _our_names(self) -> list[str]:
        names = list(self.rig_names)
        for key, channel in self._scenario.channels.items():
            if not is_command(key):
                continue
            ours = key.removeprefix("external_")
            if isinstance(channel.source, int) and channel.source <= len(names):
                names[channel.source - 1] = ours
            elif channel.source in self.rig_names:
                names[self.rig_names.index(str(channel.source))] = ours
            else:
                raise InputError(f"channels.{key}: rig.commands has no value {channel.source!r}")
        return names

    def _keys(self) -> list[str]:
        key_of = {name: key for key, names in self.names_by_key.items() for name in names}
        seen = set()
        for name in self.names:
            if name not in key_of:
                nearest = difflib.get_close_matches(name, key_of, n=1, cutoff=0)[0]
                raise InputError(f"rig.commands: {name} is no input; did you mean {nearest}?")
            if name in seen:
                raise InputError(f"rig.commands: {name} is there twice")
            seen.add(name)
        return [key_of[name] for name in self.names]

    def _limited(self, key: str, kind: CommandKind) -> CommandKind:
        """With what `rig.limits` says of it."""
        if kind.safe is None:
            table = "load" if key.startswith("load_") else "grid"
            raise InputError(f"rig.commands: {key} needs one number in [{table}] as its safe value")
        limit = {str(name): each for name, each in self._settings.limits.items()}.get(key)
        if kind.range is None and not (limit and limit.per_s):
            raise InputError(
                f"rig.commands: {key} has no default limits; set rig.limits.{key}, with min, max "
                "and per_s"
            )
        if limit is None:
            return kind
        if not limit.min <= kind.safe <= limit.max:
            raise InputError(f"rig.limits.{key}: it leaves out the safe value, {kind.safe:g}")
        if limit.per_s and kind.source == "estimates":
            raise InputError(f"rig.limits.{key}: an estimate is never ramped; leave out per_s")
        return replace(kind, range=(limit.min, limit.max), per_s=limit.per_s or kind.per_s)
