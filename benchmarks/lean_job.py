"""The small job of the lock-step rows: two samples an exchange, through `conventional`."""

from collections.abc import Callable

import numpy as np

from estimator_node import ArmSamples
from estimator_node.estimators.paper import Conventional
from orchestrator import Scenario, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import Arrays, measured_arrays


def scenario() -> Scenario:
    lean = {"estimator.names": ["conventional"], "protection.enabled": False}
    return load_scenario("realistic", lean | {"duration_s": 0.0002})


def samples() -> Arrays:
    return measured_arrays(simulate(scenario()))


def packed_samples() -> bytes:
    return b"".join(array.tobytes() for array in samples().values())


def bare_filter() -> Callable[[bytes], bytes]:
    """From `packed_samples` to the bytes of the estimates, with no more work than that takes."""
    job, like = scenario().job_settings(), samples()
    filters = [Conventional(job.setup(arm)) for arm in job.arms]
    record = np.dtype([(name, array.dtype, array.shape) for name, array in like.items()])

    def answer(packed: bytes) -> bytes:
        fields = np.frombuffer(packed, record)
        signals = {name: fields[name][0] for name in like}
        estimates = [each.update(ArmSamples.of_arm(signals, a)) for a, each in enumerate(filters)]
        return b"".join(each.voltage_v.tobytes() for each in estimates)

    answer(packed_samples())  # it loads the kernel
    return answer
