"""A user's tests. Run them with `pytest`; add `--mmc-plant=udp://...` to aim them at a rig."""

import pytest

from orchestrator import load_scenario
from orchestrator.testing import FaultyProxy, assert_error_below, assert_same_estimates

pytestmark = pytest.mark.asyncio


async def test_the_estimate_is_close(mmc_run):
    run = await mmc_run("realistic")
    assert_error_below(run, 0.4)
    assert run.summary["alarms"] == []


async def test_it_stays_close_on_a_bad_network(mmc_run):
    network = {"loss_share": 0.05, "delay_s": 0.0002, "seed": 1}
    run = await mmc_run(load_scenario("realistic", {"network": network}))
    assert run.summary["lost_samples"] > 0
    assert_error_below(run, 2.0)


async def test_nothing_is_lost_when_the_link_and_the_node_fail(
    mmc_run, mmc_simulation, mmc_broker, mmc_node
):
    undisturbed = await mmc_run("realistic", plant=None)  # the FMU, whatever --mmc-plant says
    async with (
        FaultyProxy(mmc_broker.url, drop=0.1, repeat=0.1, reorder=0.1) as proxy,
        mmc_simulation("realistic", plant=None, broker=proxy.url) as simulation,
    ):
        await simulation.step(5000)
        mmc_node.kill()
        await mmc_node.start()
        run = await simulation.run()
    assert_same_estimates(run, undisturbed)
