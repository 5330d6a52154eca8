"""A long arm's algebra against the textbook's whole matrices, as plain Python on a small arm."""

import numpy as np
import pytest

from estimator_node.estimators.edge_aware.kalman import covariance, steps
from estimator_node.estimators.edge_aware.kalman.groups import new_layout
from estimator_node.estimators.edge_aware.kalman.jacobians import Observation, new_transition
from estimator_node.estimators.edge_aware.setup.const import GATE_DEVIATIONS
from estimator_node.kernels import as_plain_python
from plant_models.parameters import group_bounds

MODULES, MOVING, SAMPLES = 17, 2, 4
ARM = 3 * MODULES


@pytest.fixture(autouse=True)
def no_compiler():
    with as_plain_python():
        yield


def random_covariance(rng, sensors, most_modules):
    size, bounds = ARM + MOVING + 2 + sensors, group_bounds(MODULES, sensors)
    layout = new_layout(bounds, size - ARM, most_modules)
    shared = [(slice(MODULES), 3.0), (slice(size), 1.0)]
    P = covariance.new_grouped(rng.uniform(1, 2, size), shared, layout, MOVING, SAMPLES)
    P.W[layout.group_of, 1, layout.column_of] = rng.normal(size=size)
    for group in range(len(layout.groups) - 1):
        columns = layout.column_of[layout.group_of == group]
        root = rng.normal(0, 0.2, (len(columns), len(columns)))
        P.D[group][np.ix_(columns, columns)] += root @ root.T
    P.diagonal[layout.group_of, layout.column_of] = whole(P).diagonal()
    return P


def whole(P):
    group, column = P.layout.group_of, P.layout.column_of
    W = P.W[group, : int(P.rank[0]), column]
    return W @ W.T + (group[:, None] == group) * P.D[group[:, None], column[:, None], column]


def random_interval(rng, size, clamps, is_last):
    """As the model hands it over, and as the matrices F and Q.

    A block's readings leave out the third run and see its noise as white, so both come last.
    """
    given, F, Q = new_transition(MODULES, MOVING), np.eye(size), np.zeros((size, size))
    given.by_own[: 1 + is_last] = rng.normal(0, 0.1, (1 + is_last, MODULES))
    given.by_arm[:], given.by_charge[:] = rng.normal(0, 0.1, (MOVING, MODULES)), 1.5
    F[:MODULES, MODULES:ARM] = np.hstack([np.diag(each) for each in given.by_own])
    F[:MODULES, ARM : ARM + MOVING] = given.by_arm.T
    for j in clamps:
        given.to_top[j], given.from_bottom[j] = up, down = rng.uniform(0.1, 0.3, 2)
        F[j : j + 2] += np.outer([up, -down], F[j + 1] - F[j] - np.eye(size)[ARM + MOVING])
    if is_last:
        for noise in (given.own_variance, given.by_shared_noise, given.exchange_variance[:-1]):
            noise[:] = rng.uniform(0, 1, len(noise))
        given.shared_variance[0], apart = 0.5, 1.5 * np.diff(np.eye(MODULES), axis=0)
        Q[:MODULES, :MODULES] = (
            np.diag(given.own_variance)
            + 0.5 * np.outer(given.by_shared_noise, given.by_shared_noise)
            + apart.T * given.exchange_variance[:-1] @ apart
        )
    return given, F, Q


