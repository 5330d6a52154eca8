"""What the filter takes for a current or an arm's state when it cannot read them."""

import math

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.inputs import blocking
from estimator_node.estimators.edge_aware.inputs.current import take_current
from estimator_node.estimators.edge_aware.kalman.guesses import lasting

SINE_A = 3 + 10 * np.sin(np.arange(400) * math.tau / 40 + 0.3)


def take(parts, readings_a):
    taken = []
    for reading_a in readings_a:
        take_current(parts.tuning, parts.current, float(reading_a), False, False, 0.0, 0.0)
        taken.append((parts.current["end_a"], parts.current["guess_variance"] ** 0.5))
    return np.transpose(taken)


def test_an_error_that_lasts_pays_the_square_of_its_sum_for_a_quarter_of_a_cycle(parts):
    paid = [lasting(parts.tuning, 2.0, float(age)) for age in range(13)]
    assert np.cumsum(paid[:11]).tolist() == [2.0 * n**2 for n in range(1, 12)]
    assert paid[10] == paid[12]


@pytest.mark.parametrize("stand_in", [math.nan, 1e300, SINE_A[299]], ids=["lost", "huge", "frozen"])
def test_harmonics_stand_in_for_a_current_and_own_up_to_it(parts, stand_in):
    assert not take(parts, SINE_A[:300])[1].any()
    taken_a, std_a = take(parts, [stand_in] * 60)[:, 5:]
    assert (np.abs(taken_a - SINE_A[305:360]) < np.minimum(3 * std_a, 2)).all()
    assert take(parts, SINE_A[360:363])[:, -1] == pytest.approx([SINE_A[362], 0])


def test_a_spike_is_dropped_and_a_jump_that_lasts_pays_for_the_charge_that_was_missed(parts):
    take(parts, SINE_A[:300])
    assert take(parts, [SINE_A[300] + 30, SINE_A[301]])[0] == pytest.approx(
        SINE_A[300:302], abs=0.5
    )
    assert take(parts, SINE_A[302:305] + 30)[0, -1] == SINE_A[304] + 30
    assert abs(parts.current["missed_a"]) > 30


@pytest.mark.parametrize(
    ("shown_v", "samples", "is_blocked"),
    [(0, 50, False), (100, 5, False), (30, 15, True), (260, 3, True), (390, 1, True)],
    ids=["bypassed", "dead time", "floating", "several modules", "the whole arm"],
)
def test_gates_that_are_all_off_mean_blocking_only_with_a_voltage(
    parts, shown_v, samples, is_blocked
):
    for _ in range(samples):
        blocking.notice(parts.tuning, parts.blocking, True, float(shown_v), 400.0)
    assert parts.blocking["blocked"] == is_blocked
    blocking.notice(parts.tuning, parts.blocking, False, 200.0, 400.0)
    assert not parts.blocking["blocked"]
