"""Refuse samples from which only a wrong calibration could come, and say why."""

from dataclasses import replace

import numpy as np

from orchestrator.calibration.checks import taps
from orchestrator.calibration.checks.review import FitReview
from orchestrator.calibration.data.recording import Recording
from orchestrator.calibration.data.smoothing import bridged, correlation
from orchestrator.calibration.filter_probe import HOPELESS_MISFIT, UNFIT_MISFIT
from orchestrator.calibration.gates import modulator
from orchestrator.calibration.sensors.outline import reach_s
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.results.wording import figure
from plant_models.errors import InputError

_LEAST_CORRELATION = 0.5  # of an arm's voltage with its own gates; with a swing it is near 1
_PLAUSIBLE_FACTOR = 2.0  # no tolerance takes a voltage or capacitance this far from the nameplate
_MOST_STRAY_SHARE = 0.3  # of the samples; edges alone do not spoil so many
# A misfit past all of these, in modules, DC links and stated noises, is no sensor's noise.
_MOST_MISFIT_MODULES, _MOST_MISFIT_LINKS, _MOST_MISFIT_NOISES = 0.08, 0.006, 2.0


def check_gates_belong(recording: Recording) -> None:
    """An arm's voltage must rise with the number of its gates that are on."""
    counts = [bridged(recording.inserted(arm)) for arm in range(len(recording.arms))]
    for place, arm in enumerate(recording.arms):
        v_arm = bridged(recording.block.v_arm[:, place])
        v_arm = np.clip(v_arm, *np.quantile(v_arm, [0.01, 0.99]))
        likeness = [correlation(v_arm, each) for each in counts]
        # A low likeness to all gates proves nothing, since the arm may have no swing.
        if likeness[place] > _LEAST_CORRELATION or max(np.abs(likeness)) < _LEAST_CORRELATION:
            continue
        causes = ["active low (sign = -1)"] * (likeness[place] < -_LEAST_CORRELATION)
        other = recording.arms[int(np.argmax(likeness))]
        if max(likeness) > _LEAST_CORRELATION or not causes:
            causes.insert(0, f"swapped with those of the {other} arm")
        raise InputError(
            f"{recording.label}: the {arm} arm's voltage does not rise with its gates. They seem "
            f"to be {', or '.join(causes)}; mend that in [channels], and calibrate again"
        )


def check_gate_rate(model: WorkingModel, recording: Recording) -> None:
    """Carriers put edges between any two samples."""
    if model.modulation.has_carriers and (stride := taps.gate_stride(recording)) > 1:
        raise InputError(
            f"{recording.label}: the gates change only once in {stride} samples, so they do not "
            "fit the carriers. Log them at every sample; or, if the modules really switch only "
            'then, set modulation.kind = "held"'
        )


def check_modulator(latching: modulator.Latching, recording: Recording) -> None:
    """Without `duty`, the edges' times come only from the modulator."""
    if latching.misfit < HOPELESS_MISFIT or recording.block.duty is not None:
        return
    if recording.block.reference is not None:
        alone = replace(recording, block=replace(recording.block, reference=None))
        model = modulator.find_carriers(latching.model, alone)
        if modulator.misfit(model, alone) < UNFIT_MISFIT:
            raise InputError(
                f"{recording.label}: the reference column does not fit the gates. It must be the "
                "share of the arm to insert, from 0 to 1 (from -1 for full bridges), at the same "
                "instants as the gates; mend "
                "its scale, offset or sign in [channels], or leave it out"
            )
    raise InputError(
        f"{recording.label}: the gates fit no modulator that a scenario can describe: the best "
        f"gets {latching.misfit:.0%} of them wrong. Check modulation.carrier_hz, sample_hz and "
        "that the gates are in the order of the modules. If gates change only once a sample, set "
        'modulation.kind = "held". For any other modulator, record its `reference` or its `duty`'
    )


def check_voltage_scale(model: WorkingModel, recording: Recording) -> None:
    rated_v = model.converter.rated_module_v
    for place, arm in enumerate(recording.arms):
        arm_v, inserted = recording.volts(model, place), recording.inserted(place)
        module_v = float(np.nanmean(arm_v) / np.nanmean(inserted))
        if not 1 / _PLAUSIBLE_FACTOR < module_v / rated_v < _PLAUSIBLE_FACTOR:
            raise InputError(
                f"{recording.label}: the {arm} arm shows {figure(module_v)} V for each inserted "
                f"module, not {figure(rated_v)} V. Check its voltage's scale in [channels], and "
                "that converter.dc_link_v is the link's voltage during the calibration"
            )


def check_fit(
    model: WorkingModel, stated: WorkingModel, recording: Recording, review: FitReview
) -> None:
    most_v = max(
        _MOST_MISFIT_MODULES * stated.converter.rated_module_v,
        _MOST_MISFIT_LINKS * stated.converter.dc_link_v,
        _MOST_MISFIT_NOISES * stated.voltage_noise_v,
    )
    unfit = review.misfit_v > most_v or review.stray_share > _MOST_STRAY_SHARE
    unfit &= model.voltage_across == "modules"  # or the other arm's steps are in every sample
    if (unfit or any(review.warnings.values())) and taps.is_derived(stated, recording):
        raise InputError(
            f"{recording.label}: the arm voltages seem to be worked out from the current, as a "
            "pole's voltage less L·di/dt, which blurs every step. Measure across the modules, or "
            'record the probe as it is and set sensors.voltage_across = "arm"'
        )
    if review.failed_switches:
        raise InputError(
            f"{recording.label}: a switch has failed in {' and '.join(review.failed_switches)}, or "
            "that gate is not the module's. Calibrate on a healthy converter"
        )
    share = review.capacitance_f / stated.converter.capacitance_f
    if not 1 / _PLAUSIBLE_FACTOR < share < _PLAUSIBLE_FACTOR:
        raise InputError(
            f"{recording.label}: the modules ripple as if they had {figure(review.capacitance_f)} "
            "F. Check converter.capacitance_f, each current's scale in [channels], and that the "
            "arms' currents are not swapped. A wrong modulation.kind can look the same"
        )
    if unfit:
        raise InputError(
            f"{recording.label}: no sensor explains how the arm voltage follows the gates: the "
            f"best misses by {figure(review.misfit_v)} V (σ), and {review.stray_share:.0%} of the "
            "samples stray. Check modulation.kind, that each arm has its own current, and that "
            "voltage and gates are sampled on one clock."
            f" If one is more than {1e3 * reach_s(stated):.2g} ms late, state about how much "
            "in sensors.voltage.delay_s or sensors.gate_delay_s. If the sensor really is this "
            "noisy, state sensors.voltage_noise_v. If it spans the inductor too, set "
            'sensors.voltage_across = "arm"'
        )
