"""The `[channels]` map: from a plant's own columns to blocks of our signals."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import UNKNOWN_GATE
from estimator_node.estimators.registry import NEED_NO_CURRENT
from orchestrator.results.wording import some_of
from orchestrator.scenario.channel_keys import UNMAPPED, Channel
from orchestrator.scenario.events import CONVERTER_KEYS, MODULE_KEYS, grid_share_inputs
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import is_command_only
from orchestrator.signals import Array, Block, gates_of
from plant_models.errors import InputError
from plant_models.signals import SIGNALS, SOURCE_SIGNALS

Table = NDArray[np.float64]

EXTRAS = ("time", "counter", "command")
"""Columns that place a sample: its time, a rig's sample counter, and the command in force."""
_GATE_TOLERANCE = 0.01
_LEVEL_TOLERANCE = 0.25  # an analog level has no threshold to go by
_WORD_BITS = 53  # all that a float64 holds exactly
_LISTED_NAMES = 60
_SIGNS_OF_AN_ARM = ("v_arm_{}", "v_group_{}_1", "i_arm_{}", "gate_{}", "gate_{}_1", "level_{}_1")
_GATES_NEEDED = (
    "The gates are indispensable: they alone say which modules an arm voltage belongs to. "
    "A recording may have them in a file of their own, given as a second --plant. "
)
_LEVELS_NEEDED = 'converter.bridge is "full", so each module needs level_ARM_J: −1, 0 or 1. '


