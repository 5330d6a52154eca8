"""Which value of a rig's frame is which signal."""

import fnmatch
from collections.abc import Container, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from orchestrator.plants.channels import ChannelMap, Table
from orchestrator.plants.rig.wire.base import WireFormat
from orchestrator.plants.rig.wire.formats import formats_for
from orchestrator.scenario.channel_keys import UNMAPPED
from orchestrator.scenario.events import is_input
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import MAX_VALUES, RigSettings, is_command_only
from orchestrator.signals import default_frame
from plant_models.errors import InputError
from plant_models.signals import SIGNALS

_DEFAULT_COUNTER_BITS = 32
_FLOAT32_BITS = 24  # all that it counts exactly
_TINY = 1e-37
_MATCHED_BY_ANY_PATTERN = (
    *("v_arm", "i_arm", "gates", "levels", "duty", "signed_offset", "level_adjustment"),
    *("v_cap", "i_clamp", "v_out", "i_out"),
)
"""Others must be asked for by name, or a new signal would shift a frame such as `*_upper`."""


def is_command(key: str) -> bool:
    """Whether a key of `[channels]` describes the command frame, and not the samples'."""
    return is_input(key) or is_command_only(key)


def expand(patterns: Sequence[str], known: Mapping[str, Sequence[str]], place: str) -> list[str]:
    """Names in order, where one such as `gate_upper_*` stands for all that it matches.

    `known` lists names by the start that a pattern needs to match them, which may be empty.
    """
    names = []
    for pattern in patterns:
        within = [name for start in known if pattern.startswith(start) for name in known[start]]
        if not (found := fnmatch.filter(within, pattern) if "*" in pattern else [pattern]):
            raise InputError(f"{place}: {pattern} matches no signal")
        names += found
        if len(names) > MAX_VALUES:
            raise InputError(f"{place}: it is past the limit of {MAX_VALUES} values")
    return names