def one_block(sensors, most_modules, outlier=0.0):
    """The grouped x and P after it, and the textbook's."""
    rng, bounds = np.random.default_rng(0), group_bounds(MODULES, sensors)
    P = random_covariance(rng, sensors, most_modules)
    true_P = whole(P)
    size, walk = len(true_P), rng.uniform(0, 0.1, len(true_P))
    x = rng.normal(size=size)
    true_x, sections = x.copy(), P.layout.groups["section"][P.layout.group_of]
    for sample in range(SAMPLES):
        is_last = sample == SAMPLES - 1
        # A reading leaves out what D says of another section, so only the last interval joins them.
        clamps = range(sample % 2, MODULES - 1, 2) if sample else []
        clamps = [j for j in clamps if is_last or sections[j] == sections[j + 1]]
        given, F, Q = random_interval(rng, size, clamps, is_last)
        x, true_x, true_P = F @ x, F @ true_x, F @ true_P @ F.T + Q
        steps.propagate(P, given, walk, 1)
        for sensor in range(0 if is_last else sensors):
            h = np.zeros(size)
            h[bounds[sensor] : bounds[sensor + 1]] = rng.normal(size=np.diff(bounds)[sensor])
            h[ARM : size - sensors], h[size - sensors + sensor] = rng.normal(size=MOVING + 2), 1
            reading = h @ x + rng.normal() + outlier * (sample == 2)
            H = Observation(h[:MODULES], h[ARM:])
            steps.correct(x, P, given, sensor, H, np.zeros(size), reading - h @ x, 0, 0.3)
            at_gate = ((reading - h @ true_x) / GATE_DEVIATIONS) ** 2
            gain = true_P @ h / max(h @ true_P @ h + 0.3, at_gate)
            true_x += gain * (reading - h @ true_x)
            true_P -= np.outer(gain, h @ true_P)
        steps.end_sample(x, P, given, walk, SAMPLES)
    return x, P, true_x, true_P + np.diag(SAMPLES * walk)


@pytest.mark.parametrize(("sensors", "outlier"), [(1, 0.0), (3, 100.0)])
def test_with_one_group_it_is_the_dense_filter(sensors, outlier):
    x, P, true_x, true_P = one_block(sensors, 2 * MODULES, outlier)
    np.testing.assert_allclose(x, true_x, atol=1e-10)
    np.testing.assert_allclose(whole(P), true_P, atol=1e-10)


@pytest.mark.parametrize(("sensors", "most_modules"), [(1, 6), (2, 5), (3, 6), (MODULES, 6)])
def test_a_block_loses_only_what_ties_two_groups_given_the_sums(sensors, most_modules):
    x, P, true_x, true_P = one_block(sensors, most_modules)
    group, found = P.layout.group_of, whole(P)
    np.testing.assert_allclose(x, true_x, atol=1e-10)
    together = group[:, None] == group
    np.testing.assert_allclose(found[together], true_P[together], atol=1e-10)
    for each in range(group.max()):
        voltages = np.flatnonzero(group[:MODULES] == each)
        np.testing.assert_allclose(found[voltages].sum(0), true_P[voltages].sum(0), atol=1e-10)
    np.testing.assert_allclose(found[ARM], true_P[ARM], atol=1e-10)
    assert np.abs(found - true_P).max() > 1e-3
    assert np.linalg.eigvalsh(found)[0] > 0


def test_single_states_change_as_in_a_dense_matrix():
    rng = np.random.default_rng(1)
    grouped = random_covariance(rng, 2, 5)
    dense = whole(grouped)
    size, prior = len(dense), rng.uniform(1, 2, len(dense))
    xs = np.zeros((2, size))
    for x, P in zip(xs, (grouped, dense), strict=True):
        covariance.add_own(P, ARM + 1, 0.7)
        for variance in (0.5, 0.25):
            covariance.add_shared(P, 0, MODULES, variance)
        for state, variance in ((MODULES + 3, 0.2), (ARM + 1, 0.1), (ARM, -30.0), (size - 1, 1.0)):
            covariance.measure_state(x, P, np.zeros(size), state, 1.0, variance)
        covariance.reset(P, 2 * MODULES, ARM + 1, prior)
        covariance.add_shared(P, 0, MODULES, 2.0)
    np.testing.assert_allclose(*xs, atol=1e-12)
    np.testing.assert_allclose(whole(grouped), dense, atol=1e-12)
    for r in range(size - 1):
        assert covariance.variance(grouped, r) == pytest.approx(dense[r, r])
        assert covariance.between(grouped, r, r + 1) == pytest.approx(dense[r, r + 1])


def test_more_shared_errors_than_there_is_room_for_never_leave_it_too_sure():
    grouped = random_covariance(np.random.default_rng(2), 1, 2 * MODULES)
    dense = whole(grouped)
    for first in range(2 * MODULES):
        for P in (grouped, dense):
            covariance.add_shared(P, first, first + 5, 1.0)
    assert np.linalg.eigvalsh(whole(grouped) - dense)[0] > -1e-10
