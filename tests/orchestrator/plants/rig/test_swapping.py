"""The promise itself: only the plant changes, and one node serves them all."""

import signal

import numpy as np
import pytest
import pytest_asyncio
from pyarrow import parquet

from orchestrator import CoSimulation, export_run
from orchestrator.testing import Broker, Node
from tests.orchestrator.plants.rig.rigs import emulator_thread, free_url, scenario_of
from tests.processes import started

in_module_loop = pytest.mark.asyncio(loop_scope="module")
PATIENT_RIG = {"rig__connect_timeout_s": 120.0, "rig__silence_timeout_s": 60.0}
SCENARIO = scenario_of(1500, **PATIENT_RIG)
FLOAT32_V = float(np.spacing(np.float32(SCENARIO.converter.dc_link_v)))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def on_node(tmp_path_factory):
    """Makes co-simulations that all use one node process."""
    async with Broker() as broker, Node(broker.url) as node:
        shared = {"broker": broker.url, "node": node.name, "report": False}
        yield lambda scenario, **options: CoSimulation(
            scenario, out=tmp_path_factory.mktemp("run"), **shared, **options
        )


async def run_on(on_node, plant):
    async with on_node(SCENARIO, plant=plant) as simulation:
        return await simulation.run()


def voltages(run):
    (estimates,) = run.read().estimates.values()
    return estimates.voltage_v


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def expected(on_node, tmp_path_factory):
    """The FMU's estimates with and without its duties, which the default frame lacks."""
    fmu_run, folder = await run_on(on_node, None), tmp_path_factory.mktemp("reference")
    export_run(fmu_run, folder / "all.parquet")
    table = parquet.read_table(folder / "all.parquet")
    duties = [name for name in table.column_names if name.startswith("duty")]
    parquet.write_table(table.drop_columns(duties), folder / "gates.parquet")
    gates_only = await run_on(on_node, folder / "gates.parquet")
    return {True: voltages(fmu_run), False: voltages(gates_only)}


@in_module_loop
@pytest.mark.parametrize(
    ("scheme", "query", "tolerance_v"),
    [
        ("udp", "format=opal-asyncip&extra=duty_*", 0),
        ("udp", "format=opal-asyncip&extra=duty_*&header=padded", 0),
        ("udp", "format=villas-binary&extra=duty_*", 4 * FLOAT32_V),
        ("udp", "format=raw&extra=duty_*", 4 * FLOAT32_V),
        ("tcp", "format=raw&extra=duty_*&types=float64&byte_order=big", 0),
        ("tcp", "format=labview&extra=duty_*", 0),
        ("udp", "format=opal-asyncip", 0),
    ],
)
async def test_every_plant_gives_the_same_estimates(
    on_node, expected, tmp_path, scheme, query, tolerance_v
):
    url = free_url(scheme, query)
    with emulator_thread(SCENARIO, url, samples_per_frame=5):
        live = await run_on(on_node, url)
    assert (live.summary["status"], live.summary["lost_samples"]) == ("complete", 0)
    np.testing.assert_allclose(voltages(live), expected["duty" in query], rtol=0, atol=tolerance_v)
    export_run(live, tmp_path / "recording.parquet")
    replayed = await run_on(on_node, tmp_path / "recording.parquet")
    np.testing.assert_array_equal(voltages(replayed), voltages(live))


@in_module_loop
async def test_the_loop_closes_through_the_emulator(on_node):
    # A busy machine delays commands by any amount, so they are small and never too old.
    patient = {"max_offset": 0.002, "stale_after_s": 300.0}
    scenario = scenario_of(np.inf, "closed-loop", balancer=patient, **PATIENT_RIG)
    url = free_url("tcp", "format=labview&extra=command,v_cap_*")
    arguments = ("closed-loop", url, "--set", "duration_s=inf", "--watchdog-s", 300)
    with started("emulate", *arguments) as rig:
        async with on_node(scenario, plant=url, allow_commands=True) as simulation:
            while not (block := await simulation.step(1000)).signed_offset.any(axis=(1, 2)).all():
                pass
        rig.send_signal(signal.SIGINT)
        assert "commands received" in rig.communicate()[0]
    assert rig.returncode == 0
    assert (block.level_adjustment == 0).all()
    assert abs(block.signed_offset).max() <= np.float32(0.002)
    (estimates,) = block.estimates.values()
    assert abs(estimates.voltage_v - block.v_cap).max() < 0.005 * scenario.converter.rated_module_v
    assert simulation.result.summary["plant_counters"]["unknown_echo_samples"] == 0
