"""Failed switches, from made-up readings of four modules."""

import numpy as np
import pytest

from estimator_node.estimators.diagnosis import SwitchFault
from estimator_node.estimators.edge_aware.diagnosis import switch_faults

SOUND, SHORTED, UPPER_OPEN, LOWER_OPEN, EITHER = SwitchFault


def inserted(fault, gate, charging):
    return {SHORTED: 0, UPPER_OPEN: gate and charging, LOWER_OPEN: gate or charging}.get(
        fault, gate
    )


def read(parts, fault, samples, *, amps=(5, -5), error_v=lambda rng: 0, in_doubt=False):
    """Random gates, while the third module has this fault. Returns what each is named."""
    rng, seen, modules = np.random.default_rng(0), parts.measurement, parts.modules
    for _ in range(samples):
        seen["now"] += 1
        seen["seen_a"], gates = rng.choice(amps), rng.integers(0, 2, 4)
        charging = seen["seen_a"] > 0
        modules["gate"], modules["polarity"] = gates, 1
        modules["weight"] = [
            inserted(*each, charging) for each in zip(modules["fault"], gates, strict=True)
        ]
        gates[2] = inserted(fault, gates[2], charging)
        innovation_v = 100 * (gates - modules["weight"]).sum() + error_v(rng)
        switch_faults.weigh_reading(
            parts.tuning, parts.switch_watch, parts.switch_evidence, parts.current, modules,
            parts.x, parts.state.measurement, float(innovation_v), 1.0, in_doubt,
        )  # fmt: skip
    return modules["named"].tolist()


@pytest.mark.parametrize("fault", [SHORTED, UPPER_OPEN, LOWER_OPEN])
def test_a_fault_is_named_and_unsaid_when_the_switch_works_again(parts, fault):
    assert read(parts, SOUND, 20) == [SOUND] * 4
    assert read(parts, fault, 100) == [SOUND, SOUND, fault, SOUND]
    assert read(parts, SOUND, 100) == [SOUND] * 4


def test_without_a_positive_current_two_faults_look_alike_and_both_are_named(parts):
    assert read(parts, SHORTED, 100, amps=[-5])[2] == EITHER


def test_an_arm_in_doubt_needs_a_cycle_more(new_parts):
    assert read(new_parts(), SHORTED, 50)[2] == SHORTED
    assert read(parts := new_parts(), SHORTED, 50, in_doubt=True)[2] == SOUND
    assert read(parts, SHORTED, 50, in_doubt=True)[2] == SHORTED


@pytest.mark.parametrize(
    "error_v",
    [lambda rng: rng.uniform(-100, 100), lambda rng: rng.choice([0, 0, -100]), lambda rng: 20],
    ids=["a slow sensor", "dead time", "an offset"],
)
def test_outliers_that_no_one_module_explains_blame_none(parts, error_v):
    assert read(parts, SOUND, 300, error_v=error_v) == [SOUND] * 4


def test_a_suspicion_that_nothing_bears_out_fades(parts):
    read(parts, LOWER_OPEN, 12, amps=[5])
    assert switch_faults.is_suspected(parts.switch_watch)
    read(parts, SOUND, 400, amps=[-5])  # under which that fault would not show
    assert not switch_faults.is_suspected(parts.switch_watch)


def test_a_shorted_module_gives_back_the_charge_that_was_counted_meanwhile(parts):
    read(parts, SHORTED, 30, in_doubt=True)
    parts.x[2], before = 110.0, parts.P[2, 2]
    read(parts, SHORTED, 60)
    switch_faults.pay_for_delay(parts.switch_watch, parts.modules, parts.x, parts.P)
    assert (parts.x[2], parts.P[2, 2] - before) == pytest.approx((100, 10**2))
