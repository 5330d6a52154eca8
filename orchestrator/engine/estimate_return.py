"""Send the first estimator's newest result back to a rig, with the verdict on trust."""

import numpy as np

from estimator_node.protocol.payloads import estimate_key
from estimator_node.settings import BalancerSettings
from orchestrator.engine.alarm_log import AlarmLog
from orchestrator.engine.impairment import Impairment
from orchestrator.plants.base import Plant
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Arrays


class EstimateReturn:
    """An arm is trusted when the balancer would act on it: no alarm doubts it, and σ is small."""

    def __init__(
        self, scenario: Scenario, plant: Plant, alarms: AlarmLog, impairment: Impairment | None
    ) -> None:
        self._plant, self._alarms, self._impairment = plant, alarms, impairment
        self._on_their_way: list[tuple[int, tuple[int, Array, Array, Array]]] = []
        """Estimates that `[network]` delays, each after the sample at which it is due."""
        balancer, controller = scenario.balancer or BalancerSettings(), scenario.controller
        asked = controller.estimates_period_samples(scenario.sample_hz) if controller else 0
        self.period = asked or balancer.period_samples(scenario.sample_hz)
        """The samples from one to the next, if the node keeps up."""
        per_cent_v = scenario.converter.rated_module_v / 100
        self._max_std_v = balancer.max_std_pct * per_cent_v
        self._assumed_std_v = scenario.protection.assumed_std_pct * per_cent_v

    def take(self, last: int, estimates: Arrays) -> None:
        """The estimates of the block that ends with sample `last`. Its alarms are in the log."""
        voltage_v = estimates[estimate_key(0, "voltage_v")][-1]
        doubted = self._alarms.doubted_arms()
        trusted = np.array([arm not in doubted for arm in self._plant.arms])
        if (stated_v := estimates.get(estimate_key(0, "std_v"))) is None:
            std_v = np.full(voltage_v.shape, self._assumed_std_v)
        else:
            std_v = stated_v[-1].astype(float)
            trusted &= (std_v <= self._max_std_v).all(axis=1)
        if (lag := self._impairment.answer_lag(last) if self._impairment else 0) is not None:
            self._on_their_way.append((last + lag, (last, voltage_v, std_v, trusted)))
        if arrived := [place for place, (due, _) in enumerate(self._on_their_way) if due <= last]:
            self._plant.give_estimates(*self._on_their_way[arrived[-1]][1])
            del self._on_their_way[: arrived[-1] + 1]  # those that were overtaken too
