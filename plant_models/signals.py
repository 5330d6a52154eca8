"""The one table of signals. Columns, FMU outputs, blocks and the wire's check follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from plant_models.parameters import Bridge, Converter

Per = Literal["converter", "phase", "arm", "group", "module", "clamp"]


@dataclass(frozen=True)
class Signal:
    """A family of columns, such as `gate_ARM_J`."""

    prefix: str
    per: Per
    dtype: str
    unit: str
    description: str = ""
    measured: bool = False
    """Whether a real rig knows it. Nothing else may reach the node."""
    simulated: bool = True
    """Whether our FMU has it. `Outputs` in c/types.h then needs a member of that name."""
    bridge: Bridge | None = None
    """The only kind of module that has columns of it."""

    def shape(self, converter: Converter, arms: Sequence[str], groups: int = 1) -> tuple[int, ...]:
        """The shape of one sample. A single group is the arm, and has no values of its own."""
        if self.bridge == "full" != converter.bridge:
            return (len(arms), 0)
        return {
            "converter": (),
            "phase": (converter.phases,),
            "arm": (len(arms),),
            "group": (len(arms), groups if groups > 1 else 0),
            "module": (len(arms), converter.modules),
            "clamp": (len(arms), converter.modules - 1),
        }[self.per]

    def columns(self, converter: Converter, arms: Sequence[str], groups: int = 1) -> list[str]:
        """The columns' names, in the order of one flattened sample."""
        if self.bridge not in (None, converter.bridge):
            return []
        if self.per == "converter":
            return [self.prefix]
        if self.per == "phase":
            return [self.prefix + suffix for suffix in converter.phase_suffixes]
        if self.per == "arm":
            return [f"{self.prefix}_{arm}" for arm in arms]
        count = self.shape(converter, arms, groups)[1]
        return [f"{self.prefix}_{arm}_{j + 1}" for arm in arms for j in range(count)]


SIGNALS = {
    "v_arm": Signal(
        "v_arm", "arm", "<f8", "V", "Measured voltage across the arm's modules", measured=True
    ),
    "v_group": Signal(
        "v_group", "group", "<f8", "V", "Measured voltage across a group of modules", measured=True
    ),
    "i_arm": Signal(
        "i_arm",
        "arm",
        "<f8",
        "A",
        "Measured arm current; positive charges an inserted module",
        measured=True,
    ),
    "gates": Signal(
        "gate",
        "module",
        "i1",
        "",
        "Commanded state: 1 inserted, 0 bypassed",
        measured=True,
        bridge="half",  # a full bridge's are the magnitudes of its levels
    ),
    "levels": Signal(
        "level",
        "module",
        "<f4",
        "",
        "Commanded state: 1 inserted, 0 bypassed, -1 inserted in reverse",
        measured=True,
        bridge="full",
    ),
    "duty": Signal(
        "duty",
        "module",
        "<f4",
        "",
        "Commanded inserted share of the last sample period",
        measured=True,
    ),
    "reference": Signal(
        "reference",
        "arm",
        "<f8",
        "",
        "Share of the arm that the modulator was told to insert just before the sample",
        measured=True,
    ),
    "signed_offset": Signal(
        "signed_offset",
        "module",
        "<f4",
        "",
        "Added to the module's reference with the sign of the measured arm current",
        measured=True,
    ),
    "level_adjustment": Signal(
        "level_adjustment",
        "converter",
        "<f4",
        "",
        "Shift from an arm's first carrier to its last",
        measured=True,
    ),
    "v_cap": Signal("v_cap", "module", "<f8", "V", "True capacitor voltage"),
    "i_clamp": Signal(
        "i_clamp",
        "clamp",
        "<f4",
        "A",
        "True clamp current into this module from "
        "the one below, averaged over the last sample period",
    ),
    "v_out": Signal("v_out", "phase", "<f4", "V", "True voltage across the load"),
    "i_out": Signal("i_out", "phase", "<f4", "A", "True load current"),
    "v_dc": Signal("v_dc", "converter", "<f8", "V", "Measured DC link voltage", measured=True),
    "i_dc": Signal("i_dc", "converter", "<f4", "A", "True current out of the link's source"),
    "v_grid": Signal("v_grid", "phase", "<f8", "V", "True voltage of the grid behind the load"),
    "is_blocked": Signal("is_blocked", "converter", "<f4", "", "1 while every switch is off"),
}
"""By the name of the field that holds each, in `Block` and, if it is measured, in `ArmSamples`."""

REQUIRED_SIGNALS = ("v_arm", "i_arm", "gates")
"""Every block has these."""
SOURCE_SIGNALS = (*REQUIRED_SIGNALS, "v_group", "levels")
"""Where a plant has one of these, no sample is whole without it."""


def switching_signal(converter: Converter) -> str:
    """The signal whose columns say how this converter's modules were commanded."""
    return "levels" if converter.has_full_bridges else "gates"
