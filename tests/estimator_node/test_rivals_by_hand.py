"""Each rival on an arm so small that the answer can be worked out by hand."""

import math

import numpy as np
import pytest

from estimator_node.estimators.base import ArmSamples, ArmSetup
from estimator_node.estimators.registry import Registry
from plant_models.parameters import Converter, Modulation, Sensor, Sensors

REGISTRY = Registry()


def make(name, modules=2, sensors=None, converter=None, **options):
    """Modules rated at 100 V, which one ampere raises by 0.1 V in a sample."""
    nameplate = {"modules": modules, "dc_link_v": 100.0 * modules, "capacitance_f": 0.001}
    nameplate |= {"arm_inductance_h": 0.001, "clamp_inductance_h": 1e-4} | (converter or {})
    setup = ArmSetup(
        arm="upper",
        sample_hz=10_000.0,
        converter=Converter(**nameplate),
        modulation=Modulation(carrier_hz=1000.0, output_hz=50.0, index=0.5),
        sensors=sensors,
    )
    return REGISTRY.create(name, setup, options)


def samples(gates, v_arm, i_arm=0.0, **more):
    v_arm = np.array(v_arm, float)
    return ArmSamples(
        gates=np.array(gates, np.int8), v_arm=v_arm, i_arm=i_arm + np.zeros(len(v_arm)), **more
    )


def random_arm(start_v, i_arm, elastances=1.0):
    """Random gates, and the voltages that follow from them."""
    gates = np.random.default_rng(0).integers(0, 2, (len(i_arm), len(start_v)), dtype=np.int8)
    rises_v = 0.1 * gates * i_arm[:, None] * elastances
    return gates, start_v + rises_v.cumsum(axis=0) - rises_v


def sine_a(count):
    return 10 * np.sin(math.tau * 50 * np.arange(count) / 10_000 + 1)


def test_two_step_corrects_and_then_predicts():
    given = samples([[1, 0], [1, 1]], [110, 214], 20.0)
    # Half of 10 V; then 2 V of charge, and half of the remaining 7 V in two parts.
    expected_v = [[105, 100], [108.75, 101.75]]
    np.testing.assert_allclose(make("two-step", gain=0.5).update(given).voltage_v, expected_v)


def test_energy_adds_the_measured_power():
    given = samples([[1, 0], [0, 0]], [110, 0], 50.0)
    # 5 J, and half of the 1.05 J by which 110 V hold more; then 110 V · 50 A · 0.1 ms.
    expected_v = [[math.sqrt(2000 * energy_j), 100] for energy_j in (5.525, 5.525 + 0.55)]
    np.testing.assert_allclose(make("energy", gain=0.5).update(given).voltage_v, expected_v)


@pytest.mark.parametrize(("stiffness", "expected_v"), [(0, [110, 96]), (1, [105, 98])])
def test_the_swarm_finds_the_least_cost(stiffness, expected_v):
    swarm = make("pso", window=2, stiffness=stiffness, iterations=100)
    first_v, second_v = swarm.update(samples([[1, 0], [0, 1]], [110, 96])).voltage_v
    assert first_v.tolist() == [100, 100]
    np.testing.assert_allclose(second_v, expected_v, atol=0.01)


def test_a_swarm_follows_its_seed():
    given = samples([[1, 0], [0, 1]], [110, 96])
    first, again, other = (
        make("pso", window=2, seed=seed).update(given).voltage_v.tolist() for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("name", "expected_v"), [("pso", [100, 110]), ("pso-parallel", [102.5, 107.5])]
)
def test_only_the_parallel_swarm_lets_a_clamp_conduct(name, expected_v):
    # Module 2 gains 10 V and is then bypassed. b·T/(2·L·C) = 0.5 ms · 0.1 ms / (2e-7 s²) = 1/4.
    given = samples([[0, 1], [0, 0], [0, 0]], [100, 0, 0], np.array([100.0, 0, 0]))
    np.testing.assert_allclose(make(name).update(given).voltage_v[-1], expected_v)


def test_current_sensorless_finds_the_current_that_made_the_voltages():
    i_arm = sine_a(4000) + 0.2 + 3 * np.cos(math.tau * 100 * np.arange(4000) / 10_000)
    gates, true_v = random_arm([105.0, 90.0], i_arm)
    given = samples(gates, (gates * true_v).sum(axis=1), np.nan)
    estimates = make("current-sensorless").update(given)
    np.testing.assert_allclose(estimates.current_a[-200:], i_arm[-200:], atol=0.01)
    np.testing.assert_allclose(estimates.voltage_v[-200:], true_v[-200:], atol=0.01)


