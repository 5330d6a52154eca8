"""Each cause of distrust, and the verdict that follows, from a filter's made-up memory."""

import numpy as np
import pytest

from estimator_node.estimators.diagnosis import Doubt
from estimator_node.estimators.edge_aware.diagnosis import pull, symptoms, trust
from estimator_node.estimators.edge_aware.setup import states

ARM, NAMED_AFTER, WIDE, NARROW = 12, 250, 2.0**2, 0.5**2
CLAMPED = {"converter.clamps": True, "converter.clamp_inductance_h": 1e-5}


def verdicts(parts, samples, widest_variance=WIDE):
    symptoms.find_symptoms(
        parts.tuning, parts.trust, parts.modulator, parts.voltage, parts.current,
        parts.switch_watch, parts.modules, parts.x,
    )  # fmt: skip
    return [
        Doubt(trust.judge(parts.tuning, parts.trust, parts.switch_watch, widest_variance))
        for _ in range(samples)
    ]


def spoil(parts, changes):
    for (part, place), value in changes.items():
        getattr(parts, part)[place] = value
    return parts


LATE = {("x", ARM + states.CURRENT_LAG): 1.0, ("current", "squares"): 100.0}
CLIPPED, SCATTERED = {("trust", "clipped"): 0.02}, {("voltage", "variance"): 0.9**2}
MISFIT = {("modulator", "guessed"): 1, ("modulator", "misfit"): 0.02}
MISFIT |= {("trust", "innovation_squares"): 1.0}
STRAYING, NO_CLAMP = {("trust", "stray"): 0.11}, {("x", ARM + states.CLAMP_DROP): 5.0}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, Doubt.NONE),
        (CLIPPED, Doubt.CLIPPING),
        (LATE, Doubt.CURRENT_TIMING),
        (LATE | {("current", "squares"): 0.01}, Doubt.NONE),  # too little ripple for it to matter
        (SCATTERED, Doubt.SCATTER),
        ({("voltage", "variance"): 0.7**2}, Doubt.NONE),
        ({("trust", "rejected"): 0.16}, Doubt.SCATTER),
        (MISFIT, Doubt.MODULATOR),
        (MISFIT | {("trust", "innovation_squares"): 1e-4}, Doubt.NONE),
        (STRAYING, Doubt.SENSOR_TIMING),
        ({("trust", "edge_share"): 0.7, ("trust", "innovation_squares"): 36}, Doubt.SENSOR_TIMING),
        (NO_CLAMP, Doubt.CLAMPS),
        (NO_CLAMP | {("trust", "unsure_sign"): 0.6}, Doubt.IDLE),
        ({("switch_watch", "likely_for"): 1}, Doubt.SWITCH),
        ({("x", place): 2.1 for place in (4, 5, 6)}, Doubt.NAMEPLATE),
        ({("x", 4): 2.1}, Doubt.NONE),  # one capacitor has lost half
        ({("x", 4): 0.4}, Doubt.NAMEPLATE),
        # A cause is named before the signs that it brings.
        (CLIPPED | SCATTERED | LATE, Doubt.CLIPPING),
        (MISFIT | STRAYING | SCATTERED, Doubt.MODULATOR),
        (STRAYING | SCATTERED, Doubt.SENSOR_TIMING),
    ],
)
def test_each_symptom_names_its_cause(new_parts, changes, cause):
    assert verdicts(spoil(new_parts(CLAMPED), changes), NAMED_AFTER)[-1] == cause


def test_a_doubt_is_named_once_it_has_lasted_and_withdrawn_once_gone_as_long(parts):
    passing = [Doubt.PASSING] * (NAMED_AFTER - 1)
    assert verdicts(spoil(parts, SCATTERED), 300) == passing + [Doubt.SCATTER] * 51
    parts.voltage["variance"] = 0.4**2
    assert verdicts(parts, NAMED_AFTER).index(Doubt.NONE) == NAMED_AFTER - 1


@pytest.mark.parametrize(
    ("changes", "is_paid"), [(CLIPPED, True), (MISFIT, True), (STRAYING, False), (LATE, False)]
)
def test_a_guess_that_has_paid_ends_the_trust_only_if_sigma_is_too_wide(parts, changes, is_paid):
    assert (verdicts(spoil(parts, changes), 1, NARROW) == [Doubt.NONE]) == is_paid


def test_a_failed_switch_is_named_at_once(parts):
    assert verdicts(spoil(parts, {("switch_watch", "failed"): 1}), 1) == [Doubt.SWITCH]


def unseen_std_v(parts):
    return trust.unseen_variance(parts.tuning, parts.trust, parts.voltage, parts.x) ** 0.5


def test_innovations_widen_sigma_in_doubt_and_before_a_cycle_has_been_seen(parts):
    parts.trust["innovation_v"] = 10.0
    assert unseen_std_v(parts) == pytest.approx(5.0)
    parts.trust["unlearnt"] = 0.0
    assert unseen_std_v(parts) == 0
    parts.trust["verdict"] = Doubt.PASSING
    assert unseen_std_v(parts) == pytest.approx(np.hypot(5.0, 0.5))


def pulled_std_v(parts, corrections_v):
    parts.trust["just_innovation_v"] = 1.0
    for correction_v in corrections_v:
        pull.note_prediction(parts.modules, parts.x)
        parts.x[2] += correction_v
        pull.note_corrections(parts.tuning, parts.trust, parts.modules, parts.x)
    return trust.absorbed_variance(parts.tuning, parts.trust) ** 0.5


def test_only_corrections_that_keep_to_one_side_widen_sigma(new_parts):
    assert pulled_std_v(new_parts(), np.random.default_rng(0).normal(0, 0.05, 200)) == 0
    assert pulled_std_v(new_parts(), [50.0]) == 0
    assert pulled_std_v(new_parts(), [0.05] * 60) > 3 / 5


@pytest.mark.parametrize(("edge_share", "has_faded"), [(0.0, True), (0.99, False)])
def test_only_sharp_readings_take_that_back(parts, edge_share, has_faded):
    parts.trust["edge_share"] = edge_share
    assert (pulled_std_v(parts, [0.05] * 60 + [0.0] * 500) == 0) == has_faded
