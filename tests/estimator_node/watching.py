"""Run an estimator and protection on blocks, with no broker and no duty channels."""

from dataclasses import replace

from estimator_node.estimators.registry import Registry
from estimator_node.protection.monitor import ArmProtection

REGISTRY = Registry()


def watch(scenario, blocks, estimator="edge-aware"):
    setups = [scenario.job_settings().setup(arm) for arm in scenario.converter.arms]
    arms = [
        (REGISTRY.create(estimator, each), ArmProtection(each, scenario.protection))
        for each in setups
    ]
    alarms = []
    for block in blocks:
        for place, (own, protection) in enumerate(arms):
            samples = replace(block, duty=None).arm_samples(place)
            alarms += protection.update(samples, own.update(samples), 1.0 + block.first)
    return sorted(alarms, key=lambda alarm: alarm.time_s)


def named(alarms):
    return [(alarm.kind, alarm.arm, alarm.module, alarm.active) for alarm in alarms]
