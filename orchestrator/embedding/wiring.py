"""The map between an arm's signals and estimates and the variables of an estimator FMU."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import UNKNOWN_GATE, Floats
from fmus.archive import REAL_TYPES, Description
from fmus.start_values import nearest
from orchestrator.embedding.members import Member
from orchestrator.scenario.channel_keys import Channel
from orchestrator.scenario.fmu_units import FmuUnits
from plant_models.errors import InputError


@dataclass(frozen=True)
class Wire:
    """One member, and a variable for each of its elements. Ours = scale·theirs + offset."""

    member: Member
    variables: list[str]
    scale: Floats
    offset: Floats
    takes_nan: bool

    def to_theirs(self, ours: Floats) -> Floats:
        """A lost value stays NaN and a lost gate −1. An integer or a Boolean gets 0 for either."""
        theirs = (ours - self.offset) / self.scale
        lost = ours == UNKNOWN_GATE if self.member.name == "gates" else ~np.isfinite(ours)
        return np.where(lost, ours if self.takes_nan else 0.0, theirs)

    def to_ours(self, theirs: Floats) -> Floats:
        return self.scale * theirs + self.offset


def wire(
    table: str,
    members: Sequence[Member],
    entries: Mapping[str, Channel],
    description: Description,
    label: str,
    units: FmuUnits,
) -> list[Wire]:
    """An element is found by its own entry, by its member's, or else under its own name.

    `table` is "inputs" or "outputs". A member that the FMU lacks gets no wire.
    """
    place = f'estimator.{table}."{label}"'
    causalities = ("input", "parameter") if table == "inputs" else ("output", "local")
    scalars = description.scalars
    offered = [name for name, each in scalars.items() if each.causality in causalities]
    known = {name for each in members for name in (each.name, *each.elements)}
    for key, entry in entries.items():
        if key not in known:
            raise InputError(f"{place}.{key}: unknown key; the nearest: {nearest(key, known)}")
        if entry.threshold is not None or entry.first_bit is not None or entry.file is not None:
            raise InputError(f"{place}.{key}: it takes only source, scale, offset and sign")
    wires = []
    for member in members:
        found: dict[str, Channel] = {}
        array = str(entries[member.name].source) if member.name in entries else member.name
        elements = description.elements(array) if member.length else []
        for k, name in enumerate(member.elements):
            key = name if name in entries else member.name
            element = elements[k] if k < len(elements) else None
            if key in entries:
                variable = f"{entries[key].source}{name.removeprefix(key)}"
                if key != name and elements:
                    if element is None:
                        break  # it is too short, as is said below
                    variable = element
                if variable not in offered:
                    raise InputError(
                        f"{place}.{key}: the FMU has no such {table[:-1]} as {variable!r}; "
                        f"the nearest: {nearest(variable, offered)}"
                    )
                if variable in found:
                    raise InputError(f"{place}.{key}: {variable} is mapped twice")
                found[variable] = entries[key]
            elif (
                (own := element if member.length else name)
                and own in offered
                and (member.name == "arm" or _is_port(description, own))
            ):
                found[own] = Channel(source=own)
        if found:
            _check_length(member, list(found), description, label)
            for variable, entry in found.items() if not member.is_whole else ():
                found[variable] = units.converted(
                    entry, variable, member.unit, f"{place}.{member.name}"
                )
            wires.append(_wire(member, found, description))
    return wires


def _is_port(description: Description, name: str) -> bool:
    return description.scalars[name].causality in ("input", "output")


def _check_length(
    member: Member, variables: list[str], description: Description, label: str
) -> None:
    wanted, stem = len(member.elements), variables[0].rpartition("[")[0]
    has = len(variables)
    if member.length and variables == (elements := description.elements(stem))[:has]:
        has = len(elements)
    # A longer array may hold other members too, but not under this member's own name.
    if has < wanted or (has > wanted and stem == member.name):
        raise InputError(f"{label}: it has {has} of {member.name}, and the scenario has {wanted}")


def _wire(member: Member, found: Mapping[str, Channel], description: Description) -> Wire:
    sign = np.array([each.sign for each in found.values()], float)
    scale = sign * [each.scale for each in found.values()]
    offset = sign * [each.offset for each in found.values()]
    if member.name == "gates":  # a sign of −1 means active low: 1 − level
        offset += sign < 0
    takes_nan = all(description.scalars[name].type in REAL_TYPES for name in found)
    return Wire(member, list(found), scale, offset, takes_nan)
