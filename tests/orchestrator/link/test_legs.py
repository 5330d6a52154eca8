"""A node for each leg gives what one node gives."""

import contextlib

import numpy as np
import pytest

from estimator_node.job import Catalogue
from estimator_node.protocol.frames import Kind
from orchestrator import CoSimulation, InputError, RunError, load_scenario
from orchestrator.link.legs import LegLink, SplitLink
from orchestrator.link.local import LocalLink
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import blanked, measured_arrays
from orchestrator.testing import assert_same_estimates
from tests.nodes import serving

NODES = ["leg-a", "leg-b", "leg-c"]


@pytest.mark.slow
async def test_three_nodes_give_what_one_gives_though_one_is_restarted(lab, tmp_path, in_process):
    # One leg's failed sensor opens the loop of all three, and its node then restarts.
    failing = [(0.05, "frozen"), (0.1, "healthy")]
    keys = {
        "duration_s": 1.15,
        "balancer": {"period_s": 0.025, "options": {"gain": 1.0}},
        "events": [{"time_s": t, "arm": "b_lower", "voltage_sensor": s} for t, s in failing],
        "link": {"dead_timeout_s": 120, "estimates_every": 7},
    }
    url = lab["broker"]
    options = {"broker": url, "node": NODES, "out": tmp_path / "run", "report": False}
    async with serving(url, NODES[0]), serving(url, NODES[2]), contextlib.AsyncExitStack() as stack:
        async with serving(url, NODES[1]) as node:
            running = CoSimulation(load_scenario("three-phase", keys), **options)
            await stack.enter_async_context(running)
            await running.step(10_600)  # past a checkpoint
            assert len(node.runs) == 1
        async with serving(url, NODES[1]):
            result = await running.run()
    alone = in_process("three-phase", keys)
    assert_same_estimates(result, alone)
    assert result.summary["link"]["resumed"] == 1
    assert result.summary["node"] == "leg-a, leg-b, leg-c"
    assert "voltage-sensor" in {alarm["kind"] for alarm in result.alarms()}
    assert list(result.alarms()) == list(alone.alarms())
    commanded = result.read().signed_offset.any(axis=2)
    assert (commanded == commanded[:, :1]).all()
    assert not commanded[900:2000].any()
    assert commanded[-250:].any()
    found, expected = (each.summary["estimators"]["edge-aware"] for each in (result, alone))
    assert found["health"] == expected["health"]
    assert found["compute_us"] > 0


def split(job, **other_legs):
    jobs = {phase: other_legs.get(phase, job).of_leg(phase) for phase in job.legs}
    return SplitLink(
        [LegLink(p, p, job.legs[p], LocalLink(own, Catalogue())) for p, own in jobs.items()]
    )


async def test_a_leg_that_falls_silent_raises_its_alarms_and_a_lost_link_none():
    scenario = load_scenario("three-phase", {"duration_s": 0.15})
    job, signals = scenario.job_settings(), measured_arrays(simulate(scenario))
    signals = {name: blanked(values, slice(200, 600)) for name, values in signals.items()}
    for name in ("v_arm", "i_arm", "gates"):
        signals[name][:, 2:4] = blanked(signals[name][:, 2:4], slice(900, None))
    one, three = [
        await link.exchange(Kind.SAMPLES, signals)
        for link in (LocalLink(job, Catalogue()), split(job))
    ]
    assert {alarm["arm"] for alarm in three.fields["alarms"]} == {"b_upper", "b_lower"}
    assert min(alarm["time_s"] for alarm in three.fields["alarms"]) > 0.09
    assert sorted(map(str, three.fields["alarms"])) == sorted(map(str, one.fields["alarms"]))
    for name, array in one.arrays.items():
        np.testing.assert_array_equal(three.arrays[name], array)


async def test_nodes_that_answer_unlike_are_named():
    scenario = load_scenario("three-phase", {"duration_s": 0.001})
    job = scenario.job_settings()
    link = split(job, c=job.model_copy(update={"estimators": {"arm-mean": {}}}))
    with pytest.raises(RunError, match="'a', 'b', 'c' do not all give estimates/0/std_v alike"):
        await link.exchange(Kind.SAMPLES, measured_arrays(simulate(scenario)))


@pytest.mark.parametrize(("preset", "count"), [("three-phase", 2), ("realistic", 3)])
async def test_the_nodes_must_match_the_legs(lab, preset, count):
    with pytest.raises(InputError, match=f"{count} nodes are named.*one for each leg"):
        await CoSimulation(preset, broker=lab["broker"], node=NODES[:count]).__aenter__()
