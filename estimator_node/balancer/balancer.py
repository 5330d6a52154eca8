"""Turns estimates into commands: zero-mean, limited, and withheld when in doubt."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.balancer.controllers import Controllers
from estimator_node.estimators.base import ArmEstimates, ArmSamples
from estimator_node.settings import JobSettings


class Balancer:
    def __init__(self, job: JobSettings, controllers: Controllers) -> None:
        settings = job.balancer
        assert settings is not None
        self.controllers = [
            controllers.create(settings.controller, job.setup(arm), settings.options)
            for arm in job.arms
        ]
        self._period = settings.period_samples(job.sample_hz)
        self._max_offset = settings.max_offset
        self._max_std_v = settings.max_std_pct / 100 * job.converter.rated_module_v
        self._modules = job.converter.modules

    def rows(self, first: int, samples: int) -> range:
        """The rows of a block at which a period ends."""
        return range(-(first + 1) % self._period, samples, self._period)

    def command(
        self, row: int, samples: Sequence[ArmSamples], estimates: Sequence[ArmEstimates]
    ) -> NDArray[Any] | None:
        """Every arm's offsets, or `None` if any arm's estimates cannot be trusted."""
        for measured, estimated in zip(samples, estimates, strict=True):
            seen = math.isfinite(measured.v_arm[row] + measured.i_arm[row])
            sure = estimated.std_v is None or estimated.std_v[row].max() <= self._max_std_v
            if not (seen and sure):
                return None
        command = np.empty((len(samples), self._modules))
        for arm, controller in enumerate(self.controllers):
            voltage_v = estimates[arm].voltage_v[row].copy()
            command[arm] = controller.update(voltage_v, float(samples[arm].i_arm[row]))
        command -= command.sum(axis=1, keepdims=True) / self._modules
        peaks = np.abs(command).max(axis=1, keepdims=True)
        peak = peaks.max()
        if peak > self._max_offset:  # scaling, unlike clipping, keeps the mean at zero
            command *= self._max_offset / np.maximum(peaks, self._max_offset)
        return command if math.isfinite(peak) else None
