"""Put into words how well the calibration fits, what it could not tell, and what needs a look."""

import itertools
from collections.abc import Iterator

from estimator_node.estimators.sensor_response import mean_delay_s, settling_s
from orchestrator.calibration.filter_probe import UNFIT_MISFIT
from orchestrator.calibration.pipeline import Findings
from orchestrator.calibration.sensors.current_ripple import OWN_LAG_S
from orchestrator.calibration.sensors.timing import response_of
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.results.wording import figure
from plant_models.parameters import SENSOR_KINDS

_FEW_SAMPLES = 50  # on edges; fewer do not show a sensor's shape
_STRAY_SHARE = 0.1  # of an arm's samples; so many widen its σ
_NOISY_SHARE, _NOISY_FACTOR = 0.003, 2.0  # noise is suspect past both: of the link, and as stated
_OTHER_CAPACITANCE = 1.25  # a factor past the tolerance of electrolytic capacitors
_NOTABLE_GAIN_ERROR, _USUAL_GAIN_ERROR = 0.003, 0.01  # of a good sensor, and of an ordinary one


def microseconds(time_s: float) -> str:
    return f"{figure(round(time_s * 1e6, 2) + 0.0)} µs"


def _measured(time_s: float, std_s: float) -> str:
    return f"{1e6 * time_s:z.0f} µs (σ {1e6 * std_s:.0f} µs)"


def _step(model: WorkingModel) -> str:
    early_s, middle_s, late_s = response_of(model).times_s(0.1, 0.5, 0.9)
    rise = f"takes {microseconds(late_s - early_s)} from 10 to 90 %"
    if not settling_s(model.voltage):
        rise = "rises faster than the samples can show"
    return f"is half-way {microseconds(middle_s)} after a gate's edge, and {rise}"


def _link_name(found: Findings) -> str:
    return "converter.dc_link_v" if found.recording.block.v_dc is None else "the column v_dc"


