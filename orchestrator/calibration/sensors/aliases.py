"""Tell the true delay from those at which the arm voltage's ripple merely repeats."""

from dataclasses import replace

import numpy as np

from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.sensors.readings import ArmSignals, readings_of
from orchestrator.calibration.sensors.response import Response
from orchestrator.calibration.sensors.response_search import noise_scale_v, robust_cost, worth
from orchestrator.calibration.working_model import WorkingModel

_SLOTS = (-3, -2, -1, 1, 2, 3)  # the moves that are tried at once
_MOST_MOVES = 4  # enough to cross the range in which delays are looked for


def unaliased(model: WorkingModel, arm: ArmSignals, found: Response, stated: Response) -> Response:
    """`found`, moved by whole slots if that fits better; or `stated`, if that fits as well.

    A whole slot off, most samples still fit.
    """
    if not (model.modulation.has_carriers and model.modulation.carrier_hz):
        return found
    for _ in range(_MOST_MOVES):
        moved = [replace(found, onset_s=found.onset_s + slots * model.slot_s) for slots in _SLOTS]
        responses = [found, stated, *moved]
        misfits_v = [readings_of(model, [arm], each).misfit_v(each) for each in responses]
        scale_v = noise_scale_v(min(map(spread, misfits_v)), model.converter.rated_module_v)
        costs = np.array([robust_cost(each, scale_v) for each in misfits_v])
        if costs[1] < costs.min() + worth(costs.min()):
            return stated
        if costs[0] < costs.min() + worth(costs.min()):
            break
        found = responses[int(costs.argmin())]
    return found
