"""Alarms, from the default estimator on the switched plant and the circuit traces."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import ProtectionSettings
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import blanked, measured_arrays
from tests.estimator_node.converters import varied_converter
from tests.estimator_node.watching import REGISTRY, named, watch
from tests.traces import TRACES, load_trace

RATED_V = 1200.0


def realistic(*events, duration_s=1.0, estimator="edge-aware", **limits):
    table = {"duration_s": duration_s, "events": list(events), "protection": limits}
    scenario = load_scenario("realistic", table)
    block = simulate(scenario)
    return watch(scenario, [block], estimator), block


@pytest.mark.parametrize("module", range(1, 9))
@pytest.mark.parametrize(("arm", "time_s"), [("upper", 1.0), ("lower", 0.507)])
def test_a_fifth_of_a_capacitance_is_missed_within_a_second(arm, time_s, module):
    left_f = 0.8 * load_scenario("realistic").truth.capacitance_f[module - 1]
    event = {"time_s": time_s, "arm": arm, "module": module, "capacitance_f": left_f}
    alarms, _ = realistic(event, duration_s=time_s + 1)
    assert named(alarms) == [("capacitance-loss", arm, module, True)]
    assert alarms[0].time_s > time_s
    assert alarms[0].value == pytest.approx(left_f, rel=0.05)


@pytest.mark.parametrize("module", range(1, 9))
@pytest.mark.parametrize(("arm", "time_s"), [("upper", 1.0), ("lower", 0.507)])
def test_a_leak_is_named_within_300_ms(arm, time_s, module):
    event = {"time_s": time_s, "arm": arm, "module": module, "leakage_ohm": 100.0}
    alarms, _ = realistic(event, duration_s=time_s + 0.3)
    diagnoses = [alarm for alarm in alarms if alarm.kind in ("leakage", "capacitance-loss")]
    assert named(diagnoses) == [("leakage", arm, module, True)]
    assert diagnoses[0].time_s > time_s


def test_a_module_that_is_weak_from_the_start_is_named():
    alarms, _ = realistic({"time_s": 0.0, "arm": "upper", "module": 4, "capacitance_f": 0.0036})
    assert named(alarms) == [("capacitance-loss", "upper", 4, True)]


@pytest.mark.parametrize(
    ("kind", "sign", "limit_pct", "dc_link_v"),
    [("over-voltage", 1, 120, 10600.0), ("under-voltage", -1, 80, 8200.0)],
)
def test_a_voltage_1_pct_past_its_limit_is_named_within_10_ms(kind, sign, limit_pct, dc_link_v):
    alarms, block = realistic({"time_s": 0.5, "dc_link_v": dc_link_v})
    past_pct = sign * (100 * block.v_cap / RATED_V - limit_pct)
    assert (past_pct.max(axis=0) > 1).sum() >= 4
    for place, arm in enumerate(("upper", "lower")):
        for j, own_pct in enumerate(past_pct[:, place].T):
            times = [a.time_s for a in alarms if (a.kind, a.arm, a.module) == (kind, arm, j + 1)]
            if own_pct.max() > 1:
                assert times[0] <= (np.argmax(own_pct > 1) + 1) / 1e4 + 0.01
            if times:
                assert own_pct[round(times[0] * 1e4) - 1] > -0.1


def test_ripple_across_a_limit_does_not_chatter():
    alarms, block = realistic(duration_s=2.0, over_voltage_pct=104.0)
    above = block.v_cap[:, 0, 0] > 1.04 * RATED_V
    assert np.count_nonzero(np.diff(above)) > 100
    assert len(alarms) == len(set(named(alarms))) == 16
    assert all(alarm.active for alarm in alarms)


def test_an_alarm_clears_once_its_cause_has_gone():
    steps = [{"time_s": 0.3, "dc_link_v": 11000.0}, {"time_s": 0.6, "dc_link_v": 9600.0}]
    alarms, _ = realistic(*steps, duration_s=1.5)
    own = [a for a in alarms if (a.kind, a.arm, a.module) == ("over-voltage", "upper", 1)]
    assert [alarm.active for alarm in own] == [True, False]
    assert 0.69 < own[1].time_s < 1


def test_imbalance_names_a_module_that_really_is_apart():
    scenario = load_scenario("imbalanced", {"duration_s": 2.0})
    block = simulate(scenario)
    apart_v = np.abs(block.v_cap - block.v_cap.mean(axis=2, keepdims=True))
    alarms = [alarm for alarm in watch(scenario, [block]) if alarm.kind == "imbalance"]
    assert ("imbalance", "upper", 8, True) in named(alarms)
    for alarm in alarms:
        place = scenario.converter.arms.index(alarm.arm)
        assert apart_v[round(alarm.time_s * 1e4) - 1, place, alarm.module - 1] > 0.1 * RATED_V


@pytest.mark.parametrize("estimator", ["edge-aware", "compensated"])
@pytest.mark.parametrize("state", ["frozen", "zero", "missing"])
@pytest.mark.parametrize("sensor", ["voltage", "current"])
def test_a_dead_sensor_is_named_within_20_ms_and_blames_no_module(sensor, state, estimator):
    key = f"{sensor}_sensor"
    events = [{"time_s": 0.503, "arm": "lower", key: state}, {"time_s": 0.7, key: "healthy"}]
    alarms, _ = realistic(*events, duration_s=1.5, estimator=estimator)
    kind = f"{sensor}-sensor"
    assert named(alarms) == [(kind, "lower", None, True), (kind, "lower", None, False)]
    assert 0.503 < alarms[0].time_s <= 0.523


def test_a_broken_wire_that_still_reads_noise_is_named():
    scenario = load_scenario("realistic")
    block = simulate(scenario)
    block.v_arm[5000:, 0] = np.random.default_rng(0).normal(0, 9.6, 5000)
    alarms = watch(scenario, [block])
    assert named(alarms) == [("voltage-sensor", "upper", None, True)]
    assert alarms[0].time_s <= 0.52


@pytest.mark.parametrize("fault", ["frozen", "noise"])
def test_one_dead_sensor_among_an_arms_groups_is_named(fault):
    scenario = load_scenario("realistic", {"sensors.voltage_groups": 4, "duration_s": 0.6})
    block = simulate(scenario)
    noise_v = np.random.default_rng(0).normal(0, 9.6, 1000)
    block.v_group[5000:, 1, 2] = block.v_group[4999, 1, 2] if fault == "frozen" else noise_v
    block.v_arm[:] = block.v_group.sum(axis=2)
    alarms = watch(scenario, [block])
    assert named(alarms) == [("voltage-sensor", "lower", None, True)]
    assert 0.5 < alarms[0].time_s <= 0.52
    assert alarms[0].cause is None


@pytest.mark.parametrize("gate_delay_s", [0.0, 2e-4])
def test_a_group_that_rests_is_not_taken_for_dead(gate_delay_s):
    keys = {"sensors.voltage_groups": 12, "sensors.gate_delay_s": gate_delay_s}
    keys |= {"balancer": None, "control.sort_band": 0.1, "duration_s": 0.3}
    scenario = load_scenario("sorted", keys)
    block = simulate(scenario)
    rests = np.diff(np.flatnonzero(np.diff(block.gates[:, 0, 0])))
    assert rests.max() > 0.01 * scenario.sample_hz
    assert "voltage-sensor" not in {alarm.kind for alarm in watch(scenario, [block])}


def test_lost_samples_raise_nothing():
    scenario = load_scenario("realistic")
    block, lost = simulate(scenario), np.random.default_rng(0).random(10000) < 0.05
    lost[4000:6000] = True
    signals = {name: blanked(each, lost) for name, each in measured_arrays(block).items()}
    assert watch(scenario, [replace(block, **signals)]) == []


def minute_of_steps(load_factors, indices, **limits):
    """Every three seconds, a step of the load or the index."""
    rng = np.random.default_rng(0)
    events = [{"time_s": 3 * step + rng.random()} for step in range(20)]
    for event in events[::2]:
        event["load_resistance_ohm"] = 8.2 * rng.uniform(*load_factors)
    for event in events[1::2]:
        event["index"] = rng.uniform(*indices)
    scenario = load_scenario("realistic", {"events": events, "protection": limits})
    with open_simulation(scenario) as simulation:
        return watch(scenario, (simulation.advance(20_000) for _ in range(30)))


@pytest.mark.slow
def test_a_healthy_minute_with_steps_raises_nothing():
    assert minute_of_steps((0.8, 1.15), (0.82, 0.97)) == []


@pytest.mark.slow
def test_deep_steps_blame_no_capacitor_and_no_sensor():
    """At light load, level adjustment cannot feed the leakiest module, which really does sink."""
    kinds = {alarm.kind for alarm in minute_of_steps((1, 10), (0.4, 0.95))}
    assert "imbalance" in kinds
    assert kinds <= {"imbalance", "under-voltage", "over-voltage"}


@pytest.mark.parametrize("seed", range(10))
def test_other_healthy_converters_raise_nothing(seed):
    limits = ProtectionSettings(over_voltage_pct=150.0, under_voltage_pct=50.0, imbalance_pct=40.0)
    scenario = varied_converter(seed).model_copy(update={"protection": limits})
    assert watch(scenario, [simulate(scenario)]) == []


@pytest.mark.parametrize("name", TRACES)
@pytest.mark.parametrize(
    "estimator",
    ["edge-aware", "conventional", "compensated", "adaline", "rls", "sliding-mode", "dual-kalman"],
)
def test_the_circuit_traces_raise_nothing(estimator, name):
    scenario, block = load_trace(name)
    assert watch(scenario, [block], estimator) == []


@pytest.mark.parametrize("trouble", ["dropout", "lost gate"])
def test_an_over_voltage_is_told_after_a_dropout_and_beside_a_lost_gate(trouble):
    events = [{"time_s": 0.6, "dc_link_v": 12500.0}]
    scenario = load_scenario("realistic", {"sample_hz": 4100.0, "events": events})
    block = simulate(scenario)
    if trouble == "dropout":
        block.v_arm[820:902, 0] = np.nan
    else:
        block.gates[2400:, 0, 4] = -1
    alarms = named(watch(scenario, [block]))
    if trouble == "dropout":
        assert ("voltage-sensor", "upper", None, False) in alarms
        assert ("over-voltage", "upper", 1, True) in alarms
    else:
        assert ("gate-signal", "upper", None, True) in alarms


@pytest.mark.parametrize("output_hz", [1.0, 2.0])
def test_a_slow_output_blames_no_sensor(output_hz):
    keys = {"modulation.output_hz": output_hz, "load.resistance_ohm": 200.0}
    scenario = load_scenario("realistic", keys)
    assert [each for each in watch(scenario, [simulate(scenario)]) if "sensor" in each.kind] == []


@pytest.mark.parametrize("size", [1, 333])
def test_blocks_and_checkpoints_change_nothing(size):
    events = [{"time_s": 0.05, "dc_link_v": 11000.0}, {"time_s": 0.1, "voltage_sensor": "frozen"}]
    scenario = load_scenario("realistic", {"duration_s": 0.15, "events": events})
    block, setup = simulate(scenario), scenario.job_settings().setup("upper")
    estimator, protection = (
        REGISTRY.create("edge-aware", setup),
        ArmProtection(setup, scenario.protection),
    )
    alarms = []
    for start in range(0, len(block), size):
        saved, protection = protection.state(), ArmProtection(setup, scenario.protection)
        for name, values in protection.state().items():
            values[...] = saved[name]
        samples = replace(block.rows(start, start + size), duty=None).arm_samples(0)
        alarms += protection.update(samples, estimator.update(samples), 1.0 + start)
    assert {alarm.kind for alarm in alarms} == {"over-voltage", "voltage-sensor"}
    assert alarms == [alarm for alarm in watch(scenario, [block]) if alarm.arm == "upper"]


def test_limits_in_the_wrong_order_are_refused():
    with pytest.raises(ValidationError, match="less than over_voltage_pct"):
        ProtectionSettings(under_voltage_pct=130.0)
