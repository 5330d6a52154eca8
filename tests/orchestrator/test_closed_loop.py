import numpy as np
import pytest

from orchestrator import CoSimulation, load_scenario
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
