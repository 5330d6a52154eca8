"""Judge a coupled FMU's period by the energy that the coupling creates.

Through a period T the plant holds a voltage that the FMU meanwhile moves by Δv. At the current i,
the two then differ by Δv·i·T/2 on the energy that has passed between them.
"""

import math

import numpy as np

from fmus.slave import Table
from orchestrator.scenario.model import Scenario

MOST_CREATED_SHARE = 0.02
_PARTS_OF_A_CYCLE = 8
"""Within one, gains and losses offset each other, as those of switching ripple rightly do."""
_JUDGED_CYCLES = 10
_LEAST_FLOW_SHARE = 0.01
"""Of an arm's energy in each cycle. A smaller flow counts as this, since it moves nothing."""


class CouplingEnergy:
    """Of one voltage that an FMU gives the plant: the grid's in each phase, or the link's."""

    def __init__(self, scenario: Scenario, period_s: float) -> None:
        converter, cycle_s = scenario.converter, 1 / scenario.modulation.output_hz
        self._period_s = period_s
        self._part_steps = max(round(cycle_s / _PARTS_OF_A_CYCLE / period_s), 1)
        self._judged_parts = math.ceil(_JUDGED_CYCLES * cycle_s / (self._part_steps * period_s))
        arm_j = converter.modules * converter.capacitance_f * converter.rated_module_v**2 / 2
        self._least_part_j = _LEAST_FLOW_SHARE * arm_j * self._part_steps * period_s / cycle_s
        self._volts: list[Table] = []
        self._amps: list[Table] = []
        self._worst_share = 0.0

    def take(self, volts: Table, amps: Table) -> None:
        """The FMU's new voltages, and the currents at that instant."""
        self._volts.append(volts)
        self._amps.append(amps)
        if len(self._volts) > self._judged_parts * self._part_steps:
            self._worst_share = self.created_share
            del self._volts[:-1], self._amps[:-1]

    @property
    def created_share(self) -> float:
        """Of the energy that passed, in the worst stretch of ten cycles."""
        parts = (len(self._volts) - 1) // self._part_steps
        if parts < 1:
            return self._worst_share
        steps = parts * self._part_steps
        volts, amps = np.array(self._volts[: steps + 1]), np.array(self._amps[: steps + 1])
        coulomb = (amps[1:] + amps[:-1]) / 2 * self._period_s
        # Reckoned with the newer current: an oscillation from step to step has no mean.
        created_j = np.diff(volts, axis=0) / 2 * amps[1:] * self._period_s
        net_j = np.abs(created_j.reshape(parts, self._part_steps, -1).sum(axis=1)).sum()
        passed_j = max(np.abs(volts[:-1] * coulomb).sum(), parts * self._least_part_j)
        return max(self._worst_share, float(net_j / passed_j))
