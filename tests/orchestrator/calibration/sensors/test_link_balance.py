"""What the balance against the link corrects, and what it leaves as a tolerance."""

from dataclasses import replace

import pytest

from orchestrator.calibration.sensors.link_balance import LinkBalance, with_gains
from tests.orchestrator.calibration.made_up import ARMS, MODEL

BALANCE = LinkBalance(
    {"upper": 1.012, "lower": 1.004},
    swing=0.6,
    resolution=5e-4,
    wander=0.0,
    is_known=False,
    is_diode=False,
)
KNOWN = replace(MODEL, link_tolerance=0.001)


def sensors(model):
    return [model.of_arm(arm).voltage for arm in ARMS]


def test_an_unknown_link_corrects_only_the_difference():
    upper, lower = sensors(with_gains(MODEL, BALANCE))
    assert (upper.gain, lower.gain) == pytest.approx((1.004, 0.996), abs=1e-4)
    assert min(upper.gain_tolerance, lower.gain_tolerance) >= 0.008


def test_a_known_link_corrects_both_gains_and_leaves_its_own_tolerance():
    upper, lower = sensors(with_gains(KNOWN, replace(BALANCE, is_known=True)))
    assert (upper.gain, lower.gain) == pytest.approx((1.012, 1.004))
    assert 0.001 <= upper.gain_tolerance <= 0.002


def test_a_difference_that_a_small_output_cannot_resolve_is_left_in_the_tolerance():
    slight = replace(BALANCE, shares={"upper": 1.002, "lower": 0.998}, swing=0.1, is_known=True)
    for sensor in sensors(with_gains(KNOWN, slight)):
        assert sensor.gain == 1
        assert sensor.gain_tolerance > 0.002


def test_a_diode_is_corrected_as_a_drop_or_else_stated_as_its_tolerance():
    diode = replace(BALANCE, shares=dict.fromkeys(ARMS, 0.996), is_diode=True)
    known, unknown = with_gains(KNOWN, replace(diode, is_known=True)), with_gains(MODEL, diode)
    assert [each.gain for each in sensors(known) + sensors(unknown)] == [1.0] * 4
    assert known.converter.diode_excess_v == pytest.approx(-0.4)
    assert (unknown.converter.diode_excess_v, unknown.converter.drop_tolerance_v) == (
        pytest.approx((0.0, 0.4))
    )
