"""Take a second of switching from any plant. A rig is only listened to."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orchestrator.calibration.data.recording import Recording
from orchestrator.engine.plant_choice import open_plant
from orchestrator.plants.base import Plant
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block, join_blocks, measured_arrays
from plant_models.errors import InputError, RunError

_WANTED_S, _WANTED_CYCLES = 1.0, 20  # more hardly improves a fit
_LEAST_CYCLES, _LEAST_SAMPLES = 6, 400  # with fewer, the filter has not settled
_MOST_SAMPLES, _MOST_GATES = 20_000, 700_000  # of one arm, and of all; they keep it quick
_SEARCHED_FACTOR = 10  # times the wanted samples are searched for switching, to outlast a start
_MOST_LOST_SHARE = 0.3  # of a signal's samples; past it, the gaps are too long to bridge


async def gather(
    names: Sequence[str], scenario: Scenario, on_notice: Callable[[str], None]
) -> tuple[Recording, list[str]]:
    """The samples, and the plant's own warnings."""
    cycle = scenario.sample_hz / scenario.modulation.output_hz
    if cycle > _MOST_SAMPLES:
        raise InputError(
            f"{scenario.name}: an output cycle has {cycle:.0f} samples, and calibration takes at "
            f"most {_MOST_SAMPLES}; lower sample_hz, or raise modulation.output_hz"
        )
    cycle, least = round(cycle), round(max(_LEAST_CYCLES * cycle, _LEAST_SAMPLES))
    gates = scenario.converter.modules * len(scenario.converter.arms)
    wanted = max(_WANTED_S * scenario.sample_hz, _WANTED_CYCLES * cycle)
    wanted = round(max(min(wanted, _MOST_SAMPLES, _MOST_GATES / gates), 1.5 * least))
    duration_s = _SEARCHED_FACTOR * wanted / scenario.sample_hz
    listening = scenario.model_copy(update={"duration_s": duration_s, "balancer": None})
    async with open_plant(names, listening, with_node=False) as plant:
        if plant.live:
            on_notice(f"ready for the rig at {names[0]}")
        blocks = await _read(plant, wanted, least, max(cycle, 20))
        warnings = plant.report().warnings
    if not blocks:
        raise InputError(f"{plant.label} has no samples")
    whole = join_blocks(blocks)
    stretch = _longest_switching(whole, max(cycle, 20))
    _check(plant, whole, stretch, least, scenario.sample_hz)
    used = whole.rows(stretch.start, stretch.stop)
    return Recording(plant.label, plant.arms, used, plant.columns), warnings


async def _read(plant: Plant, wanted: int, least: int, cycle: int) -> list[Block]:
    """Until `wanted` samples in a row have switched, or the plant or the search ends."""
    blocks: list[Block] = []
    taken, missing = 0, wanted
    while missing > 0 and taken < _SEARCHED_FACTOR * wanted:
        try:
            block = await plant.read(missing)
        except RunError:  # as when a rig stops sending
            if blocks and len(_longest_switching(join_blocks(blocks), cycle)) >= least:
                break
            raise
        if block is None:
            break
        measured: dict[str, Any] = measured_arrays(block)
        measured.pop("v_group", None)  # their sum is fitted
        blocks.append(Block(first=block.first, **measured))
        taken, missing = taken + len(block), missing - len(block)
        if missing <= 0:
            missing = wanted - len(_longest_switching(join_blocks(blocks), cycle))
            missing = missing if missing > cycle else 0
    return blocks


def _switched(block: Block) -> NDArray[np.bool_]:
    """By [sample, arm]: whether some gate has changed since the sample before."""
    before, after = block.gates[:-1], block.gates[1:]
    changed = ((before != after) & (before >= 0) & (after >= 0)).any(axis=2)
    return np.concatenate([changed[:1], changed])


def _longest_switching(block: Block, cycle: int) -> range:
    """The longest stretch in which no arm's gates stand still, or are lost, for a whole cycle."""
    if len(block) < 2:
        return range(0)
    going = np.ones(len(block), bool)
    for switched in _switched(block).T:
        changes = np.r_[-1, np.flatnonzero(switched), len(block)]
        for still in np.flatnonzero(np.diff(changes) > min(cycle, len(block))):
            # The edges that block or release the modules follow no modulator.
            going[max(changes[still] - cycle // 4, 0) : changes[still + 1] + cycle // 4] = False
    borders = np.flatnonzero(np.diff(np.r_[False, going, False])).reshape(-1, 2)
    return max((range(*each) for each in borders), key=len, default=range(0))


def _check(plant: Plant, whole: Block, stretch: range, least: int, sample_hz: float) -> None:
    needed = f"calibration needs at least {least / sample_hz:.3g} s, and does best with 1 s"
    if len(whole) < least:
        raise InputError(f"{plant.label} is too short, at {len(whole) / sample_hz:.3g} s: {needed}")
    used = whole.rows(stretch.start, stretch.stop) if len(stretch) >= least else whole
    for place, arm in enumerate(plant.arms):
        signals = {"voltage": used.v_arm[:, place], "current": used.i_arm[:, place]}
        lost = {name: ~np.isfinite(values) for name, values in signals.items()}
        for name, rows in (lost | {"gates": (used.gates[:, place] < 0).any(axis=1)}).items():
            if rows.mean() > _MOST_LOST_SHARE:
                raise InputError(
                    f"{plant.label}: {rows.mean():.0%} of the samples of the {arm} arm's {name} "
                    f"are lost, and calibration can do with at most {_MOST_LOST_SHARE:.0%}"
                )
        for name, values in signals.items():
            if len(stretch) >= least and np.nanmin(values) == np.nanmax(values):
                raise InputError(
                    f"{plant.label}: the {arm} arm's {name} never changes; check its sensor"
                )
    if len(stretch) < least:
        still = [
            arm for arm, on in zip(plant.arms, _switched(whole).T, strict=True) if not on.any()
        ]
        what = (
            f"the {still[0]} arm's gates never switch"
            if still
            else (f"the gates switch for only {len(stretch) / sample_hz:.3g} s in a row")
        )
        raise InputError(
            f"{plant.label}: {what} in the first {len(whole) / sample_hz:.3g} s, so the converter "
            f"is idle or blocked. Let it run under load: {needed}"
        )
