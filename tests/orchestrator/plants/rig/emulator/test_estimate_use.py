"""The emulator sorts by the estimates that it is sent, and gives them to its controller."""

import asyncio
import contextlib
from collections import deque

import numpy as np
import pytest

from orchestrator import ConverterController, CoSimulation, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from tests.orchestrator.plants.rig.emulator.driving import drive, running, slow_sorted
from tests.orchestrator.plants.rig.rigs import free_url, scenario_of
from tests.processes import until

KEYS = {
    "rig__commands": ["command", "estimate_time", "trusted_*", "v_est_*", "v_std_*"],
    "rig__extra": ["v_cap_*"],
}


def spread_v(v_cap):
    return np.ptp(v_cap, axis=2).max()


def sensed_spread_v(scenario, start):
    """Sorted from true voltages at the same period, with no delay."""
    keys = {"balancer": None, "control.sort_every": 10, "control.module_noise": 0.0}
    return spread_v(simulate(load_scenario(scenario, keys)).v_cap[start:])


def sorted_from(answer, **settings):
    """`answer` gets the rows of the last ten frames, and gives the time, trust and voltages."""
    scenario, past = scenario_of(2000, "sorted", **KEYS), deque(maxlen=10)

    def law(rows):
        past.append(rows[-1])
        return [*answer(past), *[1] * 24]

    rows, emulator = drive(scenario, law, samples_per_frame=10, **settings)
    return rows[1000:, -24:].reshape(-1, 2, 12), emulator.counters


def test_voltages_that_are_ten_milliseconds_old_sort_as_well_as_new_ones():
    v_cap, _ = sorted_from(lambda past: [past[0][0], 1, 1, *past[0][-24:]], start_time_s=250.0)
    assert spread_v(v_cap) < 1.5 * sensed_spread_v(scenario_of(2000, "sorted"), 1000)


@pytest.mark.parametrize(
    ("answer", "rotating"),
    [
        (lambda past: [past[-1][0], 0, 0, *past[-1][-24:]], True),
        (lambda past: [past[-1][0] - 0.101, 1, 1, *past[-1][-24:]], True),
        (lambda past: [past[-1][0], 1, 0, *past[-1][-24:]], False),
    ],
    ids=["untrusted", "stale", "one arm"],
)
def test_modules_take_turns_unless_their_estimates_are_trusted_and_fresh(answer, rotating):
    v_cap, counters = sorted_from(answer)
    rotated = simulate(scenario_of(2000, "sorted")).v_cap[1000:]
    assert np.array_equal(v_cap, rotated) == rotating
    assert spread_v(v_cap[:, 1:]) > 0.7 * spread_v(rotated[:, 1:])
    assert counters["samples_on_estimates"] == 0


def test_a_controller_gets_them_until_they_are_stale_and_again_when_they_come_back():
    seen = {}

    class Watching(ConverterController):
        def step(self, measured):
            values = (measured.estimate_time_s, measured.v_est[1, 7], measured.v_std[1, 7])
            seen[round(measured.time_s * 1e3)] = values
            return {"offset": np.zeros((2, 8))}

    def law(rows):
        return [0.001 if rows[-1, 0] < 0.02 else 0.019, 1, 1, *[1234] * 16, *[5] * 16]

    controller = {"source": Watching, "sets": "offsets", "estimates_period_s": 0.001}
    keys = KEYS | {"controller": controller | {"period_s": 0.001}, "rig__stale_after_s": 0.01}
    _, emulator = drive(scenario_of(250, **keys), law, samples_per_frame=10)
    assert [seen[5], seen[15], seen[22]] == [(0.001, 1234, 5), (0, 1200, 1200), (0.019, 1234, 5)]
    assert emulator.counters["estimate_fallbacks"] == 1


@pytest.mark.slow
async def test_the_nodes_estimates_sort_it_and_it_falls_back_while_the_node_is_dead(
    mmc_node, tmp_path
):
    keys = {"duration_s": np.inf, "rig.commands": KEYS["rig__commands"]}
    scenario = slow_sorted(20, keys | {"rig.silence_timeout_s": 60.0})
    url = free_url("tcp", "format=labview")
    options = {"broker": mmc_node.broker, "node": mmc_node.name, "out": tmp_path, "report": False}

    async def until_more(counter, count):
        before = emulator.counters.get(counter, 0)
        await until(lambda: going.done() or emulator.counters.get(counter, 0) >= before + count)
        assert not going.done(), going.exception()

    with contextlib.ExitStack() as stack:
        async with CoSimulation(scenario, plant=url, allow_commands=True, **options) as simulation:
            emulator = stack.enter_context(running(scenario, url, samples_per_frame=10))
            going = asyncio.create_task(simulation.step(10**9))
            await until_more("samples_on_estimates", 500)
            mmc_node.kill()
            await until_more("samples", 2000)  # twice as long as estimates last
            while_dead = emulator.counters
            await until_more("samples", 100)
            assert emulator.counters["samples_on_estimates"] == while_dead["samples_on_estimates"]
            assert while_dead["estimate_fallbacks"] > 0
            await mmc_node.start()
            await until_more("samples_on_estimates", 500)
            going.cancel()
            await asyncio.wait([going])
