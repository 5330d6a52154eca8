"""What a run of `hvdc` costs besides its filter, in processor time for a sample of both arms."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measuring import Result
from estimator_node.balancer.balancer import Balancer
from estimator_node.balancer.controllers import Controllers
from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protocol.frames import Kind, Message, decode, encode
from estimator_node.protocol.payloads import SamplesCheck, estimate_key
from estimator_node.protocol.thinning import thinned
from orchestrator import Block, Run, load_scenario, run
from orchestrator.plants.simulated.simulation import open_simulation
from orchestrator.report.building import write_report
from orchestrator.results.recorder import Recorder
from orchestrator.results.summary import judged
from orchestrator.signals import Arrays, measured_arrays
from plant_models.signals import SIGNALS

_SAMPLES, _BLOCK = 1000, 50
_THINNED = 10


def long_job() -> Iterator[Result]:
    scenario = load_scenario("hvdc", {"duration_s": _SAMPLES / 10_000})
    with tempfile.TemporaryDirectory() as folder:
        recorded = run(scenario, in_process=True, report=False, out=Path(folder, "run"))
        blocks = [recorded.read(first, first + _BLOCK) for first in range(0, _SAMPLES, _BLOCK)]
        yield from _node(recorded, blocks)
        yield _plant(recorded, blocks)
        for every in (1, _THINNED):
            yield from _wire_and_disk(recorded, blocks, every)
        yield _cost("scores", lambda: judged(recorded, recorded.summary, None))
        yield _cost("the report, whose cost is mostly fixed", lambda: write_report([recorded]))


def _cost(part: str, work: Callable[[], object], rounds: int = 3) -> Result:
    times_us = []
    for _ in range(rounds):
        start_s = time.process_time()
        work()
        times_us.append(1e6 * (time.process_time() - start_s) / _SAMPLES)
    return Result(f"`hvdc`: {part}", "", times_us, "µs")


def _node(recorded: Run, blocks: list[Block]) -> Iterator[Result]:
    job = recorded.scenario.job_settings()
    setups = [job.setup(arm) for arm in job.arms]
    samples = [[block.arm_samples(arm) for arm in range(len(setups))] for block in blocks]
    filters = [Registry().create(DEFAULT_ESTIMATOR, setup) for setup in setups]
    estimates = [[f.update(s) for f, s in zip(filters, own, strict=True)] for own in samples]

    def protect() -> None:
        protections = [ArmProtection(setup, job.protection) for setup in setups]
        for block, *arms in zip(blocks, samples, estimates, strict=True):
            for protection, measured, estimated in zip(protections, *arms, strict=True):
                protection.update(measured, estimated, job.origin + block.first)

    def balance() -> None:
        balancer = Balancer(job, Controllers())
        for block, *arms in zip(blocks, samples, estimates, strict=True):
            for row in balancer.rows(block.first, len(block)):
                balancer.command(row, *arms)

    yield _cost("protection", protect)
    yield _cost("the balancer", balance)


def _plant(recorded: Run, blocks: list[Block]) -> Result:
    scenario = recorded.scenario
    assert scenario.balancer is not None
    period = scenario.balancer.period_samples(scenario.sample_hz)
    names = SIGNALS["signed_offset"].columns(scenario.converter, recorded.arms)
    orders = [row for block in blocks for row in block.signed_offset[::period]]  # type: ignore[index]

    def step() -> None:
        for order in orders:
            offsets = dict(zip(names, order.ravel().tolist(), strict=True))
            simulation.set_inputs(offsets | {"level_adjustment": 0.0})
            simulation.advance(period)

    with open_simulation(scenario, with_node=True) as simulation:
        return _cost("the plant, with its commands", step)


def _wire_and_disk(recorded: Run, blocks: list[Block], every: int) -> Iterator[Result]:
    scenario = load_scenario(recorded.scenario, {"link.estimates_every": every})
    check, run_id = SamplesCheck(scenario.job_settings()), recorded.summary["run"]

    def reply(block: Block) -> Arrays:
        arrays = block.estimates[DEFAULT_ESTIMATOR].arrays().items()
        return thinned({estimate_key(0, key): each for key, each in arrays}, block.first, every)

    def exchange() -> None:
        for block in blocks:
            request = Message(Kind.SAMPLES, run_id, arrays=measured_arrays(block))
            check(decode(encode(request)).arrays)
            decode(encode(Message(Kind.ESTIMATES, run_id, arrays=reply(block))))

    def record() -> None:
        with tempfile.TemporaryDirectory() as folder:
            recorder = Recorder(Path(folder), scenario, {"origin": 1.0})
            for block in blocks:
                recorder.add_signals(block)
                recorder.add_estimates(reply(block), [])
            recorder.close()

    yield _cost(f"frames at both ends, `estimates_every = {every}`", exchange)
    yield _cost(f"the recorder, `estimates_every = {every}`", record)
