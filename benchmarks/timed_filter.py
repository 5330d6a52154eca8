"""Run one arm's `edge-aware` on stored samples, in whichever release is on `PYTHONPATH`.

It prints its figures as JSON. An error is that of the second half of the time so far.
"""

import json
import sys
import time
import tracemalloc

import numpy as np

from estimator_node.estimators.base import ArmSamples, ArmSetup
from estimator_node.estimators.registry import Registry
from plant_models.parameters import Converter, Modulation, Sensors

_MESSAGE_SAMPLES = 500
_SIGNALS = ("v_arm", "v_group", "i_arm", "gates")
_LEAST_TIMED_S = 1.0
"""A short arm takes 40 ms, which one hiccup of the machine can double, so it is repeated."""


def figures(path: str) -> dict[str, float]:
    stored = dict(np.load(path))
    tables = json.loads(str(stored["tables"]))
    setup = ArmSetup(
        arm="upper",
        sample_hz=tables["sample_hz"],
        converter=Converter(**tables["converter"]),
        modulation=Modulation(**tables["modulation"]),
        sensors=Sensors(**tables["sensors"]),
    )

    def samples(rows: slice) -> ArmSamples:
        return ArmSamples(**{name: stored[name][rows] for name in _SIGNALS if name in stored})

    Registry().create("edge-aware", setup).update(samples(slice(20)))  # this compiles it
    tracemalloc.start()
    Registry().create("edge-aware", setup)
    _, memory_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    count, times_s = len(stored["v_arm"]), []
    while sum(times_s) < _LEAST_TIMED_S:
        estimator, squares, covered = Registry().create("edge-aware", setup), [], []
        times_s.append(0.0)
        for first in range(0, count, _MESSAGE_SAMPLES):
            rows, start_s = slice(first, first + _MESSAGE_SAMPLES), time.process_time()
            estimates = estimator.update(samples(rows))
            times_s[-1] += time.process_time() - start_s
            error_v = np.abs(estimates.voltage_v - stored["v_cap"][rows])
            squares.append(np.mean(error_v**2))
            covered.append(np.mean(error_v <= 3 * estimates.std_v))
    error_f = np.abs(estimates.capacitance_f[-1] - stored["capacitance_f"])
    second = round(setup.sample_hz / _MESSAGE_SAMPLES)
    return {
        "sample_us": 1e6 * np.median(times_s) / count,
        "memory_mb": memory_bytes / 1e6,
        "rms_v after 1 s": np.sqrt(np.mean(squares[second // 2 : second])),
        "rms_v": np.sqrt(np.mean(squares[len(squares) // 2 :])),
        "covered voltages": np.mean(covered[len(covered) // 2 :]),
        "covered capacitances": np.mean(error_f <= 3 * estimates.capacitance_std_f[-1]),
    }


print(json.dumps(figures(sys.argv[1])))
