"""Real processes fail, and the estimates stay the same, bit for bit."""

import asyncio

import pytest

from orchestrator import CoSimulation, RunError, load_scenario, run
from orchestrator.link.history import History
from orchestrator.link.latency import Latencies, nagle_warning
from orchestrator.testing import Broker, FaultyProxy, Node, assert_same_estimates
from tests.orchestrator.plants.rig import rigs
from tests.processes import Mosquitto, free_port, started, until

pytestmark = pytest.mark.slow

FORGETFUL = "tests.own_estimators:Forgetful"
TROUBLED = "tests.own_estimators:Troubled"
# Long enough for two checkpoints, with an alarm before the first and the loop closed.
SCENARIO = load_scenario(
    "realistic",
    {
        "duration_s": 2.4,
        "estimator.names": ["edge-aware", "compensated"],
        "balancer.period_s": 0.02,
        "balancer.options.gain": 1.0,
        "events": [{"time_s": 0.4, "arm": "upper", "module": 2, "leakage_ohm": 100.0}],
        "link.dead_timeout_s": 120,
    },
)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    result = run(SCENARIO, in_process=True, out=tmp_path_factory.mktemp("run"), report=False)
    assert result.summary["alarms"]
    return result


@pytest.fixture(params=["embedded", "mosquitto"])
async def mmc_broker(request, tmp_path):
    async with Broker() if request.param == "embedded" else Mosquitto(tmp_path) as broker:
        yield broker


async def disturbed(make_simulation, scenario, disturb, at_samples, **options):
    """Disturbs the run while blocks are in flight."""
    marks, tasks = list(at_samples), []

    def on_progress(taken, _):
        if marks and taken >= marks[0] and all(task.done() for task in tasks):
            marks.pop(0)
            tasks.append(asyncio.ensure_future(disturb() or asyncio.sleep(0)))

    async with make_simulation(scenario, on_progress=on_progress, **options) as simulation:
        result = await simulation.run()
    await asyncio.gather(*tasks)
    assert not marks
    return result


def restart(service):
    def disturb():
        service.kill()
        return service.start()

    return disturb


async def test_faults_of_broker_node_and_network_change_nothing(
    mmc_simulation, mmc_broker, mmc_node, undisturbed, subtests
):
    def assert_unharmed(result, counter, least):
        assert_same_estimates(result, undisturbed)
        assert result.summary["alarms"] == undisturbed.summary["alarms"]
        assert result.summary["link"][counter] >= least

    with subtests.test("the broker is killed and restarted"):
        result = await disturbed(mmc_simulation, SCENARIO, restart(mmc_broker), [7000])
        assert_unharmed(result, "reconnects", 1)
    with subtests.test("the node is killed, before and after a checkpoint"):
        result = await disturbed(mmc_simulation, SCENARIO, restart(mmc_node), [3000, 15_000])
        assert_unharmed(result, "resumed", 2)
    async with FaultyProxy(mmc_broker.url) as proxy, Node(proxy.url, "behind") as node:
        with subtests.test("both connections are cut"):
            aim = {"broker": proxy.url, "node": node.name}
            result = await disturbed(mmc_simulation, SCENARIO, proxy.cut, [5000, 20_000], **aim)
            assert_unharmed(result, "reconnects", 2)
    async with FaultyProxy(mmc_broker.url, drop=0.1, repeat=0.1, reorder=0.1) as proxy:
        with subtests.test("a tenth is dropped, repeated and reordered"):
            result = await disturbed(mmc_simulation, SCENARIO, None, [], broker=proxy.url)
            assert_unharmed(result, "resent", 5)
            assert min(proxy.counts.values()) >= 10


@pytest.mark.parametrize("mmc_broker", ["embedded"], indirect=True)
async def test_eight_runs_at_once_each_match_their_solo_result(
    mmc_run, mmc_broker, mmc_node, in_process
):
    cases = [
        {"duration_s": 0.3, "truth.seed": seed, "link.block_samples": 100 + seed}
        for seed in range(8)
    ]
    async with Node(mmc_broker.url, "second") as second:
        results = await asyncio.gather(
            *(
                mmc_run(load_scenario("realistic", case), node=(mmc_node, second)[place % 2].name)
                for place, case in enumerate(cases)
            )
        )
    for case, result in zip(cases, results, strict=True):
        assert_same_estimates(result, in_process("realistic", case))


@pytest.fixture
def on_own_node(lab, tmp_path):
    def simulation(scenario, **options):
        aim = {"broker": lab["broker"], "node": tmp_path.name[:60], "out": tmp_path / "run"}
        return CoSimulation(scenario, report=False, **aim, **options)

    return Node(lab["broker"], tmp_path.name[:60], estimators=[FORGETFUL, TROUBLED]), simulation


async def test_an_estimator_with_no_checkpoint_is_sent_the_run_again(on_own_node, in_process):
    node, simulation = on_own_node
    overrides = {"duration_s": 2.4, "estimator.names": [FORGETFUL], "link.dead_timeout_s": 120}
    async with node:
        scenario = load_scenario("realistic", overrides)
        result = await disturbed(simulation, scenario, restart(node), [18_000])
    assert_same_estimates(result, in_process("realistic", overrides))


