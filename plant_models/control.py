"""The simulated converter's surroundings and built-in control: link, grid, start and balancing."""

from itertools import pairwise
from typing import Annotated

from pydantic import Discriminator, Field, Tag, ValidationInfo, field_validator

from plant_models.parameters import NonNegative, Positive, Section

MAX_SCHEDULE_POINTS = 16

Share = Annotated[float, Field(ge=0, le=1)]
# Choosing by shape keeps a wrong value to one error message, not one per alternative.
BY_SHAPE = Discriminator(lambda value: "<list>" if isinstance(value, list) else "<number>")
_Points = Annotated[list[list[float]], Field(min_length=1, max_length=MAX_SCHEDULE_POINTS)]
Schedule = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[_Points, Tag("<list>")], BY_SHAPE
]
"""One value, or [time, value] pairs joined by straight lines."""


class DcLink(Section):
    """`[dc_link]`: the source's impedance, and a sine on top of `converter.dc_link_v`."""

    resistance_ohm: NonNegative = 0.0
    """In series with the source. Half of it lies in each pole, as of the inductance."""
    inductance_h: NonNegative = 0.0
    ripple_share: Share = 0.0
    """Its peak, as a share of the link's voltage."""
    ripple_hz: Annotated[float, Field(ge=0.1, le=1e5)] = 300.0

    @property
    def has_impedance(self) -> bool:
        return self.resistance_ohm > 0 or self.inductance_h > 0


class Grid(Section):
    """`[grid]`: a source behind `[load]`, and the control of the current into it."""

    peak_v: Positive
    """Of a phase, against the neutral."""
    fifth_harmonic: Annotated[float, Field(ge=-1, le=1)] = 0.0
    current_control: bool = True
    """False for open loop: the modulator runs as without a grid, and the keys below do nothing."""
    bandwidth_hz: Positive = 300.0
    pll_hz: Positive | None = None
    """The bandwidth of the phase-locked loop. Absent: a fifth of the output frequency."""
    current_limit_a: Positive | None = None
    """Of the peak that the controller asks for."""
    support_gain: NonNegative = 0.0
    """Lagging current, as a share of the limit, for each share that the grid's voltage is low."""
    active_a: Schedule = 0.0
    """The peak current in phase with the grid's voltage. Positive feeds the grid."""
    reactive_a: Schedule = 0.0
    """The peak current that leads the grid's voltage by 90°."""

    @field_validator("support_gain")
    @classmethod
    def _is_of_the_limit(cls, gain: float, info: ValidationInfo) -> float:
        if gain and info.data.get("current_limit_a", 1) is None:
            raise ValueError("it needs grid.current_limit_a")
        return gain

    @field_validator("active_a", "reactive_a")
    @classmethod
    def _times_rise(cls, value: float | list[list[float]]) -> float | list[list[float]]:
        if isinstance(value, list):
            if any(len(point) != 2 for point in value):
                raise ValueError("each point must be [time, value]")
            if value[0][0] < 0 or any(a[0] > b[0] for a, b in pairwise(value)):
                raise ValueError("the times must be 0 or more, and must not fall")
        return value


class Start(Section):
    """`[start]`: a start from empty capacitors, through a resistor in each pole of the link."""

    blocked_s: Positive
    """For so long the modules charge through their diodes, to half their voltage."""
    charging_s: Positive = 0.2
    """Then the references fall from 1 to 1/2, which doubles that voltage."""
    ramp_s: Positive = 0.1
    """Then the resistors are shorted, and the modulation index rises from 0."""
    resistor_ohm: NonNegative = 10.0


class Control(Section):
    """`[control]`: the built-in controller. It runs once a sample, on the measured currents."""

    circulating_hz: NonNegative = 0.0
    """The bandwidth of the circulating-current suppression; 0 is off."""
    energy_hz: NonNegative = 0.0
    """The bandwidth of the control of each arm's energy; 0 is off."""
    trip_a: Positive | None = None
    """An arm current beyond it blocks the converter."""
    restart_s: Positive = 0.05
    """For so long the currents must then be low and the link's voltage back, before a restart."""
    balancing_gain: NonNegative = 0.0
    """k of the offsets −sign(i)·k·(V_j − mean)/V_rated."""
    balancing_limit: Share = 0.05
    sort_every: Annotated[int, Field(ge=1, le=10**9)] = 1
    """In samples."""
    sort_band: Share = 0.0
    """Of rated voltage: the lead by which a module displaces an inserted one."""
    module_noise: Share = 0.001
    """σ of the controller's own module sensors, as a share of rated voltage."""

    @field_validator("energy_hz")
    @classmethod
    def _acts_through_the_circulating_current(cls, hz: float, info: ValidationInfo) -> float:
        if hz and info.data.get("circulating_hz") == 0:
            raise ValueError("it acts through the circulating current: set control.circulating_hz")
        return hz
