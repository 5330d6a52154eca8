"""Estimate a whole simulated block at once, with no run folder and no protection."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from estimator_node.estimator_calls import ComputeTime, update_arms
from estimator_node.estimators.outside import OutsideEstimator
from estimator_node.estimators.registry import Registry
from orchestrator.embedding.catalogue import catalogue_naming
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Array, Block


def estimate_v(
    name: str,
    options: Mapping[str, Any],
    scenario: Scenario,
    block: Block,
    spent: ComputeTime | None = None,
) -> Array:
    """By [sample, arm, module]. The paper's sensors give no duty, so no estimator gets it."""
    settings, measured = scenario.job_settings(), replace(block, duty=None)
    estimators = [
        registry_with(name).create(name, settings.setup(arm), options) for arm in settings.arms
    ]
    samples = [measured.arm_samples(arm) for arm in range(len(estimators))]
    try:
        results = update_arms(name, estimators, samples, spent or ComputeTime())
    finally:
        for each in estimators:
            if isinstance(each, OutsideEstimator):
                each.close()
    return np.stack([each.voltage_v for each in results], axis=1)


@functools.cache
def registry_with(name: str) -> Registry:
    """`name` may be a user's class or file."""
    return catalogue_naming([name], ()).estimators
