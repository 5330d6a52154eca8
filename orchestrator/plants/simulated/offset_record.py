"""Add to each sample the offsets that acted on it, which the FMU does not give back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block
from plant_models.signals import SIGNALS


class OffsetRecord:
    """Follows the signed offsets and the level adjustment, so that the estimator can know them."""

    def __init__(self, scenario: Scenario, arms: Sequence[str]) -> None:
        offsets = SIGNALS["signed_offset"].columns(scenario.converter, arms)
        self.inputs = [*offsets, "level_adjustment"]
        self._places = {name: place for place, name in enumerate(self.inputs)}
        self._in_force = np.zeros(len(self.inputs), np.float32)
        self._in_force[-1] = scenario.modulation.level_adjustment
        self._rows: list[Array] = []

    def note_inputs(self, values: Mapping[str, float]) -> None:
        for name in values.keys() & self._places.keys():
            self._in_force[self._places[name]] = values[name]

    def note_row(self, values: Array) -> None:
        """One for each of `inputs`."""
        self._in_force[:] = values

    def note_samples(self, count: int) -> None:
        self._rows.append(self._in_force[None].repeat(count, axis=0))

    def added_to(self, block: Block) -> Block:
        """`block` holds the samples since the last call."""
        rows, self._rows = np.concatenate(self._rows), []
        offsets = np.ascontiguousarray(rows[:, :-1]).reshape(block.gates.shape)
        return replace(block, signed_offset=offsets, level_adjustment=rows[:, -1].copy())
