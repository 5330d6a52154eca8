"""Entries of a channel map with the units of an FMU's variables worked in."""

from fmus.archive import Description
from fmus.units import conversion
from orchestrator.scenario.channel_keys import Channel


class FmuUnits:
    """As for a recording, a scale that the user gives replaces the unit's factor."""

    def __init__(self, description: Description, label: str) -> None:
        self._scalars, self._label = description.scalars, label
        self.warnings: list[str] = []

    def converted(self, entry: Channel, variable: str, our_unit: str, key: str) -> Channel:
        """`key` is where the scenario has the entry, or would have it."""
        if entry.has_scale or entry.threshold is not None or variable not in self._scalars:
            return entry
        what, theirs = f"{self._label}: {variable}", self._scalars[variable].unit
        factor, offset, remark = conversion(theirs, our_unit, what, f"{key}.scale")
        if remark and remark not in self.warnings:
            self.warnings.append(remark)
        if (factor, offset) == (1, 0):
            return entry
        return entry.model_copy(update={"scale": factor, "offset": entry.offset + offset})
