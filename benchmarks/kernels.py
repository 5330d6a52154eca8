"""The plant and the filters, with no broker."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.measuring import Result, Timed, interleaved, microseconds, ratios, timed
from estimator_node.estimators.paper import default_measurement_noise_v, default_process_noise_v
from estimator_node.estimators.registry import Registry
from estimator_node.job import Catalogue, Job
from estimator_node.protocol.frames import Kind, Message
from orchestrator import Scenario, export_fmu, load_scenario
from orchestrator.plants.simulated.simulation import open_simulation, simulate
from orchestrator.signals import measured_arrays
from tests.estimator_node.converters import resized


def long_arm(modules: int, duration_s: float, seed: int = 0) -> Scenario:
    """`realistic` with more modules, and a carrier whose edges the samples do not keep missing."""
    return resized(modules, seed, {"modulation.carrier_hz": 1973.0, "duration_s": duration_s})


def stepping_time(scenario: Scenario) -> Timed:
    def seconds() -> float:
        with open_simulation(scenario) as simulation:
            return timed(lambda: simulation.advance(scenario.samples or 0))()

    return seconds


def filter_time(scenario: Scenario, name: str) -> Timed:
    """Every arm on one core, with no duty channels, which is the harder case."""
    block, registry = replace(simulate(scenario), duty=None), Registry()
    setups = [scenario.job_settings().setup(arm) for arm in scenario.converter.arms]
    samples = [block.arm_samples(arm) for arm in range(len(setups))]

    def seconds() -> float:
        filters = [registry.create(name, setup) for setup in setups]
        return timed(lambda: [f.update(s) for f, s in zip(filters, samples, strict=True)])()

    return seconds


def plant() -> Iterator[Result]:
    from tests.spice_trace import spice_trace

    scenario = load_scenario("level-adjusted", {"duration_s": 0.1})
    traces = []
    ours, theirs = interleaved(
        3, stepping_time(scenario), timed(lambda: traces.append(spice_trace(scenario)))
    )
    apart_pct = np.abs(simulate(scenario).v_cap - traces[0].v_cap).max() / 12
    detail = f"{microseconds(ours, 1000)} a sample; capacitors agree within {apart_pct:.2g} %"
    yield Result("The plant", "ngspice", ratios(theirs, ours), reach=1000, detail=detail)


def stepping() -> Iterator[Result]:
    import fmpy

    scenario = load_scenario("realistic")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.fmu")
        export_fmu(scenario, path)

        def ours_whole() -> None:
            with open_simulation(scenario, path) as simulation:
                simulation.advance(10_000)

        def theirs_whole() -> None:
            rows = fmpy.simulate_fmu(str(path), stop_time=1, output_interval=1e-4, validate=False)
            assert len(rows) > 10_000

        ours, theirs = interleaved(5, timed(ours_whole), timed(theirs_whole))
    detail = f"{microseconds(ours, 10_000)} a sample; both include loading the file"
    work = "Stepping the FMU, every sample"
    yield Result(work, "`fmpy.simulate_fmu`", ratios(theirs, ours), reach=3, detail=detail)


def conventional() -> Iterator[Result]:
    from filterpy.kalman import KalmanFilter

    scenario = load_scenario("realistic")
    block, setup = simulate(scenario), scenario.job_settings().setup("upper")
    volts_per_amp = 1 / (scenario.sample_hz * scenario.converter.capacitance_f)
    last_v = []

    def with_filterpy() -> None:
        for arm in range(2):
            peer = KalmanFilter(8, 1, 1)
            peer.x[:], peer.P = 1200, np.eye(8) * 60**2
            peer.Q *= default_process_noise_v(setup) ** 2
            peer.R *= default_measurement_noise_v(setup) ** 2
            gates, before = block.gates[:, arm, None].astype(float), (np.zeros((8, 1)), 0.0)
            for k, row in enumerate(gates):
                peer.predict(u=before[1], B=before[0])
                peer.update(block.v_arm[k, arm], H=row)
                before = volts_per_amp * row.T, block.i_arm[k, arm]
            last_v.append(peer.x[:, 0])

    ours, theirs = interleaved(5, filter_time(scenario, "conventional"), timed(with_filterpy))
    own_v = Registry().create("conventional", setup).update(block.arm_samples(0)).voltage_v[-1]
    np.testing.assert_allclose(own_v, last_v[0], rtol=1e-8)
    detail = f"{microseconds(ours, 10_000)} a sample, both arms; the estimates agree"
    work = "The `conventional` filter"
    yield Result(work, "FilterPy", ratios(theirs, ours), reach=50, detail=detail)


def _node_time(scenario: Scenario) -> Timed:
    """The node's whole job, protection included, with the arms spread over the cores."""
    block = replace(simulate(scenario), duty=None)
    parts = (block.rows(row, row + 500) for row in range(0, len(block), 500))
    requests = [Message(Kind.SAMPLES, "", arrays=measured_arrays(part)) for part in parts]

    def seconds() -> float:
        job = Job(scenario.job_settings(), Catalogue())
        return timed(lambda: [job.answer(request).kind for request in requests])()

    return seconds


def edge_aware() -> Iterator[Result]:
    for modules, cores, reach in ((8, 1, None), (100, 1, 1), (200, 2, 1), (400, 2, None)):
        scenario = long_arm(modules, 1)
        timer = filter_time(scenario, "edge-aware") if cores == 1 else _node_time(scenario)
        (ours,) = interleaved(3, timer)
        work = f"`edge-aware`, two arms of {modules} modules"
        where = "on one core" if cores == 1 else "on two cores, with protection"
        detail = f"{microseconds(ours, 10_000)} a sample {where}"
        yield Result(work, "real time", [1 / each for each in ours], reach=reach, detail=detail)
