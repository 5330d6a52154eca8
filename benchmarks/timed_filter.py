"""Time one arm's `edge-aware` on stored samples, in whichever release is on `PYTHONPATH`.

It prints the median seconds of CPU time, and the RMS error in volts over the second half.
"""

import json
import sys
import time

import numpy as np

from estimator_node.estimators.base import ArmSamples, ArmSetup
from estimator_node.estimators.registry import Registry
from plant_models.parameters import Converter, Modulation, Sensors

_MESSAGE_SAMPLES = 500
_LEAST_TIMED_S = 1.0
"""A short arm takes 40 ms, which one hiccup of the machine can double, so it is repeated."""


def main(path: str) -> None:
    stored = dict(np.load(path))
    tables = json.loads(str(stored["tables"]))
    setup = ArmSetup(
        arm="upper",
        sample_hz=tables["sample_hz"],
        converter=Converter(**tables["converter"]),
        modulation=Modulation(**tables["modulation"]),
        sensors=Sensors(**tables["sensors"]),
    )
    names, rows = ("v_arm", "i_arm", "gates"), len(stored["v_arm"])
    messages = [
        ArmSamples(**{name: stored[name][row : row + _MESSAGE_SAMPLES] for name in names})
        for row in range(0, rows, _MESSAGE_SAMPLES)
    ]
    Registry().create("edge-aware", setup).update(messages[0])
    times_s: list[float] = []
    while sum(times_s) < _LEAST_TIMED_S:
        estimator, start_s = Registry().create("edge-aware", setup), time.process_time()
        voltages_v = [estimator.update(each).voltage_v.astype(np.float32) for each in messages]
        times_s.append(time.process_time() - start_s)
    error_v = (np.concatenate(voltages_v) - stored["v_cap"])[rows // 2 :]
    print(np.median(times_s), np.sqrt(np.mean(error_v**2)))


main(sys.argv[1])