def fit_lines(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review, lag = found.model, found.review, found.sensors.current_lag
    steps = {arm: _step(model.of_arm(arm)) for arm in found.recording.arms}
    if len(set(steps.values())) == 1:
        yield f"the voltage's reading {steps[found.recording.arms[0]]}"
    else:
        yield from (f"the {arm} arm's voltage reading {step}" for arm, step in steps.items())
    yield (
        f"the arm voltage is {figure(review.misfit_v)} V from the model (σ), which is "
        f"{100 * review.misfit_v / model.converter.rated_module_v:.2g} % of a module; "
        f"{100 * review.stray_share:.1f} % of its samples stray, against "
        f"{100 * review.stated_stray_share:.1f} % with the sensor as it was stated"
    )
    lags_s = {arm: mean_delay_s(model.of_arm(arm).current) for arm in found.recording.arms}
    if max(lags_s.values()) - min(lags_s.values()) > OWN_LAG_S:
        for arm, lag_s in lags_s.items():
            yield f"the {arm} arm's current reading lags by {microseconds(lag_s)}"
    elif found.knows_current_lag:
        yield f"the current's reading lags by {_measured(lag.value_s, lag.std_s)}"
    if model.modulation.has_carriers:
        yield f"the modulator's model gets {100 * found.gate_misfit:.2f} % of the gates wrong"
    elif model.is_held and found.knows_switching:
        step = _measured(model.step_at_s, found.sensors.switch_std_s)
        yield f"the gates change {step} after a sample"
    if balance := review.balance:
        shares = ", ".join(f"{arm} {share - 1:+.2%}" for arm, share in balance.shares.items())
        yield f"against {_link_name(found)}, the arms' voltages are off by: {shares}"
    if found.is_loaded:
        share = review.capacitance_f / stated.converter.capacitance_f
        yield f"the modules' mean capacitance is {100 * share:.0f} % of converter.capacitance_f"


def unknowns(found: Findings) -> Iterator[str]:
    """What the data could not tell."""
    model, review = found.model, found.review
    if model.voltage_across == "arm":
        yield "the sensors' responses and noise: the inductor's voltage hides them. State them"
    elif model.is_held:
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
    if not found.knows_current_lag and model.voltage_across == "modules":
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
    if review.balance is None:
        yield "the voltage sensor's gain: checking it against the DC link takes both arms of a leg"
    elif not review.balance.is_known:
        yield (
            "the voltage sensors' common gain, and the diodes' own drop: they show only against a "
            "DC link that is known, as sensors.dc_link_tolerance says"
        )
    if review.balance and not review.balance.shows_difference:
        yield "the difference of the arms' gains: the output voltage was too small to show it"
    yield "the current sensor's gain: it looks just like a change in all capacitances"


def warnings_of(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review = found.model, found.review
    yield from (f"{fix.text}. [channels] now mends that" for fix in found.recording.fixes)
    if model.converter.clamps != stated.converter.clamps:
        has, word = ("has", "true") if model.converter.clamps else ("has no working", "false")
        yield f"the converter {has} clamps, so converter.clamps is now {word}"
    if model.modulation.kind != stated.modulation.kind:
        yield f"the modulation is {model.modulation.kind}, not {stated.modulation.kind} as stated"
    if model.voltage_across != stated.voltage_across:
        yield (
            'the voltage probes span the arm inductors, so sensors.voltage_across is now "arm". '
            "Expect errors of a few per cent; probes across the modules alone do ten times better"
        )
    yield from _link_warnings(found)
    share = review.capacitance_f / stated.converter.capacitance_f
    if found.is_loaded and not 1 / _OTHER_CAPACITANCE < share < _OTHER_CAPACITANCE:
        yield (
            f"the modules seem to have {figure(review.capacitance_f)} F; check "
            "converter.capacitance_f, and the scale of the current"
        )
    clipping = (
        f"the {kind} sensor clips: its range is taken to be {ends[0]:g} to {ends[1]:g}"
        for arm, kind in itertools.product(found.recording.arms, SENSOR_KINDS)
        if (ends := getattr(model.of_arm(arm), kind).range)
        != getattr(stated.of_arm(arm), kind).range
    )
    yield from dict.fromkeys(clipping)
    yield from _misfit_warnings(stated, found)
    for arm, texts in review.warnings.items():
        yield from (f"{arm} arm: {text}" for text in texts)


def _link_warnings(found: Findings) -> Iterator[str]:
    if (balance := found.review.balance) is None:
        return
    error, link = balance.common - 1, _link_name(found)
    if balance.is_known:
        if abs(error) > _USUAL_GAIN_ERROR:
            yield (
                f"the arms showed {error:+.2%} against {link}, and that has been corrected. It is "
                "more than most sensors are off: make sure that the link was as stated, under load"
            )
    elif found.model.link_tolerance is not None:
        yield (
            f"the DC link moved by ±{balance.wander:.2%} against {link}, which is more than "
            "sensors.dc_link_tolerance, so the sensors' common gain was not corrected. Record the "
            "link as v_dc, or calibrate while it is steady"
        )
    elif abs(error) > _NOTABLE_GAIN_ERROR:
        yield (
            f"the arms show {error:+.2%} against {link}. Either the link is not as stated, or "
            "every estimate is off by as much; the standard deviations now allow for that. To "
            "correct it, measure the link under load, state it with sensors.dc_link_tolerance, "
            "and calibrate again"
        )


def _misfit_warnings(stated: WorkingModel, found: Findings) -> Iterator[str]:
    model, review = found.model, found.review
    if found.gate_misfit > UNFIT_MISFIT:
        yield "no modulator that the scenario can describe fits the gates well; record `duty`"
    for arm, share in review.stray_shares.items():
        if share > _STRAY_SHARE and model.voltage_across == "modules":
            yield (
                f"{share:.0%} of the {arm} arm's voltage samples do not fit, so expect wider "
                "standard deviations"
            )
    usual_v = _NOISY_FACTOR * stated.voltage_noise_v
    if model.voltage_noise_v > max(usual_v, _NOISY_SHARE * model.converter.dc_link_v):
        yield (
            f"the arm voltage's noise is {figure(model.voltage_noise_v)} V, which is much. If its "
            "sensor is quieter with the converter at rest, the model lacks something"
        )
