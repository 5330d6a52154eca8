"""Which inputs a rig takes, with their safe values and their limits."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.wire.base import WireFormat
from orchestrator.plants.rig.wire.formats import formats_for
from orchestrator.plants.rig.wire.frame_layout import expand
from orchestrator.scenario.channel_keys import UNMAPPED
from orchestrator.scenario.events import is_input
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import Limit, RigSettings
from plant_models.errors import InputError

NUMBER = "command"
BLOCKED = "blocked"
"""A switch: it is 0 or 1, and is not ramped. A run that ends must never unblock a converter."""
LAST_NUMBER = 2**24 - 1  # all that a float32 counts exactly
_DEFAULT = (NUMBER, "index", "level_adjustment", "signed_offset_*")
_DEFAULT_REACH = 0.1
FEWEST_LEVELS = 16


class CommandFrame:
    """Each array has an item for each value of the frame. Number 0 stands for the safe values."""

    def __init__(self, scenario: Scenario, settings: RigSettings, arms: Sequence[str]) -> None:
        self._scenario, self._settings = scenario, settings
        modules = [f"{arm}_{j + 1}" for arm in arms for j in range(scenario.converter.modules)]
        self.offset_names = [f"signed_offset_{module}" for module in modules]
        safe = {
            NUMBER: 0.0,
            "index": scenario.modulation.index,
            "level_adjustment": scenario.modulation.level_adjustment,
            "dc_link_v": scenario.converter.dc_link_v,
        }
        if scenario.load is not None:
            safe["load_resistance_ohm"] = scenario.load.resistance_ohm
            safe["load_inductance_h"] = scenario.load.inductance_h
        safe |= dict.fromkeys(self.offset_names + [f"offset_{each}" for each in modules], 0.0)
        known = {"": list(safe)}  # a pattern matches these alone
        safe[BLOCKED] = 1.0
        for name in ("active_a", "reactive_a"):
            if isinstance(current_a := getattr(scenario.grid, name, None), float):
                safe[name] = current_a
        self.rig_names = expand(settings.commands or _DEFAULT, known, "rig.commands")
        """As the rig knows them."""
        self.names = self._our_names()
        for name in self.names:
            if name in ("active_a", "reactive_a") and name not in safe:
                raise InputError(
                    f"rig.commands: {name} needs one number in [grid] as its safe value"
                )
            if name not in safe:
                nearest = difflib.get_close_matches(name, safe, n=1, cutoff=0)[0]
                raise InputError(f"rig.commands: {name} is no input; did you mean {nearest}?")
            if self.names.count(name) > 1:
                raise InputError(f"rig.commands: {name} is there twice")
        self.places = {name: place for place, name in enumerate(self.names) if name != NUMBER}
        self.number_place = self.names.index(NUMBER) if NUMBER in self.names else None
        self.safe = np.array([safe[name] for name in self.names])
        limits = [self._limit(name, safe[name]) for name in self.names]
        self.least, self.most, self.per_s = np.array([(x.min, x.max, x.per_s) for x in limits]).T
        channels = [
            (scenario.channels.get(name) if name != NUMBER else None) or UNMAPPED
            for name in self.names
        ]
        self._scale = np.array([each.sign * each.scale for each in channels])
        self._offset = np.array([each.sign * each.offset for each in channels])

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

    def is_scaled(self, names: Iterable[str]) -> bool:
        """Whether the rig has units of its own for any of these."""
        places = [self.places[name] for name in names]
        return bool((self._scale[places] != 1).any() or self._offset[places].any())

    def formats(self) -> list[WireFormat]:
        """One for each variant of the samples' format."""
        formats = formats_for(self._settings, self.rig_names, commands=True)
        self.check_types(formats[0].types, "rig.command_types")
        return formats

    def check_types(self, types: Sequence[np.dtype[Any]], place: str) -> None:
        """Refuse an integer type that would turn a command into quite another one."""
        for name, kind, (low, high) in zip(self.names, types, self.rig_ranges, strict=True):
            levels = 1 if name == BLOCKED else FEWEST_LEVELS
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
            if not is_input(key):
                continue
            if isinstance(channel.source, int) and channel.source <= len(names):
                names[channel.source - 1] = key
            elif channel.source in self.rig_names:
                names[self.rig_names.index(str(channel.source))] = key
            else:
                raise InputError(f"channels.{key}: rig.commands has no value {channel.source!r}")
        return names

    def _limit(self, name: str, safe: float) -> Limit:
        family = next((k for k in ("offset", "signed_offset") if name.startswith(k)), name)
        balancer = self._scenario.balancer
        reach = balancer.max_offset if balancer else _DEFAULT_REACH
        level_reach = max(_DEFAULT_REACH, abs(safe))
        limits: dict[str, Limit] = {
            NUMBER: Limit(min=0, max=0, per_s=1),
            BLOCKED: Limit(min=0, max=1, per_s=1e9),
            "index": Limit(min=0, max=max(1, safe), per_s=10),
            "level_adjustment": Limit(min=-level_reach, max=level_reach, per_s=100),
            "offset": Limit(min=-reach, max=reach, per_s=100),
            "signed_offset": Limit(min=-reach, max=reach, per_s=100),
        }
        limits |= {str(key): limit for key, limit in self._settings.limits.items()}
        if family not in limits:
            raise InputError(f"rig.commands: {name} has no default limits; set rig.limits.{name}")
        if not limits[family].min <= safe <= limits[family].max:
            raise InputError(f"rig.limits.{family}: it leaves out the safe value, {safe:g}")
        return limits[family]