class ChannelMap:
    """Finds each signal among `available`, by `[channels]` or else under its own name.

    Tables given to it hold the columns `positions` of the plant, in that order.
    """

    def __init__(
        self,
        scenario: Scenario,
        available: Sequence[str],
        label: str,
        extras: Sequence[str] = EXTRAS,
    ) -> None:
        self._scenario, self._available, self._label = scenario, list(available), label
        self._groups = scenario.voltage_groups
        self._by_name: dict[str, list[int]] = {}
        for position, name in enumerate(available):
            self._by_name.setdefault(name.strip().casefold(), []).append(position)
        self._check_keys()
        self.positions: list[int] = []
        self.names: dict[str, int] = {}
        """For each of our columns that was found, its place in a table."""
        self._places: dict[int, int] = {}
        self.warnings: list[str] = []
        self.arms = self._find_arms()
        self._check_groups()
        self._readers = {name: self._find_family(name) for name in SIGNALS}
        for name in extras:
            if self._has(name):
                self._take(name)

    def block(self, first: int, table: Table) -> Block:
        """A row of NaN becomes a lost sample."""
        signals: dict[str, Any] = {}
        for name, reader in self._readers.items():
            if reader is not None:
                shape = SIGNALS[name].shape(self._scenario.converter, self.arms, self._groups)
                values = self._read(name, reader, table)
                signals[name] = values.astype(SIGNALS[name].dtype, copy=False).reshape(
                    len(table), *shape
                )
        if "v_arm" not in signals:
            signals["v_arm"] = signals["v_group"].sum(axis=2)
        if "levels" in signals:
            signals["gates"] = gates_of(signals["levels"])
        return Block(first=first, **signals)

    def check(self, table: Table) -> None:
        """Raise the `InputError` that `block` would, without making the block."""
        for name in ("gates", "levels"):
            if reader := self._readers[name]:
                self._read(name, reader, table)

    def column(self, name: str, table: Table) -> Table | None:
        """One of `EXTRAS`, scaled, if the plant has it."""
        if name not in self.names:
            return None
        return _SignalColumns([name], [self.names[name]], [self._channel(name)]).read(table)[:, 0]

    def _channel(self, name: str) -> Channel:
        return self._scenario.channels.get(name) or UNMAPPED

    def _has(self, name: str) -> bool:
        return name in self._scenario.channels or name in self._by_name

    def _check_keys(self) -> None:
        converter = self._scenario.converter
        words = [f"gate_{arm}" for arm in converter.arms]
        known = [*EXTRAS, *CONVERTER_KEYS, *words, *grid_share_inputs(converter)]
        for signal in SIGNALS.values():
            known += signal.columns(converter, converter.arms, self._groups)
        modules = range(1, converter.modules + 1)
        known += [f"{k}_{arm}_{j}" for k in MODULE_KEYS for arm in converter.arms for j in modules]
        for key, channel in self._scenario.channels.items():
            place = f"{self._scenario.name}: channels.{key}"
            if is_command_only(key):  # a rig's command frame checks it
                continue
            if key.startswith("gate_") and converter.has_full_bridges:
                raise InputError(f"{place}: {_LEVELS_NEEDED}")
            if key not in known and re.fullmatch(r"v_group_(\w_)?(upper|lower)_\d+", key):
                raise InputError(f"{place}: sensors.voltage_groups is {self._groups}")
            if key not in known:
                nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
                raise InputError(f"{place}: unknown key; did you mean {nearest}?")
            if key not in words and (channel.first_bit is not None or channel.bit_step != 1):
                raise InputError(f"{place}: only a word of gates, such as {words[0]}, has bits")
            if channel.threshold is not None and (key in words or not key.startswith("gate_")):
                raise InputError(f"{place}: only a single gate has a threshold")

    def _find_arms(self) -> tuple[str, ...]:
        every = self._scenario.converter.arms
        arms = tuple(
            arm for arm in every if any(self._has(name.format(arm)) for name in _SIGNS_OF_AN_ARM)
        )
        if not arms:
            raise self._missing(
                f"v_group_{every[0]}_1" if self._groups > 1 else f"v_arm_{every[0]}"
            )
        if absent := [arm for arm in every if arm not in arms]:
            self.warnings.append(f"{self._label} has no signals of: {', '.join(absent)} arm")
        return arms

    def _check_groups(self) -> None:
        """A sensor that is left out would leave its modules out of the arm's voltage."""
        for arm in self.arms:
            beyond = f"v_group_{arm}_{self._groups + 1}"
            if self._has(beyond):
                conflict = (
                    f"{self._label} has {beyond}, but sensors.voltage_groups is {self._groups}"
                )
                if self._groups > 1 or not self._has(f"v_arm_{arm}"):
                    raise InputError(conflict)
                self.warnings.append(f"{conflict}, so only v_arm_{arm} is used")

    def _find_family(self, family: str) -> "_SignalColumns | None":
        converter, signal = self._scenario.converter, SIGNALS[family]
        names = signal.columns(converter, self.arms, self._groups)
        summed = family == "v_arm" and self._groups > 1 and not all(map(self._has, names))
        if summed or not names:
            return None
        if family in ("gates", "levels"):
            names = [self._gate_key(name) for name in names] if family == "gates" else names
            for arm in self.arms:
                beyond = f"{signal.prefix}_{arm}_{converter.modules + 1}"
                if self._has(beyond) and f"gate_{arm}" not in names:
                    raise InputError(
                        f"{self._label} has {beyond}, but converter.modules is {converter.modules}"
                    )
        elif family == "i_arm" and set(self._scenario.estimator.names) <= set(NEED_NO_CURRENT):
            return self._those_present(names)
        elif family not in SOURCE_SIGNALS and (absent := [n for n in names if not self._has(n)]):
            if len(absent) == len(names):
                return None
            if signal.measured:
                self.warnings.append(f"{self._label} lacks {absent[0]}, so no {family} is used")
                return None
            return self._those_present(names)  # a rig may probe only some capacitors
        return _SignalColumns(names, list(map(self._take, names)), list(map(self._channel, names)))

    def _those_present(self, names: list[str]) -> "_SignalColumns":
        """The others read as NaN."""
        places = [self._take(name) if self._has(name) else -1 for name in names]
        return _SignalColumns(names, places, [self._channel(name) for name in names])

    def _gate_key(self, name: str) -> str:
        word = re.sub(r"_\d+$", "", name)
        packed = word in self._scenario.channels or (self._has(word) and not self._has(name))
        if not packed:
            return name
        channel, modules = self._channel(word), self._scenario.converter.modules
        if not 0 <= (channel.first_bit or 0) + channel.bit_step * (modules - 1) < _WORD_BITS:
            raise InputError(f"channels.{word}: {modules} gates do not fit into bits 0 to 52")
        return word

    def _take(self, name: str) -> int:
        source = self._scenario.channels[name].source if name in self._scenario.channels else name
        if isinstance(source, int):
            if source > len(self._available):
                raise InputError(
                    f"{self._label} has {len(self._available)} columns, "
                    f"but channels.{name} asks for number {source}"
                )
            position = source - 1
        else:
            found = self._by_name.get(source.strip().casefold(), [])
            if len(found) > 1:
                found = [each for each in found if self._available[each] == source] or found
            if not found:
                raise self._missing(source, is_gate=name.startswith("gate_"))
            if len(found) > 1:
                raise InputError(
                    f"{self._label} has {len(found)} columns named {source!r}; "
                    f"give channels.{name} as a position, such as {found[0] + 1}"
                )
            position = found[0]
        if position not in self._places:
            self._places[position] = len(self.positions)
            self.positions.append(position)
        self.names[name] = self._places[position]
        return self.names[name]

    def _missing(self, name: str, *, is_gate: bool = False) -> InputError:
        listed = some_of(self._available, _LISTED_NAMES) or "none"
        why = _GATES_NEEDED if is_gate else ""
        if is_gate and self._has(f"level_{self.arms[0]}_1"):
            why = 'It has the levels of full bridges, which need converter.bridge = "full". '
        if re.fullmatch(r"level_\w+_\d+", name):
            why = _LEVELS_NEEDED
        if name.startswith("v_group_"):
            why = f"sensors.voltage_groups is {self._groups}, so each group needs its voltage. "
        return InputError(
            f"{self._label}: {name} is missing; map it in [channels] if it has another name. "
            f"{why}It has: {listed}"
        )

    def _read(self, family: str, reader: "_SignalColumns", table: Table) -> Array:
        if family == "gates":
            return self._gates(reader, table)
        return self._levels(reader, table) if family == "levels" else reader.read(table)

    def _levels(self, reader: "_SignalColumns", table: Table) -> Table:
        given = reader.read(table)
        given[np.isinf(given)] = np.nan
        levels = np.clip(np.rint(given), -1, 1) + 0.0  # no −0
        if (wrong := np.abs(given - levels) > _LEVEL_TOLERANCE).any():
            row, place = np.argwhere(wrong)[0]
            name = reader.names[place]
            raise InputError(
                f"{self._label}: {name} is {given[row, place]:g}, not −1, 0 or 1; "
                f"for an analog level, set channels.{name}.scale"
            )
        return np.asarray(levels)

    def _gates(self, reader: "_SignalColumns", table: Table) -> Array:
        raw = reader.columns(table)
        if reader.plain and ((raw == 0) | (raw == 1)).all() and not reader.has_words:
            return raw
        known = np.isfinite(raw)
        modules = self._scenario.converter.modules
        gates = np.empty(raw.shape, np.int8)
        for place, (name, channel) in enumerate(zip(reader.names, reader.channels, strict=True)):
            level = np.where(known[:, place], raw[:, place] * channel.scale + channel.offset, 0)
            if not name[-1].isdigit():
                wrong = (level != np.round(level)) | (np.abs(level) > 2**_WORD_BITS)
                expected = "a whole number, as a word of gates must be"
                bit = (channel.first_bit or 0) + channel.bit_step * (place % modules)
                on = np.where(wrong, 0, level).astype(np.int64) >> bit & 1 == 1
            elif channel.threshold is None:
                wrong = np.minimum(np.abs(level), np.abs(level - 1)) > _GATE_TOLERANCE
                expected = f"0 or 1; for an analog level, set channels.{name}.threshold"
                on = level > 0.5
            else:
                wrong, expected, on = np.zeros(1, bool), "", level > channel.threshold
            if wrong.any():
                raise InputError(f"{self._label}: {name} is {level[wrong][0]:g}, not {expected}")
            gates[:, place] = np.where(known[:, place], on == (channel.sign > 0), UNKNOWN_GATE)
        return gates


class _SignalColumns:
    """Reads and scales the columns of one family. A place of −1 reads as NaN."""

    def __init__(self, names: list[str], places: list[int], channels: list[Channel]) -> None:
        self.names, self.places, self.channels = names, np.array(places), channels
        first, end = max(places[0], 0), places[-1] + 1
        self._span = slice(first, end) if places == list(range(first, end)) else None
        self.has_words = not all(name[-1].isdigit() for name in names)
        self._scale = np.where(self.places < 0, np.nan, [c.sign * c.scale for c in channels])
        self._offset = np.array([each.sign * each.offset for each in channels])
        self.plain = all(
            place >= 0 and (each.sign, each.scale, each.offset, each.threshold) == (1, 1, 0, None)
            for place, each in zip(places, channels, strict=True)
        )

    def columns(self, table: Table) -> Table:
        """A copy, not yet scaled."""
        return table[:, self._span].copy() if self._span else table.take(self.places, axis=1)

    def read(self, table: Table) -> Table:
        values = self.columns(table)
        return values if self.plain else values * self._scale + self._offset
