"""Figures and warnings for a run's summary. They need no true voltages."""

import math
from collections.abc import Iterator

from estimator_node.estimators import observability
from estimator_node.estimators.base import ArmSetup, Health
from estimator_node.estimators.diagnosis import CALIBRATE_ADVICE, DOUBT_TEXTS, Doubt
from estimator_node.estimators.edge_aware.memory import FilterState
from estimator_node.estimators.edge_aware.output.visibility import visibility
from estimator_node.estimators.edge_aware.setup import const

_SAMPLES_TO_SHOW_A_MODULE = 10
"""With fewer for each, it is the run that is too short, whatever its sampling."""


def judge_health(setup: ArmSetup, state: FilterState) -> Health:
    voltage, modulator, changes = state.voltage[0], state.modulator[0], state.changes[0]
    if not voltage["accepted"]:
        unused = ["no arm voltage could be used, so the estimates are only a guess"]
        return Health(warnings=unused if state.measurement["now"][0] else [])
    by_doubt = state.trust["samples_by_verdict"][0]
    figures = {
        "innovation_rms_v": math.sqrt(voltage["innovation_squares"] / voltage["worth"]),
        "innovation_ratio": math.sqrt(voltage["normalised_squares"] / voltage["accepted"]),
        "rejected_share": 1 - voltage["accepted"] / voltage["offered"],
        "gate_misfit_share": modulator["wrong_gates"] / max(modulator["gates_seen"], 1),
        "visibility": visibility(state),
        "voltage_noise_v": math.sqrt(voltage["variance"]),
        "current_noise_a": math.sqrt(state.current["variance"][0]),
        "changes_noticed": changes["reopenings"] + state.steps["count"][0],
        "edge_noise_share": state.trust["edge_share"][0],
        "untrusted_share": by_doubt[Doubt.PASSING + 1 :].sum() / by_doubt.sum(),
    }
    figures = {name: float(value) for name, value in figures.items()}
    if (
        voltage["offered"]
        < const.CYCLES_BEFORE_WARNINGS * setup.sample_hz / setup.modulation.output_hz
    ):
        return Health(figures=figures)
    return Health(figures=figures, warnings=list(_warnings(setup, state, figures["visibility"])))


def _warnings(setup: ArmSetup, state: FilterState, shown: float) -> Iterator[str]:
    enough = state.voltage["offered"][0] >= _SAMPLES_TO_SHOW_A_MODULE * setup.converter.modules
    if enough and shown < observability.HIDDEN_BELOW:
        yield observability.hidden_warning(setup.converter, setup.modulation, setup.sample_hz)
    if (
        clipped := state.voltage["clips"].max() / state.measurement["now"][0]
    ) > const.CLIPPED_SHARE:
        yield f"the voltage sensor clips, so {clipped:.0%} of its samples were left out"
    by_doubt = state.trust["samples_by_verdict"][0]
    longest = max(by_doubt[doubt] for doubt in DOUBT_TEXTS)
    for doubt in sorted(DOUBT_TEXTS, key=lambda doubt: -by_doubt[doubt]):
        if by_doubt[doubt] > const.LESSER_CAUSE_SHARE * longest:
            lasted_s = by_doubt[doubt] / setup.sample_hz
            yield f"for {lasted_s:.2g} s the estimates could not be trusted: {DOUBT_TEXTS[doubt]}"
    by_cause = state.trust["samples_by_cause"][0]
    for doubt in (Doubt.CLIPPING, Doubt.MODULATOR, Doubt.SENSOR_TIMING):
        if not by_doubt[doubt] and by_cause[doubt] > by_doubt.sum() / 4:
            yield f"the deviations are wider than they need be: {DOUBT_TEXTS[doubt]}"
    if not longest and by_doubt[Doubt.PASSING] > by_doubt.sum() / 2:
        yield (
            "the signals did not fit the model, and the run was too short to tell why"
            + CALIBRATE_ADVICE
        )
