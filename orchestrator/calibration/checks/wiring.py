"""Notice signals that are wired the wrong way, and mend them in `[channels]`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.calibration.data.recording import Mend, Recording
from orchestrator.calibration.gates.modulator import carrier_phasors, level_direction, misfit
from orchestrator.calibration.working_model import Guess
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError
from plant_models.modulation import carrier_shifts

_LEAST_LINE = 0.05
"""The amplitude at the carrier's frequency of a gate that switches."""


def mended(recording: Recording, mends: Iterable[Mend]) -> Recording:
    for mend in list(mends):
        arm, block = recording.arms.index(mend.arm), recording.block
        signals: dict[str, Any] = {}
        for name in [mend.negated] if mend.negated else ["gates", "duty"]:
            if (values := getattr(block, name)) is not None:
                signals[name] = values = values.copy()
                values[:, arm] = -values[:, arm] if mend.negated else values[:, arm, mend.columns]
        block, all_mends = replace(block, **signals), (*recording.mends, mend)
        recording = replace(recording, block=block, mends=all_mends)
    return recording


def stated_channels(scenario: Scenario) -> dict[str, Any]:
    return {name: each.model_dump(exclude_unset=True) for name, each in scenario.channels.items()}


def mended_channels(scenario: Scenario, recording: Recording) -> dict[str, Any]:
    """The scenario's `[channels]`, with the recording's faults undone."""
    channels = stated_channels(scenario)
    for mend in recording.mends:
        if mend.negated == "v_arm" and scenario.voltage_groups > 1:
            raise InputError(f"{mend.text}; set sign = -1 for its groups in [channels]")
        if mend.negated:
            name = f"{mend.negated}_{mend.arm}"
            channel = channels.get(name, {"source": name})
            channels[name] = channel | {"sign": -channel.get("sign", 1)}
            continue
        if f"gate_{mend.arm}" in recording.columns:
            raise InputError(
                f"{mend.text}. They are the bits of one word, so calibration cannot mend that: "
                f"change channels.gate_{mend.arm}.first_bit and bit_step, or the rig"
            )
        for family in ("gate", "duty"):
            names = [f"{family}_{mend.arm}_{j + 1}" for j in range(len(mend.columns))]
            if recording.columns.issuperset(names):
                channels |= _moved(channels, names, mend.columns)
    return channels


def _moved(
    channels: Mapping[str, Any], names: Sequence[str], columns: Sequence[int]
) -> dict[str, Any]:
    return {
        name: channels.get(names[column], {"source": names[column]})
        for name, column in zip(names, columns, strict=True)
        if name != names[column]
    }


def find_reversed_voltages(recording: Recording) -> Iterator[Mend]:
    for place, arm in enumerate(recording.arms):
        v_arm = recording.block.v_arm[:, place]
        if np.nanmean(v_arm) < -np.nanstd(v_arm) / 2:
            yield Mend(arm, f"the {arm} arm's voltage is reversed", negated="v_arm")


def reversed_current(arm: str) -> Mend:
    text = f"the {arm} arm's current is reversed: a positive one must charge the modules"
    return Mend(arm, text, negated="i_arm")


def find_upturned_levels(guess: Guess, recording: Recording) -> Iterator[Mend]:
    """A level adjustment that runs the wrong way shows gates that are numbered from the bottom."""
    for place, arm in enumerate(recording.arms):
        if level_direction(guess, recording.only(place)) < 0:
            yield numbered_from_the_bottom(guess, arm)


def find_swapped_gates(guess: Guess, recording: Recording) -> Iterator[Mend]:
    """Under phase-shifted carriers, a gate's own phase says which module it belongs to."""
    count = guess.converter.modules
    for place, arm in enumerate(recording.arms if guess.modulation.kind == "phase-shifted" else ()):
        lines = carrier_phasors(guess, recording, place)
        shifts = carrier_shifts(guess.modulation.carrier_order, count, arm)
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
        mend = Mend(arm, f"the {arm} arm's gates {numbers} are swapped", columns=columns.tolist())
        alone = recording.only(place)
        if misfit(guess, mended(alone, [mend])) < 0.8 * misfit(guess, alone):
            yield mend


def numbered_from_the_bottom(guess: Guess, arm: str) -> Mend:
    text = f"the {arm} arm's gates are swapped end for end: module 1 must be the top one"
    return Mend(arm, text, columns=list(reversed(range(guess.converter.modules))))
