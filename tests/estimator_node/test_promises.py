"""A sample of the random benches, and proof that their judge notices each broken promise."""

from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.diagnosis import FAULT_TEXTS, SwitchFault
from estimator_node.estimators.edge_aware.setup.const import LONG_ARM_MODULES
from estimator_node.protection.settings import Alarm
from orchestrator.scenario.loading import load_scenario
from tests.random_benches import broken_promises, draw_bench, run_bench
from tests.random_benches.mishaps import Mishap
from tests.random_benches.promises import naming_delays_s
from tests.random_benches.simulators import plant_scenario
from tests.random_benches.trial import run_trial


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_bench_keeps_the_promises(seed):
    assert [str(each) for each in broken_promises(run_bench(seed))] == []


HARD_BENCHES = {
    "one outlier among the first readings": 10010,
    "a module that the sampling hides": 10129,
    "a shorted module under level-shifted carriers": 10635,
    "an outage that the model alone must bridge": 10523,
    "an outage in which the estimates reach zero": 10882,
    "a blocked arm that only seems to leak": 11566,
    "a collapse whose current is far past the sensor's range": 11964,
    "an edge that spoils the same sample again and again": 10572,
    "a precharge whose current is lost in the noise": 30550,
    "clamps that a DC fault drives in a blocked arm": 20418,
    "a probe across a healthy arm": 10237,
}


@pytest.mark.parametrize("seed", HARD_BENCHES.values(), ids=list(HARD_BENCHES))
def test_a_hard_bench_keeps_the_promises(seed):
    assert [str(each) for each in broken_promises(run_bench(seed))] == []


def test_the_benches_are_valid_scenarios_and_span_their_ranges():
    benches = [draw_bench(seed) for seed in range(300)]
    long_ones = [draw_bench(-seed) for seed in range(1, 21)]
    assert min(bench.rating.modules for bench in long_ones) >= LONG_ARM_MODULES
    for bench in benches + long_ones:
        load_scenario(bench.stated())
        if bench.on_plant:
            plant_scenario(bench).circuit()
    for key, low, high in (
        ("modules", 3, 29),
        ("module_v", 45, 1900),
        ("capacitance_f", 0.0012, 1),
        ("output_hz", 2, 400),
    ):
        values = [getattr(bench.rating, key) for bench in benches]
        assert min(values) <= low < high <= max(values)
    assert {len(bench.mishaps) for bench in benches} == {0, 1, 2}
    assert {bench.on_plant for bench in benches} == {True, False}
    assert draw_bench(7) == benches[7]


@pytest.fixture(scope="module")
def healthy():
    bench = next(
        each
        for each in map(draw_bench, range(1000))
        if (each.on_plant, each.mishaps, each.arms[0]) == (True, [], "upper")
        and each.rating.output_hz == 50
        and each.rating.modules <= 8
        and each.instruments.knowledge != "unstated"
    )
    return run_trial(replace(bench, real=bench.real | {"duration_s": 1.5}))


def alarm(kind, module, time_s, *, active=True, cause=None):
    keys = {"value": None, "limit": None, "unit": "", "cause": cause}
    return Alarm(kind=kind, arm="upper", module=module, time_s=time_s, active=active, **keys)


def forged(trial, *, lasts_s=0.0, true=1.0, estimate=1.0, std=0.001, alarms=(), mishaps=()):
    """Perfect estimates, but for the upper arm's second module from 0.3 s, in rated voltages."""
    arm, rated_v, hz = trial.arms["upper"], trial.bench.rating.module_v, trial.scenario.sample_hz
    true_v, voltage_v = np.full((2, *arm.true_v.shape), rated_v)
    place = slice(round(0.3 * hz), round((0.3 + lasts_s) * hz)), 1
    true_v[place], voltage_v[place] = true * rated_v, estimate * rated_v
    std_v = np.full_like(true_v, std * rated_v)
    estimates = replace(arm.estimates, voltage_v=voltage_v, std_v=std_v)
    arm = replace(arm, true_v=true_v, estimates=estimates, alarms=list(alarms))
    return replace(trial, arms={"upper": arm}, bench=replace(trial.bench, mishaps=list(mishaps)))


WRONG = {"lasts_s": 0.04, "estimate": 1.02}
OVER = {"lasts_s": 0.1, "true": 1.25, "estimate": 1.25}
SHORT = Mishap("shorted", 0.29, np.inf, arm="upper", module=2)


def pulse(kind, module, start_s, stop_s):
    return [alarm(kind, module, start_s), alarm(kind, module, stop_s, active=False)]


def named(fault, module, time_s=0.31):
    return [alarm("switch-fault", module, time_s, cause=FAULT_TEXTS[fault])]


@pytest.mark.parametrize(
    ("forgery", "broken"),
    [
        ({}, None),
        (WRONG, "wrong-in-silence"),
        (WRONG | {"estimate": np.nan}, "wrong-in-silence"),
        (WRONG | {"lasts_s": 0.025}, None),
        (WRONG | {"estimate": 1.009}, None),
        (WRONG | {"std": 0.005}, None),
        (WRONG | {"alarms": pulse("untrusted", None, 0.32, 0.4)}, None),
        (WRONG | {"mishaps": [SHORT]}, None),
        (WRONG | {"mishaps": [SHORT], "lasts_s": 0.13}, "wrong-in-silence"),
        (OVER, "over-voltage-untold"),
        (OVER | {"alarms": pulse("untrusted", None, 0.2, 0.5)}, "over-voltage-untold"),
        (OVER | {"alarms": pulse("over-voltage", 2, 0.37, 0.5)}, "over-voltage-untold"),
        (OVER | {"alarms": pulse("over-voltage", 2, 0.35, 0.5)}, None),
        (OVER | {"std": 0.02}, None),
        (OVER | {"std": 0.05, "true": 1.31}, "over-voltage-untold"),
        (OVER | {"alarms": pulse("over-voltage", 2, 0.35, 0.9)}, "never-clears"),
        *(
            ({"alarms": pulse(kind, 1, 0.3, 0.4)}, "false-alarm")
            for kind in (
                "over-voltage",
                "under-voltage",
                "imbalance",
                "leakage",
                "capacitance-loss",
            )
        ),
        ({"alarms": pulse("voltage-sensor", None, 0.3, 0.4)}, "false-alarm"),
        ({"mishaps": [SHORT], "alarms": named(SwitchFault.SHORTED, 2)}, None),
        ({"mishaps": [SHORT], "alarms": named(SwitchFault.UPPER_OPEN, 2, 1.4)}, "false-alarm"),
        ({"alarms": [alarm("untrusted", None, 0.3, cause="")]}, "untrusted"),
    ],
)
def test_the_judge_notices_what_breaks_a_promise_and_nothing_else(healthy, forgery, broken):
    breaches = broken_promises(forged(healthy, **forgery))
    assert [each.promise for each in breaches] == [broken] * bool(broken)


def test_only_the_right_module_counts_as_named(healthy):
    for module, delays_s in ((2, [pytest.approx(0.02)]), (3, [None])):
        trial = forged(healthy, mishaps=[SHORT], alarms=named(SwitchFault.SHORTED, module))
        assert naming_delays_s(trial) == delays_s
