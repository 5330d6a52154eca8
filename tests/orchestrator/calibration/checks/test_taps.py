"""Where the voltage was taken."""

import numpy as np

from orchestrator.calibration.checks import taps
from tests.orchestrator.calibration.made_up import ARMS, MODEL, as_recording, leg_columns


def test_a_probe_across_the_arm_is_told_from_one_across_the_modules_and_from_a_derived_voltage():
    plain, rng = leg_columns(), np.random.default_rng(2)
    output_v = (plain["v_arm_lower"] - plain["v_arm_upper"]) / 2
    probed, derived = dict(plain), dict(plain)
    for arm, sign in zip(ARMS, (-1, 1), strict=True):
        probed[f"v_arm_{arm}"] = rng.normal(200 + sign * output_v, 0.05)
        derived[f"v_arm_{arm}"] = probed[f"v_arm_{arm}"] - 30 * np.gradient(plain[f"i_arm_{arm}"])
    recordings = [as_recording(each) for each in (plain, probed, derived)]
    assert [taps.spans_inductors(MODEL, each) for each in recordings] == [False, True, False]
    assert [taps.is_derived(MODEL, each) for each in recordings] == [False, False, True]
