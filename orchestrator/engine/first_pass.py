"""Go over a recording once before the run, so that the run begins with the modules known."""

import asyncio
import collections
from collections.abc import Sequence

import numpy as np

from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, LearntModules
from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from orchestrator.engine.plant_choice import is_recording, open_plant
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_STEP_S = 0.02
_STEPS_TO_NOTICE = 10
"""A change in a module may bend its estimates for this long before the filter reopens them."""
_REOPENED_FACTOR = 2.0


class _ArmPass:
    """Keeps what the filter knew last, or else what it knew before a module changed."""

    def __init__(self, setup: ArmSetup) -> None:
        self._estimator = Registry().create(DEFAULT_ESTIMATOR, setup)
        self._history: collections.deque[LearntModules] = collections.deque(maxlen=_STEPS_TO_NOTICE)
        self.changed = False

    def take(self, samples: ArmSamples) -> None:
        if self.changed:
            return
        learnt = _last_row(self._estimator.update(samples))
        if self._history:
            grown = np.divide(learnt.capacitance_std_f, self._history[-1].capacitance_std_f)
            self.changed = bool(np.median(grown) > _REOPENED_FACTOR)
        if not self.changed:
            self._history.append(learnt)

    def learnt(self) -> LearntModules | None:
        """`None` if the filter has reason to doubt itself, since the run would inherit that."""
        if not self._history or self._estimator.health().figures.get("untrusted_share", 1) > 0.5:
            return None
        return self._history[0 if self.changed else -1]


def _last_row(estimates: ArmEstimates) -> LearntModules:
    rows = {name: getattr(estimates, name)[-1].tolist() for name in LearntModules.model_fields}
    return LearntModules(**rows)


async def first_pass(
    plants: Sequence[str], scenario: Scenario
) -> tuple[dict[str, LearntModules], list[str]]:
    """What `edge-aware` learns of each arm, and warnings for the run."""
    if not is_recording(plants):
        raise InputError("recording.second_pass needs a recording as the plant, given by --plant")
    if DEFAULT_ESTIMATOR not in scenario.estimator.names:
        raise InputError(f"recording.second_pass needs the estimator {DEFAULT_ESTIMATOR}")
    async with open_plant(plants, scenario) as plant:
        job = scenario.job_settings(plant.arms, plant.origin)
        passes = {arm: _ArmPass(job.setup(arm)) for arm in plant.arms}
        step = max(round(_STEP_S * scenario.sample_hz), 1)
        while (block := await plant.read(step)) is not None:
            for place, each in enumerate(passes.values()):
                await asyncio.to_thread(each.take, block.arm_samples(place))
    learnt, warnings = {}, []
    for arm, each in passes.items():
        if (modules := each.learnt()) is None:
            warnings.append(f"{arm}: the first pass could not be trusted, so it is not used")
            continue
        learnt[arm] = modules
        if each.changed:
            warnings.append(
                f"{arm}: the modules changed during the recording, so the second pass begins "
                "with only what was learnt before that"
            )
    return learnt, warnings
