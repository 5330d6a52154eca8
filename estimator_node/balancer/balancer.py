"""Turns estimates into commands: zero-mean, limited, and withheld when in doubt."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.balancer.controllers import Controllers
from estimator_node.balancer.lookahead import Lookahead
from estimator_node.estimators.base import ArmEstimates, ArmSamples
from estimator_node.settings import JobSettings
from plant_models.clock import period_ends
from plant_models.errors import InputError

_ROUNDING = 1e-12  # a mean square below this is no common part


class Balancer:
    """Runs the controllers of a leg's arms once a period, and decides whether to command them."""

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
        sorts = job.modulation.kind != "phase-shifted"
        self._lookaheads = [Lookahead(job.setup(arm), self._period) for arm in job.arms if sorts]
        self._name = settings.controller
        # By arm, the summed mean squares of the controller's common part, and of the rest.
        self._removed, self._kept = np.zeros((2, len(job.arms)))
        # The periods in which each arm's controller was asked, and gave no numbers.
        self._asked, self._unusable = np.zeros((2, len(job.arms)))
        self._unprotected = not job.protection.enabled

    def rows(self, first: int, samples: int) -> range:
        """The rows of a block at which a period ends."""
        return range(samples)[period_ends(first, self._period)]

    def command(
        self, row: int, samples: Sequence[ArmSamples], estimates: Sequence[ArmEstimates]
    ) -> NDArray[Any] | None:
        """Every arm's offsets, or `None` if any arm's estimates cannot be trusted."""
        for measured, estimated in zip(samples, estimates, strict=True):
            seen = math.isfinite(measured.v_arm[row] + measured.i_arm[row])
            sure = estimated.std_v is None or estimated.std_v[row].max() <= self._max_std_v
            if not (seen and sure):
                self.withhold()
                return None
        command = np.empty((len(samples), self._modules))
        for arm, controller in enumerate(self.controllers):
            voltage_v = estimates[arm].voltage_v[row].copy()
            if self._lookaheads:
                found_f = estimates[arm].capacitance_f
                found_f = None if found_f is None else found_f[row]
                voltage_v = self._lookaheads[arm].predict(samples[arm], row, voltage_v, found_f)
            offsets = controller.update(voltage_v, float(samples[arm].i_arm[row]))
            try:
                command[arm] = offsets
            except (TypeError, ValueError):
                raise InputError(
                    f"the balancer's controller {self._name!r} must return {self._modules} "
                    f"numbers, one for each module, not {offsets!r:.60}"
                ) from None
        common = command.sum(axis=1) / self._modules
        command -= common[:, None]
        peaks = np.abs(command).max(axis=1, keepdims=True)
        peak = peaks.max()
        self._asked += 1
        if not math.isfinite(peak):
            self._unusable += ~np.isfinite(peaks[:, 0])
            for lookahead in self._lookaheads:
                lookahead.sent(0.0)
            return None
        self._removed += common**2
        self._kept += (command**2).sum(axis=1) / self._modules
        if peak > self._max_offset:  # scaling, unlike clipping, keeps the mean at zero
            command *= self._max_offset / np.maximum(peaks, self._max_offset)
        for lookahead, offsets in zip(self._lookaheads, command, strict=False):
            lookahead.sent(offsets)
        return command

    def withhold(self) -> None:
        """Note that a period has ended with no command."""
        for lookahead in self._lookaheads:
            lookahead.skipped()

    def warnings(self, arm: int) -> list[str]:
        """What the user should know about the controller of the arm at this place."""
        label, warnings = f"the balancer's controller {self._name!r}", []
        if self._removed[arm] > max(self._kept[arm], _ROUNDING):
            warnings.append(
                f"most of what {label} returns is the same for every module, and has no effect: "
                "the node removes the offsets' mean. To set an arm's reference, name a converter "
                "controller in [controller]"
            )
        if self._unusable[arm] > self._asked[arm] / 2:
            warnings.append(f"{label} mostly returned None or NaN, so the loop was mostly open")
        if self._unprotected:
            warnings.append(
                "protection.enabled is false, so a stuck sensor or untrusted estimates would not "
                "have made the balancer fall back"
            )
        return warnings

    def state(self) -> dict[str, NDArray[Any]]:
        state = {"removed": self._removed, "kept": self._kept}
        state |= {"asked": self._asked, "unusable": self._unusable}
        for arm, lookahead in enumerate(self._lookaheads):
            state |= {f"{arm}/{name}": array for name, array in lookahead.state().items()}
        return state
