"""Which value of a rig's frame is which signal."""

import fnmatch
from collections.abc import Container, Sequence

import numpy as np
from numpy.typing import NDArray

from orchestrator.plants.channels import ChannelMap, Table
from orchestrator.rig.formats import Format, formats_for
from orchestrator.rig.settings import MAX_VALUES, RigSettings
from orchestrator.scenario.events import is_input
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.sections import UNMAPPED
from orchestrator.signals import SIGNALS, default_frame
from plant_models.errors import InputError

_DEFAULT_COUNTER_BITS = 32
_FLOAT32_BITS = 24  # all that it counts exactly


def expand(patterns: Sequence[str], known: Sequence[str], place: str) -> list[str]:
    """Names in order, where one such as `gate_upper_*` stands for all that it matches."""
    names = []
    for pattern in patterns:
        if not (found := fnmatch.filter(known, pattern) if "*" in pattern else [pattern]):
            raise InputError(f"{place}: {pattern} matches no signal")
        names += found
        if len(names) > MAX_VALUES:
            raise InputError(f"{place}: it is past the limit of {MAX_VALUES} values")
    return names


class FrameLayout:
    """The values of one sample. Its tables hold the columns `map.positions` of a frame's."""

    def __init__(self, scenario: Scenario, settings: RigSettings, label: str) -> None:
        self.channels = {key: each for key, each in scenario.channels.items() if not is_input(key)}
        self._scenario, self._settings = scenario, settings
        self.names = self._names()
        self.width = len(self.names)
        scenario = scenario.model_copy(update={"channels": self.channels})
        self.map = ChannelMap(scenario, self.names, label)

    def position(self, name: str) -> int | None:
        """Where one of our columns lies in the frame, counted from 0."""
        return self.map.positions[self.map.names[name]] if name in self.map.names else None

    def formats(self) -> list[Format]:
        """The variants that the rig may speak, the default first."""
        formats = formats_for(self._settings, self.width)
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

    def counter_bits(self, types: Sequence[np.dtype[np.generic]] = ()) -> int:
        """Where the `counter` channel wraps: as stated, or else where its type does."""
        position = self.position("counter")
        if self._settings.counter_bits is None and types and position is not None:
            kind = types[position]
            if kind.kind in "iu":
                return min(8 * kind.itemsize, 52)
            if kind.itemsize == 4:
                return _FLOAT32_BITS
        return self._settings.counter_bits or _DEFAULT_COUNTER_BITS

    def unsound_rows(self, table: Table) -> tuple[NDArray[np.bool_], str] | None:
        """The rows that cannot be samples, and why; `None` if there are none."""
        if (cause := self._fault(table)) is None:
            return None
        if len(table) == 1:
            return np.ones(1, bool), cause
        halves = np.array_split(table, 2)
        found = [self.unsound_rows(half) or (np.zeros(len(half), bool), "") for half in halves]
        return np.concatenate([rows for rows, _ in found]), cause

    def _fault(self, table: Table) -> str | None:
        for name in ("time", "counter"):
            if name in self.map.names and not (abs(table[:, self.map.names[name]]) < 1e19).all():
                return f"its {name} is out of all range"
        try:
            with np.errstate(all="ignore"):
                self.map.block(0, table)
        except InputError as error:
            return str(error).split(": ", 1)[-1]
        return None

    def _names(self) -> list[str]:
        converter, settings = self._scenario.converter, self._settings
        known = [name for s in SIGNALS.values() for name in s.columns(converter, converter.arms)]
        placed = {k: c.source for k, c in self.channels.items() if isinstance(c.source, int)}
        if settings.frame:
            names = expand(settings.frame, known, "rig.frame")
        elif any(_places_whole_arm(placed, arm) for arm in converter.arms):
            names = []  # the map describes a frame of its own, so nothing is assumed
        else:
            names = default_frame(converter)
        if not names and settings.extra:
            names = [""] * max(placed.values())
        names += expand(settings.extra, known, "rig.extra")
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


def _places_whole_arm(placed: Container[str], arm: str) -> bool:
    has_gates = f"gate_{arm}" in placed or f"gate_{arm}_1" in placed
    return has_gates and f"v_arm_{arm}" in placed and f"i_arm_{arm}" in placed
