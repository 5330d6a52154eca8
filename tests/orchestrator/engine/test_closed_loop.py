from types import SimpleNamespace

import numpy as np
import pytest

from estimator_node import Controller
from orchestrator import CoSimulation, load_scenario
from orchestrator.engine.closed_loop import ClosedLoop
from orchestrator.engine.impairment import Impairment
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.testing import assert_error_below, assert_same_estimates

THREE_SECONDS = {"duration_s": 3}


def figures(run):
    """Worked out here, to check the summary's too."""
    tail = run.read(-2000)
    spread_v = np.ptp(tail.v_cap.mean(axis=0), axis=1).max()
    clamp_a = tail.i_clamp.mean(axis=0, dtype=float).sum(axis=1).max()
    assert list(run.summary["balance"].values()) == pytest.approx([spread_v, clamp_a])
    return np.array([spread_v, clamp_a])


def test_the_balancer_halves_the_spread_and_spares_the_clamps(in_process):
    closed = in_process("closed-loop")
    ratios = figures(closed) / figures(in_process("level-adjusted", THREE_SECONDS))
    assert (ratios <= [0.5, 0.4]).all()
    assert_error_below(closed, 0.1)


@pytest.mark.parametrize("delay_s", [0, 0.005])
def test_it_beats_open_loop_with_dead_time_noise_and_delay(in_process, delay_s):
    closed = in_process("realistic", THREE_SECONDS | {"balancer": {}, "network.delay_s": delay_s})
    assert (figures(closed) < figures(in_process("realistic", THREE_SECONDS))).all()
    tail = closed.read(-10_000)
    assert (tail.level_adjustment == 0).all()
    assert np.abs(tail.signed_offset).max() < 0.09  # an unstable loop would ride its limit


async def test_lock_step_over_mqtt_repeats_whatever_the_steps(lab, in_process, tmp_path):
    overrides = {"duration_s": 0.2}
    scenario = load_scenario("closed-loop", overrides)
    async with CoSimulation(scenario, out=tmp_path, report=False, **lab) as simulation:
        for samples in (1, 13, 777):
            await simulation.step(samples)
        result = await simulation.run()
    assert result.read().signed_offset.any()
    assert_same_estimates(result, in_process("closed-loop", overrides))
    assert_same_estimates(
        result, in_process("closed-loop", overrides | {"link.block_samples": 999})
    )


def test_a_command_takes_effect_one_period_and_the_links_delay_after_its_estimate(in_process):
    block = in_process("closed-loop", {"duration_s": 0.3}).read()
    voltage_v = block.estimates["edge-aware"].voltage_v[2509]
    expected = -5 * (voltage_v - voltage_v.mean(axis=1, keepdims=True)) / 1200
    np.testing.assert_allclose(block.signed_offset[2520:2530], [expected] * 10, atol=1e-7)
    late = in_process("closed-loop", {"duration_s": 0.3, "network.delay_s": 0.0033}).read()
    first = [np.flatnonzero(each.level_adjustment == 0)[0] for each in (block, late)]
    assert first[1] - first[0] == 33


@pytest.mark.parametrize(
    "trouble",
    [
        {"network.outages": [{"start_s": 0.3, "duration_s": 0.1}]},
        {
            "events": [
                {"time_s": 0.3, "arm": "upper", "voltage_sensor": "frozen"},
                {"time_s": 0.4, "voltage_sensor": "healthy"},
            ]
        },
    ],
    ids=["stale", "sensor"],
)
def test_the_plant_falls_back_to_level_adjustment_and_returns(in_process, trouble):
    block = in_process("realistic", {"balancer": {}} | trouble).read()
    assert (block.level_adjustment[2500:3000] == 0).all()
    fallen = block.rows(4000, 4010) if "network.outages" in trouble else block.rows(3250, 4000)
    assert (fallen.level_adjustment == np.float32(0.02)).all()
    assert not fallen.signed_offset.any()
    assert (block.level_adjustment[-500:] == 0).all()


def test_uncertain_estimates_never_close_the_loop(in_process):
    overrides = {"duration_s": 0.2, "balancer.max_std_pct": 1e-6}
    assert not in_process("realistic", overrides).read().signed_offset.any()


def test_a_recording_of_a_closed_loop_replays_with_a_warning(in_process):
    overrides = {"duration_s": 0.2}
    original = in_process("closed-loop", overrides)
    replayed = in_process("closed-loop", overrides, plant=original.path)
    assert_same_estimates(replayed, original)
    assert any("the loop is open" in warning for warning in replayed.summary["warnings"])


def test_a_users_controller_plugs_in(in_process):
    own = {"balancer.controller": "examples.own_controller:ProportionalIntegral"}
    spread_v, _ = figures(in_process("closed-loop", own | {"duration_s": 1}))
    assert spread_v < figures(in_process("closed-loop", {"duration_s": 1}))[0]


def test_the_first_estimator_alone_feeds_the_balancer(in_process):
    def offsets(*names):
        return (
            in_process("closed-loop", {"duration_s": 0.05}, estimators=names).read().signed_offset
        )

    blind = "tests.own_estimators:Blind"
    assert offsets("edge-aware", blind).any()
    assert not offsets(blind, "edge-aware").any()


