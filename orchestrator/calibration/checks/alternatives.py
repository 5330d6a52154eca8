"""Choose between descriptions of the rig by how well the filter then predicts the arm voltage."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.checks import wiring
from orchestrator.calibration.data.recording import Recording, WiringFix, settled_from
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.filter_probe import FilterPass
from orchestrator.calibration.gates.modulator import Settings, level_direction
from orchestrator.calibration.sensors.readings import unsettled
from orchestrator.calibration.sensors.response_search import noise_scale_v, robust_cost, worth
from orchestrator.calibration.sensors.sensor_fit import adapted, filter_arms
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel
from plant_models.modulation import carrier_shifts
from plant_models.parameters import CarrierOrder

# An alternative overrules the user once it gains so many times `worth`. The filter's own errors
# have favoured a wrong description of the clamps, or of the edges, by half of the second.
_CLEARLY, _VERY_CLEARLY = 5.0, 15.0
_SLOW_RISE_S = 1e-6  # a faster sensor does not show an edge that moves by a µs
_CLAMPED_SHARE = 0.003  # of rated voltage: how far past its drop a clamp lets two modules part
_TRIMMED_SHARE = 0.05  # of the samples: the worst, which are left out of a comparison
_SETTLED_SHARE = 0.002  # of a step: a reading this near its end is away from the edges


class Comparison:
    """The present description, against which others are tried on the same samples.

    A question about the circuit is put to the samples that are furthest from the edges, where an
    edge's time cannot decide it. One about those times needs the samples `near_edges` too.
    """

    def __init__(
        self, model: WorkingModel, recording: Recording, *, near_edges: bool = False
    ) -> None:
        self._model, self._recording = model, recording
        passes = filter_arms(model, recording)
        self._innovations_v = _innovations_v(passes)
        if not near_edges:
            response, hz = response_of(model), model.sample_hz
            moving = np.array(
                [unsettled(each.toggles, response, len(recording), hz) for each in passes]
            )
            self._innovations_v[moving > np.median(moving) + _SETTLED_SHARE] = np.nan
        self._scale_v = noise_scale_v(spread(self._innovations_v), model.converter.rated_module_v)

    def gain(self, model: WorkingModel, recording: Recording | None = None) -> float:
        """By how many times `worth` another model predicts better; negative if it does worse."""
        theirs_v = _innovations_v(filter_arms(model, recording or self._recording))
        worse_v = np.maximum(np.abs(theirs_v), np.abs(self._innovations_v))
        if np.isnan(worse_v).all():
            return 0.0
        # A few samples on edges come back in every cycle, and fit or not by chance.
        kept = worse_v <= np.nanquantile(worse_v, 1 - _TRIMMED_SHARE)
        ours = robust_cost(self._innovations_v[kept], self._scale_v)
        return float(ours - robust_cost(theirs_v[kept], self._scale_v)) / worth(ours)

    def best(self, others: Sequence[WorkingModel], least_gain: float) -> tuple[WorkingModel, bool]:
        """The winner, and whether the samples could tell any of them apart."""
        gains = [self.gain(each) for each in others]
        decided = max(map(abs, gains), default=np.inf) > least_gain
        if max(gains, default=0) > least_gain:
            return others[int(np.argmax(gains))], decided
        return self._model, decided


def _innovations_v(passes: Sequence[FilterPass]) -> Floats:
    """By [arm, sample]. They are NaN while the filter settles."""
    innovations_v = np.array([each.innovation_v for each in passes])
    innovations_v[:, : settled_from(innovations_v.shape[1])] = np.nan
    return innovations_v


def choose_step(
    model: WorkingModel, recording: Recording, steps: Sequence[Settings]
) -> tuple[WorkingModel, bool]:
    """Whether the reference is held for a sample, and when it changes; and if the data showed it.

    That moves each edge by a µs or two, which only a slow sensor shows. Under sorting, it also
    moves charge from one module to another.
    """
    others = [model.changed(modulation=settings) for settings in steps]
    if not others:
        return model, True
    if response_of(model).rise_s > _SLOW_RISE_S:
        # A sensor that was fitted to the wrong edges has made up for some of their error.
        model, *others = (adapted(each, recording) for each in (model, *others))
        best, decided = Comparison(model, recording, near_edges=True).best(others, _VERY_CLEARLY)
        if best is not model or model.modulation.kind == "phase-shifted":
            return best, decided
    if model.modulation.kind == "phase-shifted":
        return model, False
    return Comparison(model, recording).best(others, 1.0)


def choose_clamps(model: WorkingModel, recording: Recording) -> tuple[WorkingModel, bool]:
    """Whether there are clamps, and if the data showed it. Trying them takes their values."""
    if model.converter.clamp_inductance_h is None or model.converter.has_full_bridges:
        return model, True
    other = model.changed(converter={"clamps": not model.converter.clamps})
    best, decided = Comparison(model, recording).best([other], _VERY_CLEARLY)
    if best is other and model.converter.clamps and not _would_conduct(other, recording):
        return model, False
    return best, decided


def _would_conduct(unclamped: WorkingModel, recording: Recording) -> bool:
    """Whether some module is mostly further above its upper neighbour than a clamp would allow."""
    converter, first = unclamped.converter, settled_from(len(recording))
    most_v = 2 * (converter.clamp_drop_v + converter.junction_drop_v)
    most_v += _CLAMPED_SHARE * converter.rated_module_v
    rises_v = [
        np.diff(each.voltage_v[first:]).max(axis=1) for each in filter_arms(unclamped, recording)
    ]
    return bool(np.median(rises_v, axis=1).max() > most_v)


def check_currents(model: WorkingModel, recording: Recording) -> tuple[list[WiringFix], bool]:
    """Those that are reversed, and whether enough flowed in every arm to show it."""
    fixes, gains = [], []
    for place, arm in enumerate(recording.arms):
        own, alone, fix = model.of_arm(arm), recording.only(place), wiring.reversed_current(arm)
        gains.append(Comparison(own, alone).gain(own, wiring.mended(alone, [fix])))
        fixes += [fix] * (gains[-1] > _CLEARLY)
    return fixes, min(map(abs, gains)) > _CLEARLY


def find_upturned_arms(model: WorkingModel, recording: Recording) -> Iterator[WiringFix]:
    """Clamps pass charge only upward, so they show from which end an arm's gates are numbered."""
    for place, arm in enumerate(recording.arms if model.converter.clamps else ()):
        if level_direction(model, recording.only(place)) > 0:
            continue
        alone, fix = recording.only(place), wiring.numbered_from_the_bottom(model, arm)
        own = model.of_arm(arm)
        comparison, without = Comparison(own, alone), own.changed(converter={"clamps": False})
        gain = comparison.gain(
            own.changed(modulation=_opposite_order(model, arm)), wiring.mended(alone, [fix])
        )
        if gain > _CLEARLY and gain > comparison.gain(without) + 1:
            yield fix


def _opposite_order(model: WorkingModel, arm: str) -> dict[str, Any]:
    def rises(order: CarrierOrder) -> bool:
        first, second = carrier_shifts(order, model.converter.modules, arm)[:2]
        return bool(second > first)

    present = rises(model.modulation.carrier_order)
    return {"carrier_order": next(o for o in get_args(CarrierOrder) if rises(o) != present)}
