"""The edge-aware estimator's memory: blocks, checkpoints and long runs."""

from dataclasses import fields, replace

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.estimator import EdgeAware
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import blanked, measured_arrays
from tests.estimator_node.converters import resized


@pytest.fixture(scope="module", params=[(8, 1), (44, 1), (44, 4)], ids=str)
def eventful(request):
    """A run that visits every kind of memory: a fault, a new index, a gap and a frozen sensor."""
    events = [
        {"time_s": 0.1, "module": 3, "leakage_ohm": 20.0},
        {"time_s": 0.15, "index": 0.7},
        {"time_s": 0.2, "voltage_sensor": "frozen"},
        {"time_s": 0.21, "voltage_sensor": "healthy"},
    ]
    modules, groups = request.param
    table = {"duration_s": 0.35, "events": events, "sensors.voltage_groups": groups}
    scenario = resized(modules, 0, table | {"modulation.carrier_hz": 1973.0})
    block = replace(simulate(scenario), duty=None)
    lost = {name: blanked(each, slice(2500, 2530)) for name, each in measured_arrays(block).items()}
    return scenario.job_settings().setup("lower"), replace(block, **lost)


@pytest.mark.parametrize(("size", "resume"), [(1, False), (777, False), (23, True)])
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


def test_a_checkpoint_is_small():
    estimator = EdgeAware(load_scenario("realistic").job_settings().setup("upper"))
    assert sum(values.nbytes for values in estimator.state().values()) < 24_000


@pytest.mark.parametrize(
    "name", ["i_arm", "v_group", "gates", "duty", "reference", "signed_offset", "level_adjustment"]
)
def test_signals_of_the_wrong_shape_are_refused(eventful, name):
    setup, block = eventful
    samples = block.rows(0, 10).arm_samples(0)
    with pytest.raises(ValueError, match=name):
        EdgeAware(setup).update(replace(samples, **{name: np.zeros((9, 8))}))


@pytest.mark.slow
def test_ten_minutes_leave_it_accurate_and_positive_definite():
    stated = load_scenario("realistic")
    estimator = EdgeAware(stated.job_settings().setup("upper"))
    with open_simulation(load_scenario("realistic", {"sample_hz": 10002.0})) as simulation:
        for part in range(120):
            block = replace(simulation.advance(50_000), duty=None)
            estimates = estimator.update(block.arm_samples(0))
            if part:
                assert np.abs(estimates.voltage_v - block.v_cap[:, 0]).max() < 0.002 * 1200, part
            for covariance in (estimator.memory.P, estimator.memory.modulator["Y"][0]):
                np.testing.assert_allclose(covariance, covariance.T, rtol=1e-9)
                used = np.flatnonzero(covariance.diagonal())  # some serve only a `reference`
                np.linalg.cholesky(covariance[np.ix_(used, used)])
    assert estimator.health().warnings == []
    assert estimator.health().figures["changes_noticed"] == 0
