"""The map between our signals and the variables of a controller's or a coupled FMU."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fmus.slave import Slave, Table
from fmus.start_values import nearest
from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.fmu_units import FmuUnits
from plant_models.errors import InputError
from plant_models.parameters import Converter
from plant_models.signals import Signal

_CAUSALITIES = {"inputs": ("input",), "outputs": ("output", "local")}


@dataclass(frozen=True)
class Family:
    """Columns of ours that one entry may map as a vector."""

    prefix: str
    columns: list[str]
    unit: str

    @classmethod
    def of(cls, signal: Signal, converter: Converter, arms: Sequence[str]) -> Self:
        return cls(signal.prefix, signal.columns(converter, arms), signal.unit)


@dataclass(frozen=True)
class Wires:
    """The columns of one family that are wired. Ours = scale·theirs + offset."""

    places: list[int]
    variables: list[str]
    scale: Table
    offset: Table
    thresholds: Table | None
    """For gates given as levels."""

    def to_fmu(self, ours: ArrayLike) -> Iterable[tuple[str, float]]:
        """Each variable with its value, from the whole family's values."""
        theirs = (np.ravel(ours).take(self.places) - self.offset) / self.scale
        return zip(self.variables, theirs.tolist(), strict=True)

    def from_fmu(self, theirs: Table) -> Table:
        ours = self.scale * theirs + self.offset
        if self.thresholds is None:
            return ours
        return np.where(np.isnan(ours + self.thresholds), ours, ours > self.thresholds)


def wire(
    slave: Slave,
    units: FmuUnits,
    place: str,
    side: Literal["inputs", "outputs"],
    entries: Mapping[str, Channel],
    families: Mapping[str, Family],
) -> dict[str, Wires]:
    """The families that the FMU has. `place` is the scenario's table, such as `controller`.

    A column is found by its own entry, by its family's, or else under its own name.
    """
    scalars, causalities = slave.description.scalars, _CAUSALITIES[side]
    offered = [name for name, each in scalars.items() if each.causality in causalities]
    known, wired = set(), {}
    for field, family in families.items():
        known |= {family.prefix, *family.columns} if family.columns else set()
        found = {}
        for column, name in enumerate(family.columns):
            key = name if name in entries else family.prefix
            if key in entries:
                entry, variable = entries[key], str(entries[key].source)
            elif name in scalars and scalars[name].causality == causalities[0]:
                key, variable, entry = name, name, Channel(source=name)
            else:
                continue
            where = f"{place}.{side}.{key}"
            if key != name:
                variable = _element(where, slave, variable, column, len(family.columns))
            if variable not in offered:
                raise InputError(
                    f"{where}: {slave.label} has no such {side[:-1]} as {variable!r}; "
                    f"the nearest: {nearest(variable, offered)}"
                )
            _check_entry(where, entry, takes_threshold=side == "outputs" and field == "gates")
            if field not in ("gates", "levels"):
                entry = units.converted(entry, variable, family.unit, where)
            found[column] = (variable, entry)
        if found:
            wired[field] = _wires(found, is_gate=field == "gates")
    for key in entries.keys() - known:
        raise InputError(
            f"{place}.{side}.{key}: unknown key; the nearest: {nearest(key, sorted(known))}"
        )
    return wired


def check_each_input_is_fed(
    slave: Slave, place: str, inputs: Mapping[str, Wires], options: Iterable[str]
) -> None:
    """By one signal, or by one value among the options."""
    scalars = slave.description.scalars
    fed = [name for each in inputs.values() for name in each.variables]
    fed += [name for name in options if name in scalars]
    feeds = Counter((scalars[n].type, scalars[n].reference, scalars[n].element) for n in fed)
    for name, each in scalars.items():
        count = feeds[each.type, each.reference, each.element]
        if each.causality == "input" and count != 1:
            raise InputError(
                f"{slave.label}: its input {name} is fed {'twice' if count else 'by nothing'}; "
                f"give it one signal in {place}.inputs, or one value in {place}.options"
            )


def _check_entry(where: str, entry: Channel, *, takes_threshold: bool) -> None:
    if entry.first_bit is not None or entry.bit_step != 1:
        raise InputError(f"{where}: an FMU's gates cannot be packed into a word here")
    if entry.threshold is not None and not takes_threshold:
        raise InputError(f"{where}: only a gate among the outputs has a threshold")


def _element(where: str, slave: Slave, array: str, place: int, needed: int) -> str:
    elements = slave.description.elements(array)
    if 0 < len(elements) <= place:
        raise InputError(f"{where}: {array} has {len(elements)} elements, but {needed} are needed")
    return elements[place] if elements else f"{array}[1]"


def _wires(found: Mapping[int, tuple[str, Channel]], *, is_gate: bool) -> Wires:
    entries = [entry for _, entry in found.values()]
    sign = np.array([each.sign for each in entries], float)
    scale = sign * [each.scale for each in entries]
    offset = sign * [each.offset for each in entries]
    thresholds = sign * [np.nan if each.threshold is None else each.threshold for each in entries]
    if is_gate:  # a sign of −1 means active low: 1 − level
        offset, thresholds = offset + (sign < 0), thresholds + (sign < 0)
    variables = [variable for variable, _ in found.values()]
    return Wires(
        list(found), variables, scale, offset, None if np.isnan(thresholds).all() else thresholds
    )
