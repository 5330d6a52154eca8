"""Choose between descriptions of the rig by how well the filter then predicts the arm voltage."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.checks import wiring
from orchestrator.calibration.data.recording import Mend, Recording
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.filter_probe import SETTLING_SHARE, Pass
from orchestrator.calibration.gates.modulator import Settings, level_direction
from orchestrator.calibration.sensors.readings import unsettled
from orchestrator.calibration.sensors.response_search import noise_scale_v, robust_cost, worth
from orchestrator.calibration.sensors.sensor_fit import adapted, filter_arms
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import Guess
from plant_models.modulation import carrier_shifts
from plant_models.parameters import CarrierOrder

_CLEARLY, _VERY_CLEARLY = 5.0, 15.0
"""How many times its worth a rival must gain to overrule the user. The filter's own errors have
given a wrong description of the clamps, or of the edges, half as much as the second."""
_SLOW_RISE_S = 1e-6
_CLAMPED_SHARE = 0.003
"""Of the rated voltage: how far past its drop a clamp lets two modules part for a while."""
_TRIMMED_SHARE = 0.05
_SETTLED_SHARE = 0.002


class Contest:
    """The present description, against which others are tried on the same samples.

    A question about the circuit is put to the samples that are furthest from the edges, where an
    edge's time cannot decide it. One about those times needs the samples `near_edges` too.
    """

    def __init__(self, guess: Guess, recording: Recording, *, near_edges: bool = False) -> None:
        self._guess, self._recording = guess, recording
        passes = filter_arms(guess, recording)
        self._innovations_v = _innovations_v(passes)
        if not near_edges:
            response, hz = response_of(guess), guess.sample_hz
            moving = np.array(
                [unsettled(each.toggles, response, len(recording), hz) for each in passes]
            )
            self._innovations_v[moving > np.median(moving) + _SETTLED_SHARE] = np.nan
        self._scale_v = noise_scale_v(spread(self._innovations_v), guess.converter.rated_module_v)

    def gain(self, guess: Guess, recording: Recording | None = None) -> float:
        """By how many times its worth a rival predicts better. It is negative if it does worse."""
        theirs_v = _innovations_v(filter_arms(guess, recording or self._recording))
        worse_v = np.maximum(np.abs(theirs_v), np.abs(self._innovations_v))
        if np.isnan(worse_v).all():
            return 0.0
        # A few samples on edges come back in every cycle, and fit or not by chance.
        kept = worse_v <= np.nanquantile(worse_v, 1 - _TRIMMED_SHARE)
        ours = robust_cost(self._innovations_v[kept], self._scale_v)
        return float(ours - robust_cost(theirs_v[kept], self._scale_v)) / worth(ours)

    def best(self, rivals: Sequence[Guess], least_gain: float) -> tuple[Guess, bool]:
        """The winner, and whether the samples could tell any of them apart."""
        gains = [self.gain(each) for each in rivals]
        decided = max(map(abs, gains), default=np.inf) > least_gain
        if max(gains, default=0) > least_gain:
            return rivals[int(np.argmax(gains))], decided
        return self._guess, decided


def _innovations_v(passes: Sequence[Pass]) -> Floats:
    """By [arm, sample]. They are NaN while the filter settles."""
    innovations_v = np.array([each.innovation_v for each in passes])
    innovations_v[:, : int(SETTLING_SHARE * innovations_v.shape[1])] = np.nan
    return innovations_v


def choose_step(
    guess: Guess, recording: Recording, others: Sequence[Settings]
) -> tuple[Guess, bool]:
    """Whether the reference is held for a sample, and when it changes; and if the data showed it.

    That moves each edge by a µs or two, which only a slow sensor shows. Under sorting, it also
    moves charge from one module to another.
    """
    rivals = [guess.changed(modulation=settings) for settings in others]
    if not rivals:
        return guess, True
    if response_of(guess).rise_s > _SLOW_RISE_S:
        # A sensor that was fitted to the wrong edges has made up for some of their error.
        guess, *rivals = (adapted(each, recording) for each in (guess, *rivals))
        best, decided = Contest(guess, recording, near_edges=True).best(rivals, _VERY_CLEARLY)
        if best is not guess or guess.modulation.kind == "phase-shifted":
            return best, decided
    if guess.modulation.kind == "phase-shifted":
        return guess, False
    return Contest(guess, recording).best(rivals, 1.0)


def choose_clamps(guess: Guess, recording: Recording) -> tuple[Guess, bool]:
    """Whether there are clamps, and if the data showed it. Trying them takes their values."""
    if guess.converter.clamp_inductance_h is None:
        return guess, True
    rival = guess.changed(converter={"clamps": not guess.converter.clamps})
    best, decided = Contest(guess, recording).best([rival], _VERY_CLEARLY)
    if best is rival and guess.converter.clamps and not _would_conduct(rival, recording):
        return guess, False
    return best, decided


def _would_conduct(unclamped: Guess, recording: Recording) -> bool:
    """Whether some module is mostly further above its upper neighbour than a clamp would allow."""
    converter, first = unclamped.converter, int(SETTLING_SHARE * len(recording))
    most_v = 2 * (converter.clamp_drop_v + converter.junction_drop_v)
    most_v += _CLAMPED_SHARE * converter.rated_module_v
    rises_v = [
        np.diff(each.voltage_v[first:]).max(axis=1) for each in filter_arms(unclamped, recording)
    ]
    return bool(np.median(rises_v, axis=1).max() > most_v)


def check_currents(guess: Guess, recording: Recording) -> tuple[list[Mend], bool]:
    """Those that are reversed, and whether enough flowed in every arm to show it."""
    mends, gains = [], []
    for place, arm in enumerate(recording.arms):
        alone, mend = recording.only(place), wiring.reversed_current(arm)
        gains.append(Contest(guess, alone).gain(guess, wiring.mended(alone, [mend])))
        mends += [mend] * (gains[-1] > _CLEARLY)
    return mends, min(map(abs, gains)) > _CLEARLY


def find_upturned_arms(guess: Guess, recording: Recording) -> Iterator[Mend]:
    """Clamps pass charge only upward, so they show from which end an arm's gates are numbered."""
    for place, arm in enumerate(recording.arms if guess.converter.clamps else ()):
        if level_direction(guess, recording.only(place)) > 0:
            continue
        alone, mend = recording.only(place), wiring.numbered_from_the_bottom(guess, arm)
        contest, without = Contest(guess, alone), guess.changed(converter={"clamps": False})
        gain = contest.gain(
            guess.changed(modulation=_opposite_order(guess, arm)), wiring.mended(alone, [mend])
        )
        if gain > _CLEARLY and gain > contest.gain(without) + 1:
            yield mend


def _opposite_order(guess: Guess, arm: str) -> dict[str, Any]:
    def rises(order: CarrierOrder) -> bool:
        first, second = carrier_shifts(order, guess.converter.modules, arm)[:2]
        return bool(second > first)

    present = rises(guess.modulation.carrier_order)
    return {"carrier_order": next(o for o in get_args(CarrierOrder) if rises(o) != present)}
