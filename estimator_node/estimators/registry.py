"""The estimators that a node can run, by name."""

from typing import ClassVar

from estimator_node.estimators.base import Estimator
from estimator_node.plugins import Plugins

DEFAULT_ESTIMATOR = "edge-aware"
NEED_NO_CURRENT = ("current-sensorless",)
"""Those that estimate the arm current, so that a plant need not measure it."""


class Registry(Plugins[Estimator]):
    noun = "estimator"
    base = Estimator
    built_in: ClassVar = {
        "edge-aware": "estimator_node.estimators.edge_aware.estimator:EdgeAware",
        "conventional": "estimator_node.estimators.paper:Conventional",
        "compensated": "estimator_node.estimators.paper:Compensated",
        "arm-mean": "estimator_node.estimators.rivals.arm_mean:ArmMean",
        "adaline": "estimator_node.estimators.rivals.adaline:Adaline",
        "rls": "estimator_node.estimators.rivals.rls:Rls",
        "sliding-mode": "estimator_node.estimators.rivals.sliding_mode:SlidingMode",
        "dual-kalman": "estimator_node.estimators.rivals.dual_kalman:DualKalman",
        "two-step": "estimator_node.estimators.rivals.two_step:TwoStep",
        "energy": "estimator_node.estimators.rivals.energy:Energy",
        "pso": "estimator_node.estimators.rivals.swarm:Pso",
        "pso-parallel": "estimator_node.estimators.rivals.swarm:ParallelPso",
        "current-sensorless": (
            "estimator_node.estimators.rivals.current_sensorless:CurrentSensorless"
        ),
        "delay-compensated": "estimator_node.estimators.rivals.delay_compensated:DelayCompensated",
        "grouped-kalman": "estimator_node.estimators.rivals.grouped_kalman:GroupedKalman",
    }
