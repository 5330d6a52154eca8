"""The rivals against their textbook equations, and what they and the paper's filters all keep."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.base import ArmSamples
from estimator_node.estimators.paper import Compensated, Conventional
from estimator_node.estimators.registry import Registry
from estimator_node.estimators.rivals.adaline import Adaline
from estimator_node.estimators.rivals.current_sensorless import CurrentSensorless
from estimator_node.estimators.rivals.delay_compensated import DelayCompensated
from estimator_node.estimators.rivals.dual_kalman import DualKalman
from estimator_node.estimators.rivals.energy import Energy
from estimator_node.estimators.rivals.grouped_kalman import GroupedKalman
from estimator_node.estimators.rivals.rls import Rls
from estimator_node.estimators.rivals.sliding_mode import SlidingMode
from estimator_node.estimators.rivals.swarm import ParallelPso, Pso
from estimator_node.estimators.rivals.two_step import TwoStep
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.traces import IDEAL_TRACES, load_trace

FILTERS = {
    "conventional": Conventional,
    "compensated": Compensated,
    "adaline": Adaline,
    "rls": Rls,
    "sliding-mode": SlidingMode,
    "sliding-mode, compensated": functools.partial(SlidingMode, model="compensated"),
    "dual-kalman": DualKalman,
    "dual-kalman, compensated": functools.partial(DualKalman, model="compensated"),
    "two-step": TwoStep,
    "energy": Energy,
    "pso": Pso,
    "pso-parallel": ParallelPso,
    "current-sensorless": CurrentSensorless,
    "delay-compensated": DelayCompensated,
    "grouped-kalman": GroupedKalman,
}
every_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)


@functools.cache
def case(preset="level-adjusted"):
    scenario = load_scenario(preset, {"duration_s": 0.4})
    return scenario.job_settings().setup("upper"), simulate(scenario)


def regressors(count=300):
    setup, block = case()
    samples = block.rows(0, count).arm_samples(0)
    return setup, samples, np.full(8, 1200.0), samples.gates.astype(float)


def test_adaline_follows_the_widrow_hoff_rule():
    setup, samples, V, gates = regressors()
    for S, v_arm in zip(gates, samples.v_arm, strict=True):
        V += 0.3 * (v_arm - S @ V) * S / (S @ S or 1)
    np.testing.assert_allclose(Adaline(setup, 0.3).update(samples).voltage_v[-1], V, rtol=1e-12)


def test_rls_solves_the_weighted_least_squares_problem():
    setup, samples, _, gates = regressors(3000)
    root_weights = np.sqrt(0.99 ** np.arange(len(gates))[::-1])
    best_v = np.linalg.lstsq(gates * root_weights[:, None], samples.v_arm * root_weights)[0]
    np.testing.assert_allclose(Rls(setup, 0.99).update(samples).voltage_v[-1], best_v, rtol=1e-9)


def test_sliding_mode_follows_its_switching_law():
    setup, samples, V, gates = regressors()
    charge_v = 0
    for S, v_arm, i_arm in zip(gates, samples.v_arm, samples.i_arm, strict=True):
        V += charge_v
        V += S * 0.4 * np.clip((v_arm - S @ V) / 5, -1, 1)
        charge_v = S * i_arm * 1e-4 / 0.006
    estimates = SlidingMode(setup, gain_v=0.4, boundary_v=5).update(samples)
    np.testing.assert_allclose(estimates.voltage_v[-1], V, rtol=1e-12)


def test_dual_kalman_finds_resistances_that_mislead_a_single_filter():
    setup, _ = case()
    gates = np.random.default_rng(1).integers(0, 2, (20_000, 8), dtype=np.int8)
    i_arm = 300 * np.sin(np.arange(len(gates)) * 0.3)
    charges_v = gates * i_arm[:, None] * 1e-4 / 0.006
    true_v = 1200 + charges_v.cumsum(axis=0) - charges_v
    true_ohm = np.linspace(0.005, 0.02, 8)
    v_arm = (gates * (true_v + true_ohm * i_arm[:, None])).sum(axis=1)
    samples, dual = ArmSamples(v_arm=v_arm, i_arm=i_arm, gates=gates), DualKalman(setup)
    dual_v, single_v = (
        np.abs(each.update(samples).voltage_v - true_v)[-1000:].max()
        for each in (dual, Conventional(setup))
    )
    np.testing.assert_allclose(dual.state()["resistance_ohm"], true_ohm, atol=1e-3)
    assert dual_v < single_v / 5


@pytest.mark.parametrize("name", FILTERS)
def test_defaults_track_a_converter_that_starts_off_its_rating(name):
    start_v = np.linspace(1400, 1000, 8).tolist()
    changes = {"duration_s": 0.6, "truth.initial_voltage_v": start_v}
    scenario = load_scenario("balanced", changes | {"modulation.carrier_hz": 1730.0})
    block = simulate(scenario)
    estimates = FILTERS[name](scenario.job_settings().setup("upper")).update(block.arm_samples(0))
    error_v = np.abs(estimates.voltage_v - block.v_cap[:, 0])[-1000:].max()
    assert error_v / 1200 < 0.025


def assert_all_beat_the_rating(scenario, block):
    setup, samples, true_v = (
        scenario.job_settings().setup("upper"),
        block.arm_samples(0),
        block.v_cap[:, 0],
    )

    def largest_v(estimate_v):
        return np.abs(estimate_v - true_v)[len(block) // 2 :].max()

    registry = Registry()
    for name in registry.built_in:
        error_v = largest_v(registry.create(name, setup).update(samples).voltage_v)
        assert error_v < largest_v(scenario.converter.rated_module_v), name


@pytest.mark.parametrize("trace", IDEAL_TRACES)
def test_defaults_beat_the_rated_voltage_on_the_circuit_traces(trace):
    assert_all_beat_the_rating(*load_trace(trace))


@pytest.mark.parametrize(("modules", "groups"), [(6, 1), (11, 3)])
def test_defaults_beat_the_rated_voltage_on_other_converters(modules, groups):
    keys = {"converter.modules": modules, "converter.dc_link_v": 1200.0 * modules}
    keys |= {"duration_s": 0.4, "modulation.carrier_hz": 1370.0, "sensors.voltage_groups": groups}
    scenario = load_scenario("level-adjusted", keys)
    assert_all_beat_the_rating(scenario, simulate(scenario))


@pytest.mark.parametrize("name", sorted(Registry.built_in))
def test_an_estimate_starts_where_the_scenario_says_and_converges(name, in_process):
    keys = {"duration_s": 0.2, "estimator.initial_voltage_v": 0.0, "protection.enabled": False}
    keys |= {"scoring.convergence_band_pct": 5.0, "modulation.carrier_hz": 1730.0}
    keys["events"] = [
        {"time_s": t, "voltage_sensor": s} for t, s in ((0, "missing"), (0.001, "healthy"))
    ]
    result = in_process("balanced", keys, estimators=[name])
    assert result.read(0, 1).estimates[name].voltage_v.max() < 10
    assert 0.001 <= result.summary["estimators"][name]["convergence_s"] < 0.18


@pytest.mark.parametrize("kind", [SlidingMode, DualKalman])
def test_the_compensated_model_helps_under_level_adjustment(kind):
    setup, block = case("realistic")
    conventional_v, compensated_v = (
        np.std(kind(setup, model).update(block.arm_samples(0)).voltage_v - block.v_cap[:, 0])
        for model in ("conventional", "compensated")
    )
    assert compensated_v < conventional_v


@every_filter
def test_block_size_and_resuming_from_state_change_nothing(make):
    setup, block = case("realistic")
    whole, cut, parts = make(setup), make(setup), []
    for start, stop in ((0, 1), (1, 1), (1, 150), (150, 731), (731, None)):
        parts.append(cut.update(block.rows(start, stop).arm_samples(0)).voltage_v)
        saved, cut = cut.state(), make(setup)
        for name, array in cut.state().items():
            array[...] = saved[name]
    assert (np.concatenate(parts) == whole.update(block.arm_samples(0)).voltage_v).all()
    assert cut.health() == whole.health()


@every_filter
def test_it_carries_on_through_lost_values(make):
    setup, block = case()
    clean, lossy = block.arm_samples(0), block.arm_samples(0)
    lossy.v_arm[500:550] = lossy.i_arm[500:550] = np.nan
    lossy.gates[500:550] = lossy.gates[700, 3] = -1
    lossy.v_arm[[0, 600]] = lossy.i_arm[650] = np.inf
    lossy_v, clean_v = (make(setup).update(each).voltage_v for each in (lossy, clean))
    assert np.isfinite(lossy_v).all()
    assert np.abs(lossy_v - clean_v)[-500:].max() < 0.005 * 1200


def test_rls_stays_finite_while_the_gates_stand_still():
    setup, block = case()
    samples = block.arm_samples(0)
    still = replace(samples, gates=np.ones_like(samples.gates), v_arm=np.full(len(block), 9680.0))
    np.testing.assert_allclose(Rls(setup, 0.5).update(still).voltage_v[-1], 1210)


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        (Adaline, "learning_rate", 2),
        (Rls, "forgetting", 1.5),
        (SlidingMode, "model", "exact"),
        (SlidingMode, "gain_v", "much"),
        (SlidingMode, "boundary_v", 0),
        (DualKalman, "process_noise_v", np.inf),
        (Pso, "particles", 2.5),
        (Pso, "window", 10**6),
        (Pso, "seed", "x"),
        (Energy, "outlier_v", 0),
        (DelayCompensated, "delay_s", 1.0),
        (Compensated, "measurement_noise_v", True),
    ],
)
def test_a_bad_option_is_named(kind, key, value):
    with pytest.raises(ValueError, match=f"{key} must be"):
        kind(case()[0], **{key: value})
