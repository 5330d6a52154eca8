"""The edge-aware estimator when the signals, the settings or the modules are not as promised."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.estimator import EdgeAware
from estimator_node.estimators.observability import judge_sampling
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import blanked, join_blocks, measured_arrays
from tests.estimator_node.scoring import score

REALISTIC = load_scenario("realistic")
USUAL_PCT = 0.4


@functools.cache
def healthy():
    return simulate(REALISTIC)


def changed(overrides, preset="realistic"):
    scenario = load_scenario(preset, overrides)
    return scenario, simulate(scenario)


def losing(block, rows):
    lost = {name: blanked(values, rows) for name, values in measured_arrays(block).items()}
    return replace(block, **lost)


def spoiling(block, signal, share, spoil):
    values, rng = getattr(block, signal).copy(), np.random.default_rng(1)
    chosen = rng.random(values.shape) < share
    values[chosen] = spoil(values[chosen], rng)
    return replace(block, **{signal: values})


@pytest.mark.parametrize(
    "overrides",
    [
        {"sample_hz": 10002.0},
        {"sample_hz": 9998.0},
        {"modulation.output_hz": 49.5},
        {"modulation.carrier_hz": 2020.0},
    ],
    ids=str,
)
def test_it_follows_clocks_that_are_not_as_stated(overrides):
    outcome = score(REALISTIC, changed(overrides | {"duration_s": 2.0})[1])
    assert outcome.max_pct <= 0.25
    assert outcome.warnings == []


@pytest.mark.parametrize(
    "change",
    [{"index": 0.6}, {"index": 0.88}, {"level_adjustment": 0.06}, {"level_adjustment": 0.0}],
    ids=str,
)
def test_it_follows_settings_that_nobody_announced(change):
    outcome = score(*changed({"events": [{"time_s": 0.6} | change]}, "level-adjusted"))
    assert outcome.max_pct <= 0.25
    assert outcome.warnings == []


def test_it_accounts_for_the_offsets_that_were_applied():
    rng, scenario = np.random.default_rng(0), load_scenario("closed-loop")
    names = [f"signed_offset_{arm}_{j}" for arm in ("upper", "lower") for j in range(1, 9)]
    with open_simulation(scenario) as simulation:
        parts = []
        for exchange in range(400):
            inputs = dict(zip(names, rng.uniform(-0.05, 0.05, 16), strict=True))
            simulation.set_inputs(inputs | {"level_adjustment": 0.02 * (exchange // 100 % 2)})
            parts.append(simulation.advance(10))
    block = join_blocks(parts)
    told = score(scenario, block)
    assert told.max_pct <= 0.1
    assert score(scenario, block, duty=True).max_pct <= 0.1
    assert score(scenario, losing(block, rng.random(len(block)) < 0.02)).max_pct <= 0.2
    assert score(scenario, replace(block, signed_offset=None)).rms_pct > 3 * told.rms_pct


@pytest.mark.parametrize(
    ("signal", "share", "spoil"),
    [
        ("v_arm", 0.03, lambda v, rng: v + rng.normal(0, 2000, len(v))),
        ("v_arm", 0.03, lambda v, rng: rng.choice([np.nan, np.inf, -1e300], len(v))),
        ("i_arm", 0.01, lambda i, rng: i + rng.normal(0, 500, len(i))),
        ("i_arm", 0.05, lambda i, rng: rng.choice([np.nan, np.inf, -1e300], len(i))),
        ("duty", 0.05, lambda duty, rng: rng.choice([np.nan, 7], len(duty))),
        ("gates", 0.0005, lambda gates, rng: 1 - gates),
    ],
)
def test_it_carries_on_through_bad_values(signal, share, spoil):
    outcome = score(REALISTIC, spoiling(healthy(), signal, share, spoil), duty=signal == "duty")
    assert outcome.max_pct <= USUAL_PCT
    assert outcome.covered_share >= 0.95


def test_outliers_show_in_the_rejected_share():
    block = spoiling(healthy(), "v_arm", 0.05, lambda v, rng: v + rng.uniform(500, 3000, len(v)))
    for health in score(REALISTIC, block).healths:
        assert health.figures["rejected_share"] == pytest.approx(0.05, abs=0.015)


def test_it_carries_on_through_lost_samples():
    lost = np.random.default_rng(0).random(len(healthy())) < 0.1
    assert score(REALISTIC, losing(healthy(), lost)).max_pct <= USUAL_PCT


@pytest.mark.parametrize("gap", [50, 500, 2500])
def test_it_owns_up_during_a_gap_and_recovers_after_it(gap):
    outcome = score(REALISTIC, losing(healthy(), slice(6000, 6000 + gap)))
    during = slice(6000, 6000 + gap)
    assert np.mean(np.abs(outcome.error_pct[during]) <= 3 * outcome.std_pct[during]) >= 0.95
    assert np.abs(outcome.error_pct[6200 + gap :]).max() <= USUAL_PCT


@pytest.mark.parametrize("state", ["frozen", "zero", "missing"])
@pytest.mark.parametrize("sensor", ["voltage_sensor", "current_sensor"])
def test_it_rides_through_a_dead_sensor(sensor, state):
    events = [{"time_s": 0.55, sensor: state}, {"time_s": 0.7, sensor: "healthy"}]
    outcome = score(*changed({"events": events}))
    assert outcome.max_pct <= 2
    assert np.abs(outcome.error_pct[7500:]).max() <= USUAL_PCT


def test_it_recovers_after_a_true_step():
    voltages = [1400.0, 1350.0, 1300.0, 1200.0, 1150.0, 1100.0, 1100.0, 1000.0]
    _, after = changed({"truth.initial_voltage_v": voltages, "duration_s": 0.5})
    outcome = score(REALISTIC, join_blocks([healthy().rows(0, 5000), after]))
    assert np.abs(outcome.error_pct[5000]).max() > 10
    assert np.abs(outcome.error_pct[5200:]).max() < 1


def test_it_finds_capacitors_that_start_empty():
    assert score(*changed({"truth.initial_voltage_v": 0.0})).max_pct <= USUAL_PCT


def test_gates_of_another_modulator_bring_a_warning_and_wider_deviations():
    _, block = changed({"modulation.carrier_hz": 1330.0})
    outcome = score(REALISTIC, block)
    assert all("did not fit the modulator" in health.warnings[0] for health in outcome.healths)
    assert outcome.max_pct <= 2
    assert outcome.covered_share >= 0.95
    with_duty = score(REALISTIC, block, duty=True)
    assert with_duty.warnings == []
    assert with_duty.max_pct <= USUAL_PCT


@pytest.mark.parametrize("sample_hz", [1000.0, 2000.0, 4000.0])
def test_hidden_modules_bring_a_warning_with_a_rate_that_works(sample_hz):
    scenario, block = changed({"sample_hz": sample_hz})
    warning = score(scenario, block).warnings[0]
    assert warning == judge_sampling(scenario.converter, scenario.modulation, sample_hz).warning
    suggested_hz = float(re.search(r"sample_hz = (\S+) would", warning)[1])
    better = score(*changed({"sample_hz": suggested_hz, "duration_s": 2.0}))
    assert better.warnings == []
    assert better.max_pct <= USUAL_PCT


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda block: replace(block, i_arm=-block.i_arm), "contradict the nameplate"),
        (lambda block: replace(block, v_arm=block.v_arm / 1000), "contradict the nameplate"),
        (lambda block: replace(block, gates=1 - block.gates), "contradict the nameplate"),
        (lambda block: replace(block, v_arm=np.roll(block.v_arm, 1, 0)), "same instants"),
        (lambda block: losing(block, slice(None)), "only a guess"),
    ],
)
def test_miswired_signals_bring_a_warning(spoil, words):
    outcome = score(REALISTIC, spoil(healthy()))
    assert np.isfinite(outcome.error_pct).all()
    assert all(any(words in each for each in health.warnings) for health in outcome.healths)


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_leaves_it_finite_and_it_comes_back(seed):
    rng, block = np.random.default_rng(seed), healthy()
    shape = block.v_arm.shape
    nonsense = replace(
        block,
        v_arm=rng.normal(0, 10 ** rng.uniform(0, 5), shape),
        i_arm=rng.normal(0, 10 ** rng.uniform(0, 5), shape),
        gates=rng.integers(0, 2, block.gates.shape, np.int8),
        duty=rng.random(block.gates.shape),
    )
    _, after = changed({"duration_s": 3.0})
    outcome = score(REALISTIC, join_blocks([nonsense.rows(0, 3000), after]), duty=bool(seed % 2))
    assert np.isfinite(outcome.error_pct).all()
    assert (outcome.std_pct > 0).all()
    assert np.abs(outcome.error_pct[-5000:]).max() < 1


def test_a_sample_rate_far_below_the_carrier_is_refused():
    setup = replace(REALISTIC.job_settings().setup("upper"), sample_hz=10.0)
    with pytest.raises(ValueError, match="carrier_hz / 100"):
        EdgeAware(setup)
