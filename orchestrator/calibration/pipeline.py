"""Calibration's steps, in order. Samples go in, and what was found comes out."""

import math
from dataclasses import dataclass, replace

from orchestrator.calibration.checks import alternatives, refusals, wiring
from orchestrator.calibration.checks.review import FitReview, review
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import toggles_of
from orchestrator.calibration.gates import modulator
from orchestrator.calibration.sensors.current_ripple import ripple_lag
from orchestrator.calibration.sensors.levels import clipped_range, current_noise_a
from orchestrator.calibration.sensors.outline import outline
from orchestrator.calibration.sensors.sensor_fit import SensorFit, SensorFitter
from orchestrator.calibration.working_model import WorkingModel

_LEAST_GAIN_ERROR = 0.003
_MOVED_SAMPLES = 0.02
_VAGUE_LAG_S = 20e-6
_UNSURE_DROPS = 0.3
"""Of the junction drops, whose sign is not known while the current is near zero."""


@dataclass(frozen=True)
class Findings:
    """All that the steps found."""

    model: WorkingModel
    recording: Recording
    """With its wiring mended."""
    sensors: SensorFit
    review: FitReview
    gate_misfit: float
    knows_step: bool
    """Whether the data showed if the reference is held for a sample, and when it changes."""
    knows_clamps: bool
    is_loaded: bool
    """Whether enough current flowed to show its sign."""

    @property
    def knows_current_lag(self) -> bool:
        return self.sensors.current_lag.std_s < _VAGUE_LAG_S

    @property
    def knows_switching(self) -> bool:
        """Whether the data showed when in a sample the modules switch."""
        return self.sensors.switch_std_s < _VAGUE_LAG_S


def fit(stated: WorkingModel, recording: Recording) -> Findings:
    recording = wiring.mended(recording, wiring.find_reversed_voltages(recording))
    refusals.check_gates_belong(recording)
    ranged = _with_ranges(stated, recording)
    refusals.check_voltage_scale(ranged, recording)
    recording, latching = _modulator(ranged, recording)
    if recording.block.duty is not None and not latching.model.modulation.has_carriers:
        latency = modulator.step_in_duty(recording)
        stated, ranged = (_held_by_duty(each, latency) for each in (stated, ranged))
        latching = replace(latching, model=_held_by_duty(latching.model, latency))
        if latency:  # the modulation now says it all
            recording = replace(recording, block=replace(recording.block, duty=None))

    fitter, model = _first_sensors(stated, latching.model, recording)
    reversed_currents, is_loaded = alternatives.check_currents(model, recording)
    if reversed_currents:
        recording = wiring.mended(recording, reversed_currents)
        current = _with_ranges(stated, recording).current  # its ends have changed places
        ranged = replace(ranged, current=current)
        latching = replace(latching, model=replace(latching.model, current=current))
        fitter, model = _first_sensors(stated, latching.model, recording)
    model = fitter.refined(model).model

    # The filter now works, and can choose between descriptions that the gates leave open.
    if upturned := list(alternatives.find_upturned_arms(model, recording)):
        recording, latching = _modulator(ranged, wiring.mended(recording, upturned))
        fitter, model = _first_sensors(stated, latching.model, recording)
        model = fitter.refined(model).model
    if abs(model.gate_delay_s - stated.gate_delay_s) * model.sample_hz > _MOVED_SAMPLES:
        latching = modulator.find_latching(model, recording)  # the reference now lines up
        model = latching.model
    model, knows_step = alternatives.choose_step(model, recording.few_arms(), latching.others)
    model, knows_clamps = alternatives.choose_clamps(model, recording.few_arms())

    sensors = fitter.settled(model)
    checked = review(stated, sensors.model, recording)
    refusals.check_fit(stated, recording, checked)
    return Findings(
        model=_with_gain_tolerance(sensors.model, checked),
        recording=recording,
        sensors=sensors,
        review=checked,
        gate_misfit=latching.misfit,
        knows_step=knows_step,
        knows_clamps=knows_clamps,
        is_loaded=is_loaded,
    )


def _modulator(model: WorkingModel, recording: Recording) -> tuple[Recording, modulator.Latching]:
    """The gates alone give the modulator, and show whether they are in order."""
    model, order = modulator.find_output_hz(model, recording), model.modulation.carrier_order
    model = modulator.find_carriers(model, recording)
    recording = wiring.mended(recording, wiring.find_swapped_gates(model, recording))
    latching = modulator.find_latching(model, recording)
    if upturned := list(wiring.find_upturned_levels(latching.model, recording)):
        recording = wiring.mended(recording, upturned)
        model = latching.model.changed(modulation={"carrier_order": order})
        latching = replace(latching, model=modulator.find_carriers(model, recording))
    latching = replace(latching, model=modulator.find_level_adjustment(latching.model, recording))
    refusals.check_modulator(latching, recording)
    return recording, latching


def _held_by_duty(model: WorkingModel, latency_samples: float | None) -> WorkingModel:
    if latency_samples is None:
        return replace(model, edges_are_given=True)
    model = model.changed(modulation={"latency_samples": latency_samples})
    return replace(model, step_is_given=True)


def _first_sensors(
    stated: WorkingModel, model: WorkingModel, recording: Recording
) -> tuple[SensorFitter, WorkingModel]:
    """Roughly, while all modules of an arm are taken to have one voltage."""
    arms, few = range(len(recording.arms)), recording.few_arms()
    toggles = [toggles_of(model, recording.block, recording.arms, arm) for arm in arms]
    outlines = [
        outline(model, toggles[arm], few.volts(model, arm), few.amperes(model, arm))
        for arm in range(len(few.arms))
    ]
    ripple = ripple_lag(model, recording, toggles)
    lag_s = ripple.value_s if ripple else model.current_lag_s
    noises_a = [
        current_noise_a(model, toggles, few.amperes(model, arm), lag_s)
        for arm in range(len(few.arms))
    ]
    model = replace(model, current_noise_a=sum(noises_a) / len(noises_a))
    fitter = SensorFitter(stated, model, few, outlines, ripple)
    return fitter, fitter.first(model, toggles[: len(few.arms)])


def _with_ranges(model: WorkingModel, recording: Recording) -> WorkingModel:
    block, half_v = recording.block, model.converter.rated_module_v / 2
    ranges = {
        "voltage": clipped_range(block.v_arm, half_v),
        "current": clipped_range(block.i_arm, 0),
    }
    return model.changed(**{name: {"range": ends} for name, ends in ranges.items() if ends})


def _with_gain_tolerance(model: WorkingModel, checked: FitReview) -> WorkingModel:
    """The gain is not corrected, since it may as well be the link that is not as stated."""
    off = max((abs(share - 1) for share in checked.link_shares), default=0.0)
    drops = _UNSURE_DROPS * model.converter.junction_drop_v / model.converter.rated_module_v
    if off < max(_LEAST_GAIN_ERROR + drops, model.voltage.gain_tolerance):
        return model
    return model.changed(voltage={"gain_tolerance": min(math.ceil(1000 * off) / 1000, 0.5)})