class FrameLayout:
    """The values of one sample. Its tables hold the columns `map.positions` of a frame's."""

    def __init__(self, scenario: Scenario, settings: RigSettings, label: str) -> None:
        self.channels = {k: each for k, each in scenario.channels.items() if not is_command(k)}
        self._scenario, self.settings, self.sample_hz = scenario, settings, scenario.sample_hz
        self.names = self._names()
        self.width = len(self.names)
        scenario = scenario.model_copy(update={"channels": self.channels})
        self.map = ChannelMap(scenario, self.names, label)
        self._gate_places = [
            place
            for name, place in self.map.names.items()
            if name.startswith(("gate_", "level_"))
            and (self.channels.get(name) or UNMAPPED).threshold is None
        ]

    def position(self, name: str) -> int | None:
        """Where one of our columns lies in the frame, counted from 0."""
        return self.map.positions[self.map.names[name]] if name in self.map.names else None

    def formats(self) -> list[WireFormat]:
        """The variants that the rig may speak, the default first."""
        formats = formats_for(self.settings, self.names, self.map.positions)
        self.check_types(formats[0].types, "rig.types")
        return formats

    def check_types(self, types: Sequence[np.dtype[np.generic]], place: str) -> None:
        """A word of gates that its type rounds would give wrong gates, and no sign of it."""
        modules = self._scenario.converter.modules
        for word in (f"gate_{arm}" for arm in self.map.arms):
            if (position := self.position(word)) is None:
                continue
            kind, channel = types[position], self.channels.get(word) or UNMAPPED
            bits = (channel.first_bit or 0) + max(channel.bit_step, 0) * (modules - 1) + 1
            if bits > (_FLOAT32_BITS if kind.name == "float32" else 8 * kind.itemsize):
                raise InputError(f"{place}: {kind.name} cannot hold the {bits} bits of {word}")

    def counter_range(self, types: Sequence[np.dtype[np.generic]]) -> float:
        """After how many samples the `counter` wraps: as stated, or else where its type does."""
        position, bits = self.position("counter"), self.settings.counter_bits
        if bits is None and position is not None:
            kind = types[position]
            if kind.kind in "iu":
                bits = min(8 * kind.itemsize, 52)
            elif kind.itemsize == 4:
                bits = _FLOAT32_BITS
        scale = (self.channels.get("counter") or UNMAPPED).scale
        return 2.0 ** (bits or _DEFAULT_COUNTER_BITS) * abs(scale)

    def unsound_rows(self, table: Table) -> tuple[NDArray[np.bool_], str] | None:
        """The rows that cannot be samples, and why; `None` if there are none."""
        if (cause := self.fault(table)) is None:
            return None
        if len(table) == 1:
            return np.ones(1, bool), cause
        halves = np.array_split(table, 2)
        found = [self.unsound_rows(half) or (np.zeros(len(half), bool), "") for half in halves]
        return np.concatenate([rows for rows, _ in found]), cause

    def fault(self, table: Table) -> str | None:
        """Why these rows cannot all be samples, if so."""
        for name in ("time", "counter"):
            if name in self.map.names and not (abs(table[:, self.map.names[name]]) < 1e19).all():
                return f"its {name} is out of all range"
        gates = abs(table[:, self._gate_places])
        if ((gates > 0) & (gates < _TINY)).any():
            return "a gate is all but 0, as a 1 is in the wrong byte order"
        try:
            with np.errstate(all="ignore"):
                self.map.check(table)
        except InputError as error:
            return str(error).split(": ", 1)[-1]
        return None

    def _names(self) -> list[str]:
        converter, settings = self._scenario.converter, self.settings
        groups = self._scenario.voltage_groups
        known: dict[str, list[str]] = {}
        for family, signal in SIGNALS.items():
            start = "" if family in _MATCHED_BY_ANY_PATTERN else signal.prefix
            known.setdefault(start, []).extend(signal.columns(converter, converter.arms, groups))
        placed = {k: c.source for k, c in self.channels.items() if isinstance(c.source, int)}
        if settings.frame:
            names = expand(settings.frame, known, "rig.frame")
        elif any(_places_whole_arm(placed, arm) for arm in converter.arms):
            names = []  # the map describes a frame of its own, so nothing is assumed
        else:
            names = default_frame(converter, groups)
        if not names and settings.extra:
            names = [""] * max(placed.values())
        names += expand(settings.extra, known, "rig.extra")
        if settings.format == "json" and not settings.frame:
            names = self._with_the_rigs_own(names)
        width = max([len(names), *placed.values()])
        if width > (settings.values or MAX_VALUES):
            limit = "rig.values" if settings.values else "the limit"
            raise InputError(
                f"{self._scenario.name}: the rig's frame needs {width} values, "
                f"but {limit} is {settings.values or MAX_VALUES}"
            )
        names += [""] * ((settings.values or width) - len(names))
        if not settings.frame:  # a default signal gives way to whatever is mapped to its place
            for key, source in placed.items():
                if names[source - 1] != key:
                    names[source - 1] = ""
        return [name or f"value {place}" for place, name in enumerate(names, 1)]

    def _with_the_rigs_own(self, names: list[str]) -> list[str]:
        """JSON names its values, so `[channels]` may use names that no frame lists."""
        own = {k: c.source for k, c in self.channels.items() if isinstance(c.source, str)}
        words = {f"gate_{arm}" for arm in self._scenario.converter.arms} & own.keys()
        keys = [word if (word := name.rpartition("_")[0]) in words else name for name in names]
        renamed = [own.get(key, key) for key in keys] + list(own.values())
        return [name for k, name in enumerate(renamed) if not name or name not in renamed[:k]]


def _places_whole_arm(placed: Container[str], arm: str) -> bool:
    has_gates = any(name in placed for name in (f"gate_{arm}", f"gate_{arm}_1", f"level_{arm}_1"))
    has_voltage = f"v_arm_{arm}" in placed or f"v_group_{arm}_1" in placed
    return has_gates and has_voltage and f"i_arm_{arm}" in placed
