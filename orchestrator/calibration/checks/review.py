"""Run the filter once more with all that was found, and measure how well that fits."""

from dataclasses import dataclass

import numpy as np

from estimator_node.estimators.base import Floats
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.data.smoothing import spread
from orchestrator.calibration.sensors.link_balance import LinkBalance, link_balance
from orchestrator.calibration.sensors.readings import VoltageSamples, readings_of
from orchestrator.calibration.sensors.response import NEAR_S, Response
from orchestrator.calibration.sensors.sensor_fit import arm_signals, filter_arms
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel

_DRAWN_POINTS = 4000  # more would only slow the page
_STRAY_DEVIATIONS, _STRAY_SHARE = 5.0, 0.02  # a stray sample is past both: in σ, and of a module


@dataclass(frozen=True)
class StepSamples:
    """What single samples say of the step response: the share read, so long after an edge."""

    age_s: Floats
    share: Floats


@dataclass(frozen=True)
class FitReview:
    misfit_v: float
    """The standard deviation of the arm voltage about the model, without the stray samples."""
    stray_shares: dict[str, float]
    """By arm."""
    stated_stray_share: float
    """The first arm's, under the response that the scenario stated."""
    samples_on_edges: int
    """How many were taken while the reading moved, or within 2 µs of that."""
    capacitance_f: float
    balance: LinkBalance | None
    failed_switches: list[str]
    warnings: dict[str, list[str]]
    """The filter's, by arm."""
    step: StepSamples
    """Those of the first arm."""

    @property
    def stray_share(self) -> float:
        return float(np.mean(list(self.stray_shares.values())))


def review(stated: WorkingModel, model: WorkingModel, recording: Recording) -> FitReview:
    passes = filter_arms(model, recording)
    arms, alone = arm_signals(model, recording, passes), list(map(model.of_arm, recording.arms))
    responses = list(map(response_of, alone))
    readings = list(map(readings_of, alone, ([arm] for arm in arms), responses))
    misfits_v = list(map(VoltageSamples.misfit_v, readings, responses))
    before = response_of(stated)
    stated_v = readings_of(model.changed(voltage=dict(stated.voltage)), arms[:1], before).misfit_v(
        before
    )
    module_v = model.converter.rated_module_v
    stray_v = max(_STRAY_DEVIATIONS * model.voltage_noise_v, _STRAY_SHARE * module_v)
    return FitReview(
        misfit_v=spread(np.concatenate(misfits_v)),
        stray_shares={
            name: float(np.mean(np.abs(each) > stray_v))
            for name, each in zip(recording.arms, misfits_v, strict=True)
        },
        stated_stray_share=float(np.mean(np.abs(stated_v) > stray_v)),
        samples_on_edges=sum(map(_samples_on_edges, readings, responses)),
        capacitance_f=float(np.mean([each.capacitance_f for each in passes])),
        balance=link_balance(model, recording, passes),
        failed_switches=[
            f"the {name} arm's module {each.failed_module}"
            for name, each in zip(recording.arms, passes, strict=True)
            if each.failed_module
        ],
        warnings={name: each.warnings for name, each in zip(recording.arms, passes, strict=True)},
        step=_step_samples(model, readings[0], responses[0]),
    )


def _samples_on_edges(readings: VoltageSamples, response: Response) -> int:
    moving_s = response.times_s(0.02, 0.98) + NEAR_S * np.array([-1, 1])
    return len(set(readings.pairs.within(*moving_s).row))


def _step_samples(model: WorkingModel, readings: VoltageSamples, response: Response) -> StepSamples:
    """A sample's whole misfit is put down to each of the toggles near it."""
    span_s = max(response.end_s - response.onset_s, 5e-6)
    if model.is_held:
        span_s = max(span_s, 1.2 / model.sample_hz)
    near = readings.pairs.within(response.onset_s - span_s / 4, response.onset_s + span_s)
    drawn = near[np.random.default_rng(0).permutation(len(near.row))[:_DRAWN_POINTS]]
    misfit = readings.misfit_v(response)[drawn.row] / drawn.step_v
    return StepSamples(drawn.age_s, response.shown(drawn.age_s) + misfit)
