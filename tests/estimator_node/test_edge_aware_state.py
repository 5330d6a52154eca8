"""The edge-aware estimator's memory: blocks, checkpoints and long runs."""

from dataclasses import fields, replace

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.estimator import EdgeAware
from orchestrator.plants.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import blanked, measured_arrays


@pytest.fixture(scope="module")
def eventful():
    """A run that visits every kind of memory: a fault, a new index, a gap and a frozen sensor."""
    events = [
        {"time_s": 0.1, "module": 3, "leakage_ohm": 50.0},
        {"time_s": 0.15, "index": 0.7},
        {"time_s": 0.2, "voltage_sensor": "frozen"},
        {"time_s": 0.21, "voltage_sensor": "healthy"},
    ]
    scenario = load_scenario("realistic", {"duration_s": 0.35, "events": events})
    block = replace(simulate(scenario), duty=None)
    lost = {name: blanked(each, slice(2500, 2530)) for name, each in measured_arrays(block).items()}
    return scenario.job_settings().setup("lower"), replace(block, **lost)


@pytest.mark.parametrize(("size", "resume"), [(1, False), (777, False), (7, True)])
def test_blocks_and_checkpoints_change_no_bit(eventful, size, resume):
    setup, block = eventful
    whole, estimator, parts = EdgeAware(setup), EdgeAware(setup), []
    expected = whole.update(block.arm_samples(1))
    assert whole.health().figures["changes_noticed"] > 0
    for start in range(0, len(block), size):
        if resume:
            saved, estimator = estimator.state(), EdgeAware(setup)
            for name, values in estimator.state().items():
                values[...] = saved[name]
        parts.append(estimator.update(block.rows(start, start + size).arm_samples(1)))
    for field in fields(expected):
        joined = np.concatenate([getattr(part, field.name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(expected, field.name))
    assert estimator.health() == whole.health()


def test_a_checkpoint_is_small(eventful):
    assert sum(values.nbytes for values in EdgeAware(eventful[0]).state().values()) < 16_000


@pytest.mark.parametrize("name", ["i_arm", "gates", "duty", "signed_offset", "level_adjustment"])
def test_signals_of_the_wrong_shape_are_refused(eventful, name):
    setup, block = eventful
    samples = block.rows(0, 10).arm_samples(0)
    with pytest.raises(ValueError, match=name):
        EdgeAware(setup).update(replace(samples, **{name: np.zeros((9, 8))}))


def test_ten_minutes_leave_it_accurate_and_positive_definite():
    stated = load_scenario("realistic")
    estimator = EdgeAware(stated.job_settings().setup("upper"))
    with open_simulation(load_scenario("realistic", {"sample_hz": 10002.0})) as simulation:
        for part in range(120):
            block = replace(simulation.advance(50_000), duty=None)
            estimates = estimator.update(block.arm_samples(0))
            if part:
                assert np.abs(estimates.voltage_v - block.v_cap[:, 0]).max() < 0.002 * 1200, part
            for name in ("covariance", "modulator_covariance"):
                covariance = estimator.state()[name]
                np.testing.assert_allclose(covariance, covariance.T, rtol=1e-9)
                np.linalg.cholesky(covariance)
    assert estimator.health().warnings == []
    assert estimator.health().figures["changes_noticed"] == 0
