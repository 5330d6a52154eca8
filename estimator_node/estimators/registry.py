"""The estimators that a node can run, by name."""

from typing import ClassVar

from estimator_node.estimators.base import Estimator
from estimator_node.plugins import Plugins

DEFAULT_ESTIMATOR = "edge-aware"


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
    }