async def test_a_long_run_with_no_checkpoint_stops_keeping_its_samples(on_own_node, monkeypatch):
    monkeypatch.setattr("orchestrator.link.remote._MAX_REPLAY_BYTES", 100_000)
    histories = []
    monkeypatch.setattr(History, "close", lambda self: histories.append(len(self)))
    node, simulation = on_own_node
    overrides = {"duration_s": 2, "estimator.names": [FORGETFUL], "link.dead_timeout_s": 120}
    async with node, simulation(load_scenario("realistic", overrides)) as running:
        await running.step(15_000)
        await restart(node)()
        with pytest.raises(RunError, match=r"at sample 15000: it has restarted .*no checkpoint"):
            await running.run()
    assert any("has no state()" in each for each in running.result.summary["warnings"])
    assert histories[-1] <= running.scenario.link.blocks_in_flight + 1


async def test_a_dead_node_is_named_with_the_sample_and_the_limit(on_own_node):
    node, simulation = on_own_node
    running = simulation(
        load_scenario("realistic", {"link.dead_timeout_s": 3}), estimators=[TROUBLED]
    )
    async with node, running:
        await running.step(1234)
        node.kill()
        with pytest.raises(
            RunError, match=rf"'{node.name}' at sample 1234 .*dead_timeout_s.* dead"
        ):
            await running.run()
    assert (running.result.summary["status"], running.result.estimated_samples) == ("failed", 1234)


@pytest.mark.parametrize(("sleep_s", "slow_timeout_s"), [(2.5, 100), (1000, 4)])
async def test_a_slow_node_is_told_from_a_dead_one(on_own_node, sleep_s, slow_timeout_s):
    node, simulation = on_own_node
    overrides = {
        "duration_s": 0.01,
        "estimator": {"names": [TROUBLED], "options": {TROUBLED: {"sleep_s": sleep_s}}},
        "link": {"dead_timeout_s": 3, "slow_timeout_s": slow_timeout_s},
    }
    async with node, simulation(load_scenario("realistic", overrides)) as running:
        if sleep_s < slow_timeout_s:
            assert (await running.run()).summary["link"]["resent"] == 0
        else:
            with pytest.raises(RunError, match=r"alive but slow.*slow_timeout_s = 4"):
                await running.run()


async def test_a_live_rig_is_recorded_while_the_node_is_away(on_own_node, in_process):
    node, simulation = on_own_node
    url = f"tcp://127.0.0.1:{free_port()}?format=labview"
    scenario = load_scenario("realistic", {"duration_s": 2, "link.dead_timeout_s": 2})
    taken = [0]
    options = {"plant": url, "on_progress": lambda n, _: taken.append(n)}
    async with node, simulation(scenario, **options) as rig:
        with started("emulate", "realistic", url, "--set", "duration_s=inf"):
            await rig.step(3000)
            node.kill()
            finishing = asyncio.create_task(rig.run())
            await until(lambda: taken[-1] == 20_000)
            await asyncio.sleep(2.5)  # the samples have ended, and dead_timeout_s has passed
            await node.start()
            result = await finishing
    assert (result.summary["lost_samples"], result.summary["link"]["resumed"]) == (0, 1)
    assert result.summary["link"]["max_backlog_s"] == pytest.approx(1.7)
    assert any("1.7 s behind the rig" in each for each in result.summary["warnings"])
    assert_same_estimates(result, in_process(scenario, plant=result.path))


async def test_a_backlog_is_made_of_full_blocks_so_that_it_can_be_made_up(on_own_node, monkeypatch):
    monkeypatch.setattr("orchestrator.engine.loop._LONGEST_GATHER_S", 1000)
    node, simulation = on_own_node
    url, taken = rigs.free_url("udp", "format=labview"), []
    keys = {"rig__silence_timeout_s": 60.0, "link__blocks_in_flight": 1}
    options = {"plant": url, "estimators": [FORGETFUL], "on_progress": lambda n, _: taken.append(n)}
    async with node, simulation(rigs.scenario_of(9000, **keys), **options) as running:
        node.kill()
        going = asyncio.create_task(running.run())
        with rigs.udp_rig(url) as rig:
            for first in range(0, 1200, 50):
                rig.send(
                    b"".join(rigs.labview(k, rigs.sample(k)) for k in range(first, first + 50))
                )
                await asyncio.sleep(0.01)
            await until(lambda: len(taken) > 1)
        going.cancel()
        await asyncio.wait([going])
    assert taken[1] - taken[0] == 1000


def test_a_long_backlog_waits_on_disk():
    history, frames = History(memory_bytes=25), {n: bytes([n]) * 10 for n in range(9)}
    history.update(frames)
    for sequence in range(4):
        del history[sequence], frames[sequence]
    history[9] = frames[9] = b"after some were freed"
    assert dict(history) == frames
    history.close()


@pytest.mark.parametrize(("transit_s", "warns"), [(0.001, False), (0.042, True), (0.08, False)])
def test_a_plateau_at_40_ms_is_diagnosed(transit_s, warns):
    transit = Latencies()
    for step in range(100):
        transit.add(transit_s * (1 + step / 1000))
    assert transit.percentile(0.99) == pytest.approx(transit_s * 1.098, rel=0.01)
    assert ("set_tcp_nodelay" in (nagle_warning(transit) or "")) == warns
