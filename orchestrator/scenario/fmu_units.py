"""Entries of a channel map with the units of an FMU's variables worked in."""

from fmus.archive import Description
from fmus.units import conversion, fits
from orchestrator.scenario.channel_keys import Channel
from plant_models.errors import InputError


class FmuUnits:
    """As for a recording, a scale that the user gives replaces the unit's factor."""

    def __init__(self, description: Description, label: str, *, strict: bool = False) -> None:
        """Unless `strict`, another quantity is only warned of: it may be a probe's volts."""
        self._scalars, self._label, self._strict = description.scalars, label, strict
        self.warnings: list[str] = []

    def converted(self, entry: Channel, variable: str, our_unit: str, key: str) -> Channel:
        """`key` is where the scenario has the entry, or would have it."""
        if entry.has_scale or entry.threshold is not None or variable not in self._scalars:
            return entry
        what, theirs = f"{self._label}: {variable}", self._scalars[variable].unit
        if self._strict and not fits(theirs, our_unit):
            raise InputError(
                f"{key}: the unit of {variable} is {theirs.name}, which does not fit {our_unit}; "
                "map another variable, or give the entry a scale"
            )
        factor, offset, remark = conversion(theirs, our_unit, what, f"{key}.scale")
        if remark and remark not in self.warnings:
            self.warnings.append(remark)
        if (factor, offset) == (1, 0):
            return entry
        return entry.model_copy(update={"scale": factor, "offset": entry.offset + offset})
