"""The estimates that a converter controller is given, and when."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.payloads import estimate_key
from orchestrator.plants.simulated.own_controller import Floats
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Arrays, Block, measured_arrays


@dataclass(frozen=True)
class Estimate:
    """The first estimator's result once `taken` samples had been taken, by [arm, module]."""

    taken: int
    voltage_v: Floats
    std_v: Floats


class EstimateFeed:
    """Each period's last estimate reaches the controller a period later, as a balancer's would."""

    def __init__(self, scenario: Scenario, arms: tuple[str, ...]) -> None:
        assert scenario.controller is not None
        self.period = scenario.controller.estimates_period_samples(scenario.sample_hz)
        converter = scenario.converter
        nameplate_v = np.full((len(arms), converter.modules), converter.rated_module_v)
        self._latest = Estimate(0, nameplate_v, nameplate_v)  # as unsure as it is large
        self._coming: deque[tuple[int, Estimate]] = deque()

    def period_ends(self, first: int, reply: Arrays) -> Iterator[Estimate]:
        """The estimates that end a period, in the node's reply to the block from sample `first`."""
        voltage_v, std_v = reply[estimate_key(0, "voltage_v")], reply.get(estimate_key(0, "std_v"))
        for row in range(-(first + 1) % self.period, len(voltage_v), self.period):
            std = np.full(voltage_v.shape[1:], np.nan) if std_v is None else std_v[row]
            yield Estimate(first + row + 1, voltage_v[row].astype(float), std.astype(float))

    def add(self, estimate: Estimate, lag: int = 0) -> None:
        """`lag` is the network's delay, in samples."""
        self._coming.append((estimate.taken + self.period + lag, estimate))

    def give(self, estimate: Estimate) -> None:
        """One that has had its delay already, on a rig's link."""
        self._latest = estimate

    def latest(self, taken: int) -> Estimate:
        while self._coming and self._coming[0][0] <= taken:
            self._latest = self._coming.popleft()[1]
        return self._latest


class LocalEstimator:
    """Fills a feed where no node answers the plant: the same estimator, in this process."""

    def __init__(self, scenario: Scenario, arms: tuple[str, ...], feed: EstimateFeed) -> None:
        from estimator_node.job import warmed_job  # only this needs the filters
        from orchestrator.embedding.catalogue import catalogue_naming

        job, name = scenario.job_settings(arms), scenario.estimator.names[0]
        job = job.model_copy(update={"estimators": {name: job.estimators[name]}, "balancer": None})
        self._job, self._feed = warmed_job(job, catalogue_naming([name], [])), feed

    def next_stop(self, taken: int) -> int:
        """How far the plant may go before this must see its samples."""
        return (taken // self._feed.period + 1) * self._feed.period

    def take(self, block: Block) -> None:
        reply = self._job.answer(Message(Kind.SAMPLES, "", arrays=measured_arrays(block)))
        for estimate in self._feed.period_ends(block.first, reply.arrays):
            self._feed.add(estimate)
