"""Step another tool's FMU several times a sample, and work out its duty on the way."""

import numpy as np

from fmus.slave import Slave, StepError, Table
from orchestrator.plants.channels import ChannelMap
from orchestrator.signals import Array, switching_states
from plant_models.signals import SIGNALS

_MOST_STEPS = 10_000  # at a time, which keeps their table small


class SubSteps:
    """A sample is the outputs of its last step. The gates of the others say where its edges lay."""

    def __init__(self, slave: Slave, channels: ChannelMap, steps: int) -> None:
        self._slave, self._channels, self._steps = slave, channels, steps
        self._last_gates: Array | None = None
        self._duty: list[Array] = []

    def advance(self, done: int, samples: int, sample_hz: float) -> Table:
        """As `Slave.advance`, but it may take fewer samples."""
        steps = self._steps
        samples = min(samples, max(_MOST_STEPS // steps, 1))
        try:
            rows = self._slave.advance(done * steps, samples * steps, sample_hz * steps)
        except StepError as error:
            raise StepError(str(error), self._samples(error.rows)) from None
        return self._samples(rows)

    def take_duty(self) -> Array:
        """Of the samples since the last call."""
        duty, self._duty = np.concatenate(self._duty), []
        return duty.astype(SIGNALS["duty"].dtype)

    def _samples(self, rows: Table) -> Table:
        steps = self._steps
        if len(rows := rows[: len(rows) // steps * steps]):
            after = switching_states(self._channels.block(0, rows))
            start = after[:1] if self._last_gates is None else self._last_gates
            before, self._last_gates = np.concatenate([start, after[:-1]]), after[-1:]
            # Tools differ in which end of a step their gates stand for, so take the middle.
            by_sample = ((before + after) / 2).reshape(-1, steps, *after.shape[1:])
            self._duty.append(by_sample.mean(axis=1))
        return rows[steps - 1 :: steps].copy()
