"""The limits that raise alarms, and the alarms themselves."""

from typing import Literal

from plant_models.parameters import Section

AlarmKind = Literal[
    "over-voltage",
    "under-voltage",
    "imbalance",
    "capacitance-loss",
    "leakage",
    "voltage-sensor",
    "current-sensor",
]


class ProtectionSettings(Section):
    """`[protection]`."""

    enabled: bool = True


class Alarm(Section):
    """An alarm that was raised or, if not `active`, cleared."""

    kind: AlarmKind
    arm: str
    module: int | None
    """Counted from 1; `None` for a sensor."""
    time_s: float
    active: bool
    value: float | None
    limit: float | None
    unit: str
