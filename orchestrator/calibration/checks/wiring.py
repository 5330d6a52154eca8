"""Notice signals that are wired the wrong way, and fix them in `[channels]`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.calibration.data.recording import Recording, WiringFix
from orchestrator.calibration.gates.modulator import carrier_phasors, level_direction, misfit
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError
from plant_models.modulation import carrier_shifts

_LEAST_LINE = 0.05  # amplitude at the carrier's frequency; a weaker gate does not show its phase


def mended(recording: Recording, fixes: Iterable[WiringFix]) -> Recording:
    for fix in list(fixes):
        arm, block = recording.arms.index(fix.arm), recording.block
        signals: dict[str, Any] = {}
        for name in [fix.negated] if fix.negated else ["gates", "levels", "duty"]:
            if (values := getattr(block, name)) is not None:
                signals[name] = values = values.copy()
                values[:, arm] = -values[:, arm] if fix.negated else values[:, arm, fix.columns]
        block, all_fixes = replace(block, **signals), (*recording.fixes, fix)
        recording = replace(recording, block=block, fixes=all_fixes)
    return recording


def stated_channels(scenario: Scenario) -> dict[str, Any]:
    return {name: each.model_dump(exclude_unset=True) for name, each in scenario.channels.items()}


def mended_channels(scenario: Scenario, recording: Recording) -> dict[str, Any]:
    """The scenario's `[channels]`, with the recording's faults undone."""
    channels = stated_channels(scenario)
    for fix in recording.fixes:
        if fix.negated == "v_arm" and scenario.voltage_groups > 1:
            raise InputError(f"{fix.text}; set sign = -1 for its groups in [channels]")
        if fix.negated:
            name = f"{fix.negated}_{fix.arm}"
            channel = channels.get(name, {"source": name})
            channels[name] = channel | {"sign": -channel.get("sign", 1)}
            continue
        if f"gate_{fix.arm}" in recording.columns:
            raise InputError(
                f"{fix.text}. They are the bits of one word, so calibration cannot mend that: "
                f"change channels.gate_{fix.arm}.first_bit and bit_step, or the rig"
            )
        for family in ("gate", "level", "duty"):
            names = [f"{family}_{fix.arm}_{j + 1}" for j in range(len(fix.columns))]
            if recording.columns.issuperset(names):
                channels |= _moved(channels, names, fix.columns)
    return channels


def _moved(
    channels: Mapping[str, Any], names: Sequence[str], columns: Sequence[int]
) -> dict[str, Any]:
    return {
        name: channels.get(names[column], {"source": names[column]})
        for name, column in zip(names, columns, strict=True)
        if name != names[column]
    }


def find_reversed_voltages(recording: Recording) -> Iterator[WiringFix]:
    for place, arm in enumerate(recording.arms):
        v_arm = recording.block.v_arm[:, place]
        if np.nanmean(v_arm) < -np.nanstd(v_arm) / 2:
            yield WiringFix(arm, f"the {arm} arm's voltage is reversed", negated="v_arm")


def reversed_current(arm: str) -> WiringFix:
    text = f"the {arm} arm's current is reversed: a positive one must charge the modules"
    return WiringFix(arm, text, negated="i_arm")


def find_upturned_levels(model: WorkingModel, recording: Recording) -> Iterator[WiringFix]:
    """A level adjustment that runs the wrong way shows gates that are numbered from the bottom."""
    for place, arm in enumerate(recording.arms):
        if level_direction(model, recording.only(place)) < 0:
            yield numbered_from_the_bottom(model, arm)


def find_swapped_gates(model: WorkingModel, recording: Recording) -> Iterator[WiringFix]:
    """Under phase-shifted carriers, a gate's own phase says which module it belongs to."""
    count = model.converter.modules
    for place, arm in enumerate(recording.arms if model.modulation.kind == "phase-shifted" else ()):
        lines = carrier_phasors(model, recording, place)
        shifts = carrier_shifts(model.modulation.carrier_order, count, arm)
        turned = lines[None, :] * np.exp(-2j * np.pi * shifts[:, None])  # [module, column]
        # The carriers' common phase is the one that most gates agree on.
        own = np.angle(turned.diagonal())
        apart = np.abs(np.angle(np.exp(1j * (own[:, None] - own[None, :]))))
        common = own[np.minimum(apart, np.pi / count).sum(axis=1).argmin()]
        columns = np.abs(np.angle(turned * np.exp(-1j * common))).argmin(axis=1)
        moved = np.flatnonzero(columns != np.arange(count))
        if np.abs(lines).min() < _LEAST_LINE or len(set(columns)) < count or not len(moved):
            continue
        numbers = ", ".join(str(j + 1) for j in moved[:-1]) + f" and {moved[-1] + 1}"
        fix = WiringFix(
            arm, f"the {arm} arm's gates {numbers} are swapped", columns=columns.tolist()
        )
        alone = recording.only(place)
        if misfit(model, mended(alone, [fix])) < 0.8 * misfit(model, alone):
            yield fix


def numbered_from_the_bottom(model: WorkingModel, arm: str) -> WiringFix:
    text = f"the {arm} arm's gates are swapped end for end: module 1 must be the top one"
    return WiringFix(arm, text, columns=list(reversed(range(model.converter.modules))))
