"""The edge-aware estimator against ngspice and the switched plant, with no duty channels."""

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.estimator_node.converters import (
    random_converter,
    random_limit_pct,
    resized,
    varied_converter,
)
from tests.estimator_node.scoring import score
from tests.traces import IDEAL_TRACES, TRACES, load_trace

LIMITS_PCT = dict.fromkeys(IDEAL_TRACES, (0.1, 1)) | {
    "real-imbalanced": (0.2, 2),
    "real-prototype": (0.2, 3),
}


def assert_honest(outcome):
    assert outcome.covered_share >= 0.95
    assert outcome.std_over_rms <= 3


@pytest.mark.parametrize("name", TRACES)
def test_circuit_traces(name):
    outcome = score(*load_trace(name))
    voltage_pct, capacitance_pct = LIMITS_PCT[name]
    assert outcome.max_pct <= voltage_pct
    assert outcome.capacitance_error_pct.max() <= capacitance_pct
    assert_honest(outcome)
    assert outcome.warnings == []


@pytest.mark.parametrize("name", TRACES)
def test_a_recording_may_start_at_any_row(name):
    scenario, block = load_trace(name)
    for row in np.random.default_rng(0).integers(1, len(block) // 2, 24):
        outcome = score(scenario, block.rows(int(row)))
        # As little as half the time is left to learn in, so the aim is doubled.
        assert outcome.max_pct <= 2 * LIMITS_PCT[name][0], row
        assert np.abs(outcome.error_pct[600:]).max() < 1, row
        assert outcome.covered_share >= 0.95, row


def test_it_is_ten_times_as_accurate_as_the_papers_filter():
    trace = load_trace("real-imbalanced")
    assert 10 * score(*trace).max_pct < score(*trace, "compensated").max_pct


@pytest.mark.parametrize("name", ["real-imbalanced", "real-prototype"])
def test_without_stated_noise_it_finds_the_noise(name):
    scenario, block = load_trace(name)
    outcome = score(scenario.model_copy(update={"sensors": None}), block)
    assert outcome.max_pct <= 0.2
    assert_honest(outcome)
    for health in outcome.healths:
        found_v = health.figures["voltage_noise_v"]
        assert found_v == pytest.approx(scenario.sensors.voltage_noise_v, rel=0.15)
        assert health.figures["innovation_ratio"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_random_converters_meet_the_aim():
    """One run's largest error hangs on the noise drawn, so only the typical one's is held to the
    aim. In every run, all but a hundredth of the errors are."""
    shares, covered = [], []
    for seed in range(5000, 5020):
        scenario = random_converter(seed)
        outcome = score(scenario, simulate(scenario))
        assert all("hides the differences" in warning for warning in outcome.warnings), seed
        aim_pct = random_limit_pct(scenario.converter.modules)
        assert outcome.warnings or np.quantile(outcome.settled_pct, 0.99) <= aim_pct, seed
        assert outcome.std_over_rms <= 3, seed
        shares.append(outcome.max_pct / aim_pct)
        covered.append(outcome.covered_share)
    assert np.median(shares) <= 1
    assert np.mean(covered) >= 0.95


@pytest.mark.slow
def test_capacitances_know_how_wrong_they_are():
    ratios = []
    for seed in range(7000, 7020):
        scenario = load_scenario(varied_converter(seed), {"duration_s": 10})
        outcome = score(scenario, simulate(scenario))
        ratios += list((outcome.capacitance_error_pct / outcome.capacitance_std_pct).flat)
    assert np.mean(np.array(ratios) <= 3) >= 0.95
    assert np.median(ratios) >= 0.3


def test_a_clamp_that_holds_a_switchs_current_at_zero_does_not_mislead_it():
    """Modules of 50 V, whose junctions drop 2 % of that. Taken at its word, such a sample leads
    capacitances tens of per cent astray."""
    scenario = load_scenario(varied_converter(120), {"duration_s": 4})
    outcome = score(scenario, simulate(scenario))
    assert outcome.capacitance_error_pct.max() <= 5


@pytest.mark.parametrize("row", range(4))
def test_a_first_sample_in_dead_time_does_not_mislead_it(row):
    scenario = load_scenario(random_converter(5), {"duration_s": 0.2})
    block = simulate(scenario)
    block.v_arm[row] -= scenario.converter.rated_module_v
    outcome = score(scenario, block)
    assert outcome.warnings == []
    assert outcome.covered_share >= 0.95


def test_three_phases_are_as_accurate_as_one():
    """The largest error depends on the noise drawn, so the root mean square is compared."""
    three = score(scenario := load_scenario("three-phase"), simulate(scenario))
    one = score(scenario := load_scenario("realistic"), simulate(scenario))
    assert three.rms_pct <= 1.1 * one.rms_pct
    assert three.max_pct <= random_limit_pct(8)
    assert_honest(three)


@pytest.mark.parametrize("modules", [2, 3, 50])
def test_short_and_long_arms(modules):
    scenario = resized(modules, overrides={"modulation.carrier_hz": 1130.0})
    outcome = score(scenario, simulate(scenario))
    assert outcome.max_pct <= random_limit_pct(modules)
    assert_honest(outcome)


@pytest.mark.parametrize("duty", [False, True])
@pytest.mark.parametrize(
    "overrides",
    [
        {"modulation.level_follows_current": True},
        {"modulation.phase_deg": 77.0},
        {"sample_hz": 2130.0},
        {"modulation.index": 1.1},
    ],
    ids=str,
)
def test_other_modulations_of_an_exact_converter(overrides, duty):
    scenario = load_scenario("level-adjusted", overrides | {"duration_s": 0.6})
    outcome = score(scenario, simulate(scenario), duty=duty)
    assert outcome.max_pct <= 0.1
    assert outcome.warnings == []