async def test_the_fallback_is_to_the_latest_level_that_an_event_or_the_user_set(tmp_path):
    outages = [{"start_s": start_s, "duration_s": 0.02} for start_s in (0.1, 0.15)]
    events = [{"time_s": time_s, "level_adjustment": time_s} for time_s in (0.05, 0.04, 0.19)]
    scenario = load_scenario("closed-loop", {"network.outages": outages, "events": events})
    async with CoSimulation(scenario, out=tmp_path, report=False, in_process=True) as simulation:
        by_event = (await simulation.step(1450)).level_adjustment
        simulation.set_inputs({"level_adjustment": 0.03})
        by_user = (await simulation.step(260)).level_adjustment
    assert by_event[[990, 1205, 1440]] == pytest.approx([0, 0.05, 0])
    assert by_user[[40, 255]] == pytest.approx([0, 0.03])


@pytest.mark.parametrize(("live", "due"), [(False, 20), (True, 10)])
def test_a_command_lasts_until_it_is_stale_or_withheld(live, due):
    inputs = {"signed_offset_upper_1": 0.0}
    plant = SimpleNamespace(live=live, arms=("upper",), command=lambda new, _: inputs.update(new))
    loop = ClosedLoop(load_scenario("closed-loop", {"balancer.stale_after_s": 0.003}), plant, None)
    answers = {10: 0.25, 100: 0.5, 110: np.nan, 260: 0.75}  # the last is for sample 200: too late
    in_force = []
    for taken in range(300):
        if taken in answers:
            commands = np.full((1, 1, 8), answers[taken])
            loop.take_reply(min(taken, 200) - 10, {"commands": commands})
        loop.apply(taken)
        in_force.append(inputs["signed_offset_upper_1"])
    expected = np.zeros(300)
    expected[due:50], expected[90 + due : 100 + due] = 0.25, 0.5
    assert in_force == expected.tolist()


class CommonMode(Controller):
    def update(self, voltage_v, current_a):
        return np.full(len(voltage_v), -1e-4 * current_a)


def test_a_controller_that_the_removal_of_the_mean_nulls_is_warned_of(in_process):
    def warned(overrides):
        run = in_process("closed-loop", {"duration_s": 0.05} | overrides)
        return [text for text in run.summary["warnings"] if "removes the offsets' mean" in text]

    (warning,) = warned({"balancer.controller": CommonMode})
    assert "[controller]" in warning
    assert not warned({})


def spreads_v(block):
    """The largest and the mean difference between an arm's modules, after the start."""
    spread_v = np.ptp(block.v_cap[2000:], axis=2)
    return np.array([spread_v.max(), spread_v.mean()])


def test_sorting_from_estimates_is_nearly_as_good_as_from_true_voltages(in_process):
    run = in_process("sorted", {"duration_s": 0.6})
    period = run.scenario.balancer.period_samples(run.scenario.sample_hz)
    sensed = {"balancer": None, "control.sort_every": period, "control.module_noise": 0.0}
    assert all(
        spreads_v(run.read()) <= 1.5 * spreads_v(simulate(load_scenario(run.scenario, sensed)))
    )


@pytest.mark.parametrize(
    "trouble",
    [
        {"network.outages": [{"start_s": 0.1, "duration_s": 0.05}]},
        {
            "events": [
                {"time_s": t, "voltage_sensor": s} for t, s in ((0.1, "missing"), (0.15, "healthy"))
            ]
        },
    ],
    ids=["stale", "doubtful"],
)
def test_without_estimates_the_modules_take_turns_and_sorting_then_returns(in_process, trouble):
    block = in_process("sorted", {"duration_s": 0.4} | trouble).read()
    fallen = block.rows(1200, 1500)
    if "events" in trouble:
        assert not fallen.signed_offset.any()
        assert np.ptp(fallen.duty.mean(axis=0), axis=1).max() < 0.05
    else:  # an outage leaves no record of them, but its first sample after does
        assert not block.signed_offset[1500].any()
    assert np.ptp(fallen.v_cap, axis=2).max() < 0.15 * 1200
    assert block.signed_offset[-100:].any(axis=2).all()


def test_the_plant_stops_where_a_command_goes_stale_and_a_lost_one_never_acts():
    inputs, outage = {}, {"start_s": 0.001, "duration_s": 0.002}
    scenario = load_scenario("closed-loop", {"network.outages": [outage]})
    plant = SimpleNamespace(live=False, arms=("upper",), command=lambda new, _: inputs.update(new))
    loop = ClosedLoop(scenario, plant, Impairment(scenario.network, scenario.sample_hz))
    loop.take_reply(0, {"commands": np.array([0.25, 0.5]).repeat(8).reshape(2, 1, 8)})
    assert [loop.apply(taken) for taken in (0, 20, 30)] == [20, 120, 120]
    assert inputs["signed_offset_upper_8"] == 0.25


def test_a_rigs_fallback_ignores_events_since_they_never_reach_it():
    scenario = load_scenario("closed-loop", {"events": [{"time_s": 0.0, "level_adjustment": 0.5}]})
    loop = ClosedLoop(scenario, SimpleNamespace(live=True, arms=("upper",)), None)
    loop.apply(10)
    assert loop.fallback_level == scenario.modulation.level_adjustment
