"""Calibration's steps, in order. Samples go in, and what was found comes out."""

from dataclasses import dataclass, replace

from orchestrator.calibration.checks import alternatives, refusals, taps, wiring
from orchestrator.calibration.checks.review import FitReview, review
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.filter_probe import toggles_of
from orchestrator.calibration.gates import modulator
from orchestrator.calibration.sensors.current_ripple import ripple_lag
from orchestrator.calibration.sensors.levels import clipped_range, current_noise_a
from orchestrator.calibration.sensors.link_balance import with_gains
from orchestrator.calibration.sensors.outline import outline
from orchestrator.calibration.sensors.own_sensors import are_alike, with_own_sensors
from orchestrator.calibration.sensors.sensor_fit import SensorFit, SensorFitter
from orchestrator.calibration.working_model import WorkingModel

_MOVED_SAMPLES = 0.02  # gates that are later than stated by this much no longer fit the reference
_VAGUE_LAG_S = 20e-6  # a lag with a larger σ is not known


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
    refusals.check_gate_rate(stated, recording)
    ranged = _with_ranges(stated, recording)
    refusals.check_voltage_scale(ranged, recording)
    if stated.voltage_groups == 1 and taps.spans_inductors(stated, recording):
        ranged = replace(ranged, voltage_across="arm")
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
        ranged = _with_ranges(stated, recording)  # a current's ends have changed places
        turned = replace(latching.model, current=ranged.current, own=ranged.own)
        latching = replace(latching, model=turned)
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
    model, knows_step = alternatives.choose_step(model, fitter.recording, latching.others)
    model, knows_clamps = alternatives.choose_clamps(model, fitter.recording)

    sensors = fitter.settled(model)
    model = sensors.model
    if model.voltage_across == "modules":
        model = with_own_sensors(stated, model, recording)
    checked = review(stated, model, recording)
    refusals.check_fit(model, stated, recording, checked)
    return Findings(
        model=with_gains(model, checked.balance),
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
    names, arms = recording.arms, range(len(recording.arms))
    toggles = [toggles_of(model, recording.block, names, arm) for arm in arms]
    amperes = [recording.amperes(model, arm) for arm in arms]
    outlines = [
        outline(model.of_arm(names[arm]), toggles[arm], recording.volts(model, arm), amperes[arm])
        for arm in arms
    ]
    alike = [
        arm
        for arm in arms
        if names[arm] not in stated.own and are_alike(model, outlines[0], outlines[arm])
    ]
    ripple, few = ripple_lag(model, recording, toggles), recording.few_of(alike)
    lag_s = ripple.value_s if ripple else model.current_lag_s
    noises_a = [current_noise_a(model, toggles, amperes[arm], lag_s) for arm in few]
    model = replace(model, current_noise_a=sum(noises_a) / len(noises_a))

    def first(group: list[int]) -> tuple[SensorFitter, WorkingModel]:
        told, own = stated.of_arm(names[group[0]]), model.of_arm(names[group[0]])
        fitter = SensorFitter(
            told, own, recording.only(*group), [outlines[a] for a in group], ripple
        )
        return fitter, fitter.first(own, [toggles[arm] for arm in group])

    fitter, shared = first(few)
    for arm in sorted(set(arms).difference(alike)):
        shared = shared.with_own(names[arm], first([arm])[1])
    return fitter, shared


def _with_ranges(model: WorkingModel, recording: Recording) -> WorkingModel:
    """Arms that were stated to be alike have one range."""
    block, half_v = recording.block, model.converter.rated_module_v / 2

    def ranged(alone: WorkingModel, arms: list[int]) -> WorkingModel:
        ranges = {
            "voltage": clipped_range(block.v_arm[:, arms], half_v),
            "current": clipped_range(block.i_arm[:, arms], 0),
        }
        return alone.changed(**{name: {"range": ends} for name, ends in ranges.items() if ends})

    shared = ranged(model, [a for a, arm in enumerate(recording.arms) if arm not in model.own])
    for arm in model.own:
        shared = shared.with_own(arm, ranged(model.of_arm(arm), [recording.arms.index(arm)]))
    return shared
