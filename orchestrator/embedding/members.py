"""The members of `mmc_sample` and `mmc_estimate`, which are an estimator FMU's variables too.

They follow from `ArmSamples` and `DiagnosedEstimates`, so a new signal needs no change here.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import ArmSamples, ArmSetup
from estimator_node.estimators.edge_aware.output.reporting import new_results
from plant_models.signals import SIGNALS, SOURCE_SIGNALS

_UNITS = {"v": "V", "a": "A", "f": "F"}
_MEANINGS = {
    "voltage_v": "Each capacitor's voltage",
    "std_v": "Its standard deviation",
    "capacitance_f": "Each module's capacitance",
    "leakage_a": "The current that drains each capacitor",
    "capacitance_std_f": "The capacitance's standard deviation",
    "leakage_std_a": "The leakage's standard deviation",
    "doubt": "Why the estimates cannot be trusted; 0 if they can",
    "switch_fault": "How each module has failed; 0 if it has not",
    "innovation_v": "The arm's voltage less what was expected; NaN if none was used",
}


@dataclass(frozen=True)
class Member:
    name: str
    description: str
    unit: str = ""
    length: int | None = None
    """`None` for a single number."""
    length_macro: str = "MMC_MODULES"
    c_type: str = "mmc_real"

    @property
    def is_whole(self) -> bool:
        return self.c_type != "mmc_real"

    @property
    def elements(self) -> list[str]:
        """Its variables in an FMU."""
        if self.length is None:
            return [self.name]
        return [f"{self.name}[{j}]" for j in range(1, self.length + 1)]


def sample_members(setup: ArmSetup) -> list[Member]:
    """Every signal that this arm can have, the four that any header has first."""
    groups = setup.voltage_groups
    lengths = {"module": setup.converter.modules, "group": groups}
    first = ("v_arm", "i_arm", "reference", "gates")
    names = dict.fromkeys([*first, *(each.name for each in dataclasses.fields(ArmSamples))])
    return [
        Member(
            name,
            signal.description,
            signal.unit,
            lengths.get(signal.per),
            "MMC_GROUPS" if signal.per == "group" else "MMC_MODULES",
            "int_least8_t" if np.dtype(signal.dtype).kind == "i" else "mmc_real",
        )
        for name in names
        if all((signal := SIGNALS[name]).shape(setup.converter, [setup.arm], groups))
    ]


def presence_flag(member: Member) -> Member | None:
    """Zero means absent in a further signal, so it takes a flag to say that a zero is a value."""
    if member.name in SOURCE_SIGNALS:
        return None
    meaning = f"1 if {member.name} is given even when it is zero"
    return Member(f"has_{member.name}", meaning, c_type="int_least8_t")


def estimate_members(setup: ArmSetup) -> list[Member]:
    """All that an estimator may give."""
    return [
        Member(
            name,
            _MEANINGS.get(name, name.replace("_", " ").capitalize()),
            _UNITS.get(name.rpartition("_")[2], ""),
            values.shape[1] if values.ndim > 1 else None,
            c_type="mmc_real" if values.dtype.kind == "f" else "int_least8_t",
        )
        for name, values in new_results(1, setup.converter.modules)._asdict().items()
    ]
