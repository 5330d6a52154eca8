"""The paper's filters against its matrices, written out densely, and against the circuit."""

from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.paper import (
    Compensated,
    Conventional,
    default_measurement_noise_v,
    default_process_noise_v,
)
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.traces import load_trace


def state_matrix(setup, V, S):
    """A′, element by element: (29) to (31). b[p] is the clamp between modules p − 1 and p."""
    converter, modulation, N = setup.converter, setup.modulation, len(V)
    T_s, T_sw = 1 / setup.sample_hz, 1 / modulation.carrier_hz
    L, C = converter.clamp_inductance_h, converter.capacitance_f
    b = [(1 - modulation.index) * T_sw if p and V[p] > V[p - 1] else 0 for p in range(N)]  # (26)
    term = [min(b[p] * T_s / (2 * L * C), 0.5) * (1 - S[p]) for p in range(N)]
    A = np.zeros((N, N))
    A[0, 0], A[0, 1] = 1 - term[1], term[1]
    for p in range(1, N - 1):
        A[p, p - 1], A[p, p], A[p, p + 1] = term[p], 1 - term[p] - term[p + 1], term[p + 1]
    A[-1, -2], A[-1, -1] = term[-1], 1 - term[-1]
    return A


def table_one(setup, samples, compensated):
    N, rated_v = setup.converter.modules, setup.converter.rated_module_v
    cycle = round(setup.sample_hz / setup.modulation.output_hz)
    delta = setup.modulation.level_adjustment * (0.5 - np.arange(N) / (N - 1))  # (11)
    S, i, identity = samples.gates.astype(float), samples.i_arm, np.eye(N)
    V, P = np.full(N, rated_v), identity * (0.05 * rated_v) ** 2
    Q, R = identity * default_process_noise_v(setup) ** 2, default_measurement_noise_v(setup) ** 2
    for k, v_arm in enumerate(samples.v_arm):
        if k:
            A, S_last = identity, S[k - 1]
            if compensated:
                A = state_matrix(setup, V, S_last)
            if compensated and k >= cycle:
                S_last = S_last - (S[k - cycle : k].mean(axis=0) - (0.5 - delta))  # (32) to (34)
            B = S_last @ identity / (setup.sample_hz * setup.converter.capacitance_f)
            V = A @ V + B * i[k - 1]
        P = P + Q
        C = S[k][None, :]
        K = P @ C.T / (C @ P @ C.T + R)
        V = V + K @ (v_arm - C @ V)
        P = (identity - K @ C) @ P
        yield V


@pytest.mark.parametrize("kind", [Conventional, Compensated])
@pytest.mark.parametrize("preset", ["realistic", "prototype", "low-switching"])
def test_filter_equals_the_papers_matrices(kind, preset):
    scenario = load_scenario(preset, {"duration_s": 0.07})
    setup, samples = scenario.job_settings().setup("lower"), simulate(scenario).arm_samples(1)
    dense_v = list(table_one(setup, samples, kind is Compensated))
    np.testing.assert_allclose(kind(setup).update(samples).voltage_v, dense_v, rtol=1e-10)


def largest_error_pct(kind, trace):
    scenario, block = load_trace(trace)
    estimates_v = [
        kind(scenario.job_settings().setup(arm)).update(block.arm_samples(place)).voltage_v
        for place, arm in enumerate(scenario.converter.arms)
    ]
    errors_v = (np.stack(estimates_v, axis=1) - block.v_cap)[len(block) // 2 :]
    return 100 * np.abs(errors_v).max() / scenario.converter.rated_module_v


def test_compensation_cuts_the_error_on_the_circuit():
    compensated = largest_error_pct(Compensated, "real-imbalanced")
    assert compensated < 4.5
    assert compensated < 0.7 * largest_error_pct(Conventional, "real-imbalanced")


def test_covariance_stays_positive_definite_when_sampling_hides_the_modules():
    scenario = load_scenario("balanced", {"sample_hz": 2000.0})
    samples = replace(simulate(scenario).arm_samples(0), duty=None)
    estimator = Compensated(scenario.job_settings().setup("upper"))
    for _ in range(600):  # ten minutes
        estimator.update(samples)
    covariance = estimator.state()["covariance"]
    assert (covariance == covariance.T).all()
    assert np.linalg.eigvalsh(covariance).min() > 0
