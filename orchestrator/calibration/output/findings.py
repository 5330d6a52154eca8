"""Put into words how well the calibration fits, what it could not tell, and what needs a look."""

from collections.abc import Iterator

import numpy as np

from estimator_node.estimators.sensor_response import mean_delay_s, settling_s
from orchestrator.calibration.filter_probe import UNFIT_MISFIT
from orchestrator.calibration.pipeline import Findings
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.results.wording import figure

_FEW_SAMPLES = 50
_STRAY_SHARE = 0.1
_NOISY_SHARE, _NOISY_FACTOR = 0.003, 2.0
"""Noise is suspect past this share of the DC link, or so many times what was stated."""
_OTHER_CAPACITANCE = 1.25


def microseconds(time_s: float) -> str:
    return f"{figure(round(time_s * 1e6, 2) + 0.0)} µs"


def _measured(time_s: float, std_s: float) -> str:
    return f"{1e6 * time_s:z.0f} µs (σ {1e6 * std_s:.0f} µs)"


def fit_lines(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review, lag = found.model, found.review, found.sensors.current_lag
    early_s, middle_s, late_s = response_of(model).times_s(0.1, 0.5, 0.9)
    rise = f"takes {microseconds(late_s - early_s)} from 10 to 90 %"
    yield (
        f"the voltage's reading is half-way {microseconds(middle_s)} after a gate's edge, and "
        + (rise if settling_s(model.voltage) else "rises faster than the samples can show")
    )
    yield (
        f"the arm voltage is {figure(review.misfit_v)} V from the model (σ), which is "
        f"{100 * review.misfit_v / model.converter.rated_module_v:.2g} % of a module; "
        f"{100 * review.stray_share:.1f} % of its samples stray, against "
        f"{100 * review.stated_stray_share:.1f} % with the sensor as it was stated"
    )
    if found.knows_current_lag:
        yield f"the current's reading lags by {_measured(lag.value_s, lag.std_s)}"
    if model.modulation.has_carriers:
        yield f"the modulator's model gets {100 * found.gate_misfit:.2f} % of the gates wrong"
    elif model.is_held and found.knows_switching:
        step = _measured(model.step_at_s, found.sensors.switch_std_s)
        yield f"the gates change {step} after a sample"
    for share in review.link_shares:
        yield f"a leg's arm voltages add up to {100 * share:.2f} % of converter.dc_link_v"
    if found.is_loaded:
        share = review.capacitance_f / stated.converter.capacitance_f
        yield f"the modules' mean capacitance is {100 * share:.0f} % of converter.capacitance_f"


def unknowns(found: Findings) -> Iterator[str]:
    """What the data could not tell."""
    model, review = found.model, found.review
    if model.is_held:
        yield (
            "the voltage sensor's shape: held gates show it only at whole samples after an edge. "
            "A delay that both sensors share was taken to be the controller's or the driver's"
        )
    elif review.samples_on_edges < _FEW_SAMPLES:
        yield (
            f"the voltage sensor's shape: only {review.samples_on_edges} samples fell on an edge. "
            "Calibrate again if the carriers, the index or the sampling change"
        )
    if not model.is_held and (model.voltage.delay_s or model.switch_lag_s):
        yield (
            "how a delay divides between the driver, the logger of the gates and the sensors: "
            "they show only their sum. State those that you know"
        )
    if not found.is_loaded:
        yield "the current's sign: too little current flowed. Calibrate again under load"
    if not found.knows_current_lag:
        yield "the current sensor's lag: the current was too small to show it"
    elif mean_delay_s(model.current):
        yield "the current sensor's shape: only its mean delay shows, and only that matters"
    if not found.knows_switching:
        yield "modulation.latency_samples: the current was too small to show it"
    if not found.knows_step:
        yield "modulation.digital and latency_samples: other values fit as well"
    if not found.knows_clamps:
        yield "converter.clamps: the model fits about as well with clamps as without"
    if model.modulation.kind != "phase-shifted" and not model.converter.clamps:
        yield "whether each gate is its own module's: under sorting, any order looks the same"
    if not review.link_shares:
        yield "the voltage sensor's gain: checking it against the DC link takes both arms of a leg"
    yield "the current sensor's gain: it looks just like a change in all capacitances"


def warnings_of(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review = found.model, found.review
    yield from (f"{fix.text}. [channels] now mends that" for fix in found.recording.fixes)
    if model.converter.clamps != stated.converter.clamps:
        has, word = ("has", "true") if model.converter.clamps else ("has no working", "false")
        yield f"the converter {has} clamps, so converter.clamps is now {word}"
    if model.modulation.kind != stated.modulation.kind:
        yield f"the modulation is {model.modulation.kind}, not {stated.modulation.kind} as stated"
    if model.voltage.gain_tolerance > stated.voltage.gain_tolerance:
        share = review.link_shares[int(np.abs(np.subtract(review.link_shares, 1)).argmax())]
        yield (
            f"the voltage sensors' gain or the DC link is off: the arms show {share - 1:+.2%} "
            "against converter.dc_link_v, and every estimate may be off by as much. "
            "sensors.voltage.gain_tolerance now allows for that. Measure the link: if it is as "
            f"stated, set sensors.voltage.gain = {share * model.voltage.gain:.4f}; if not, mend "
            "converter.dc_link_v. Then remove the tolerance, and calibrate again"
        )
    share = review.capacitance_f / stated.converter.capacitance_f
    if found.is_loaded and not 1 / _OTHER_CAPACITANCE < share < _OTHER_CAPACITANCE:
        yield (
            f"the modules seem to have {figure(review.capacitance_f)} F; check "
            "converter.capacitance_f, and the scale of the current"
        )
    for name in ("voltage", "current"):
        if (ends := getattr(model, name).range) != getattr(stated, name).range:
            yield f"the {name} sensor clips: its range is taken to be {ends[0]:g} to {ends[1]:g}"
    yield from _misfit_warnings(stated, found)
    for arm, texts in review.warnings.items():
        yield from (f"{arm} arm: {text}" for text in texts)


def _misfit_warnings(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review = found.model, found.review
    if found.gate_misfit > UNFIT_MISFIT:
        yield "no modulator that the scenario can describe fits the gates well; record `duty`"
    for arm, share in review.stray_shares.items():
        if share > _STRAY_SHARE:
            yield (
                f"{share:.0%} of the {arm} arm's voltage samples do not fit, so expect wider "
                "standard deviations. A scenario has one model for all arms: check that their "
                "sensors are alike, and are sampled at the same instant"
            )
    usual_v = _NOISY_FACTOR * stated.voltage_noise_v
    if model.voltage_noise_v > max(usual_v, _NOISY_SHARE * model.converter.dc_link_v):
        yield (
            f"the arm voltage's noise is {figure(model.voltage_noise_v)} V, which is much. If its "
            "sensor is quieter with the converter at rest, the model lacks something"
        )
