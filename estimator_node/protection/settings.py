"""The limits that raise alarms, and the alarms themselves."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from estimator_node.alarms import ALARMS
from plant_models.parameters import Converter, NonNegative, Positive, Section

if TYPE_CHECKING:
    AlarmKind = str
else:
    AlarmKind = Literal[*ALARMS]
FIRST_KINDS = tuple(ALARMS)[:7]
"""Those that every release knows."""


class ProtectionSettings(Section):
    """`[protection]`. Voltages are in per cent of `dc_link_v / modules`."""

    enabled: bool = True
    over_voltage_pct: Positive = 120.0
    under_voltage_pct: NonNegative = 80.0
    imbalance_pct: Positive = 10.0
    """How far a module may be from its arm's mean."""
    capacitance_loss_pct: Annotated[float, Field(gt=0, le=100)] = 10.0
    """How much a module may lose of the capacitance that it has shown, here or in a baseline."""
    baseline: Annotated[str, Field(min_length=1)] | None = None
    """An earlier run's folder. The orchestrator reads it, and sends the node its capacitances."""
    min_capacitance_pct: Annotated[float, Field(ge=0, le=100)] = 70.0
    """The least capacitance, in per cent of the nameplate's."""
    leakage_pct_per_s: Positive = 50.0
    """How fast leakage alone may drain a module of the nameplate's capacitance."""
    deviations: NonNegative = 3.0
    """By how many standard deviations an estimate must pass its limit."""
    assumed_std_pct: NonNegative = 3.0
    """The standard deviation of voltages from an estimator that reports none."""
    clear_after_s: Positive = 0.1
    """How long a value must be well inside its limit before its alarm clears."""

    def module_limits(self, converter: Converter) -> dict[str, float]:
        """Those that are both judged and drawn."""
        percent_v = converter.rated_module_v / 100
        return {
            "over_v": self.over_voltage_pct * percent_v,
            "under_v": self.under_voltage_pct * percent_v,
            "least_f": self.min_capacitance_pct / 100 * converter.capacitance_f,
        }

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.under_voltage_pct >= self.over_voltage_pct:
            raise ValueError("under_voltage_pct must be less than over_voltage_pct")
        return self


class Baseline(Section):
    """One arm's capacitances as an earlier run estimated them, from the top module down."""

    capacitance_f: list[float]
    capacitance_std_f: list[NonNegative]


class Alarm(Section):
    """An alarm that was raised or, if not `active`, cleared."""

    kind: AlarmKind
    arm: str
    module: int | None
    """Counted from 1; `None` for a whole arm."""
    time_s: float
    active: bool
    value: float | None
    limit: float | None
    unit: str
    cause: Annotated[str | None, Field(exclude_if=lambda cause: cause is None)] = None
    """In words, for `switch-fault`, `untrusted`, and a `voltage-sensor` that may be a switch."""