def test_grouped_kalman_finds_each_capacitance_and_keeps_its_groups_apart():
    i_arm, capacitance_f = sine_a(10_000), np.array([0.8, 0.9, 1.0, 1.1, 1.25]) / 1000
    gates, true_v = random_arm([100.0] * 5, i_arm, 0.001 / capacitance_f)
    v_group = np.add.reduceat(gates * true_v, [0, 2], axis=1)

    def estimates(v_group):
        given = samples(gates, v_group.sum(axis=1), i_arm, v_group=v_group)
        return make("grouped-kalman", 5, Sensors(voltage_groups=2)).update(given)

    sound, half_lost = estimates(v_group), estimates(v_group * [1, np.nan])
    np.testing.assert_allclose(sound.capacitance_f[-1], capacitance_f, rtol=0.005)
    np.testing.assert_array_equal(half_lost.voltage_v[:, :2], sound.voltage_v[:, :2])


@pytest.mark.parametrize("late", [2, 0, -1])
def test_delay_compensated_holds_a_reading_against_the_gates_of_its_instant(late):
    gates, true_v = random_arm([110.0, 95.0, 100.0, 90.0], np.zeros(2000))
    v_group = np.roll(np.add.reduceat(gates * true_v, [0, 2], axis=1), late, axis=0)
    stated = {"voltage": Sensor(delay_s=1e-4 * (late + 1)), "gate_delay_s": 1e-4}
    estimator = make("delay-compensated", 4, Sensors(voltage_groups=2, **stated))
    given = samples(gates, v_group.sum(axis=1), v_group=v_group)
    np.testing.assert_allclose(estimator.update(given).voltage_v[-1], true_v[-1], atol=1e-6)


def test_delay_compensated_sees_that_a_reading_came_before_an_edge():
    # 104 V are module 1 alone, as it was a sample earlier. It takes all of those 4 V.
    given = samples([[1, 0], [1, 1]], [np.nan, 104])
    estimator = make("delay-compensated", gain=1.0, delay_s=2e-5)
    np.testing.assert_allclose(estimator.update(given).voltage_v[-1], [104, 100])


def test_arm_mean_divides_the_arm_voltage_by_the_inserted_modules():
    estimates = make("arm-mean", 3).update(samples([[1, 0, 1]], [220]))
    np.testing.assert_allclose(estimates.voltage_v, 110, atol=0.001)


def test_rls_gives_what_all_modules_share_to_one_that_it_has_not_seen():
    # P = 10·I + 10·1·1ᵀ, so the gains are 20/21 and 10/21.
    estimator = make("rls", forgetting=0.9, mean_forgetting=10)
    np.testing.assert_allclose(estimator.update(samples([[1, 0]], [121])).voltage_v, [[120, 110]])


RIVALS = sorted(set(REGISTRY.built_in) - {"edge-aware", "conventional", "compensated"})


@pytest.mark.parametrize("name", RIVALS)
def test_the_junctions_drops_are_not_taken_for_the_modules_voltage(name):
    """Two junctions of 2 V would read as 2 or 4 V more in each inserted module."""
    i_arm = 3 * sine_a(4000)
    gates, true_v = random_arm([100.0, 100.0], i_arm)
    v_arm = (gates * true_v).sum(axis=1)
    plain, dropping = (
        make(name, converter={"junction_drop_v": drop_v})
        .update(samples(gates, v_arm + 2 * drop_v * np.sign(i_arm), i_arm))
        .voltage_v[-1000:]
        for drop_v in (0.0, 2.0)
    )
    assert np.abs(dropping - plain).mean() < 0.2


TEMPERED = ["adaline", "rls", "dual-kalman", "two-step", "energy", "pso", "pso-parallel"]
TEMPERED += ["current-sensorless", "delay-compensated", "grouped-kalman"]


@pytest.mark.parametrize("name", TEMPERED)
def test_a_sample_in_dead_time_counts_little_but_a_far_start_is_left(name):
    gates, true_v = random_arm([30.0, 20.0], np.zeros(10_000))
    v_arm = (gates * true_v).sum(axis=1)
    v_arm[-20] += 100
    estimator = make(name, converter={"dead_time_s": 1e-6})
    voltage_v = estimator.update(samples(gates, v_arm)).voltage_v
    np.testing.assert_allclose(voltage_v[-100:], true_v[-100:], atol=1)
