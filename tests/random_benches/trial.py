"""Run the estimator and protection on a bench's recording, in this process."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimator_node.estimators.base import ArmEstimates, ArmSamples, Estimator
from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import Alarm
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.model import Scenario
from orchestrator.signals import Block
from tests.random_benches.bench import Bench, draw_bench
from tests.random_benches.simulators import record

_REGISTRY = Registry()
_REAL_SHARES = (-0.05, 4.0)
"""Of rated voltage. Both simulators let a capacitor pass these, which no real one does."""


@dataclass(frozen=True)
class ArmTrial:
    name: str
    samples: ArmSamples
    true_v: np.ndarray
    estimator: Estimator
    estimates: ArmEstimates
    alarms: list[Alarm]


@dataclass(frozen=True)
class Trial:
    bench: Bench
    scenario: Scenario
    """As its user states it."""
    block: Block
    """The judged leg's signals. It ends early if a true voltage leaves what is physical."""
    arms: dict[str, ArmTrial]


def run_bench(seed, keep=None):
    """With a folder as `keep`, the bench is simulated only once."""
    return run_trial(draw_bench(seed), keep)


def run_trial(bench, keep=None):
    block, scenario = _physical_part(_recording(bench, keep), bench), load_scenario(bench.stated())
    job, arms = scenario.job_settings(bench.arms), {}
    for place, arm in enumerate(bench.arms):
        setup, samples = job.setup(arm), block.arm_samples(place)
        estimator = _REGISTRY.create(DEFAULT_ESTIMATOR, setup)
        estimates = estimator.update(samples)
        alarms = ArmProtection(setup, scenario.protection).update(samples, estimates, 1.0)
        arms[arm] = ArmTrial(arm, samples, block.v_cap[:, place], estimator, estimates, alarms)
    return Trial(bench, scenario, block, arms)


def _recording(bench, keep):
    if keep is None:
        return record(bench)
    path = Path(keep, f"{bench.seed}-{hashlib.sha256(repr(bench).encode()).hexdigest()[:12]}.npz")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(part := path.with_suffix(".part.npz"), **record(bench))
        part.replace(path)
    with np.load(path) as arrays:
        return dict(arrays)


def _physical_part(arrays, bench):
    least_v, most_v = (share * bench.rating.module_v for share in _REAL_SHARES)
    is_real = ((arrays["v_cap"] > least_v) & (arrays["v_cap"] < most_v)).all(axis=(1, 2))
    return Block(first=0, **arrays).rows(0, None if is_real.all() else int(is_real.argmin()))
