"""Run folders filled with numbers whose scores can be worked out by hand."""

import numpy as np

from orchestrator import Block, load_scenario, open_run
from orchestrator.results.recorder import Recorder

SHAPE = (2, 2)  # arms, modules
TINY = {  # modules rated at 100 V, so a volt is a per cent; sample k is at (k + 1) ms
    "sample_hz": 1000.0,
    "converter.modules": 2,
    "converter.dc_link_v": 200.0,
    "converter.capacitance_f": 0.01,
    "truth": None,
    "estimator.names": ["conventional"],
}


def filled(samples, value):
    return np.full((samples, *SHAPE), float(value))


def alarm(kind, time_s, arm="upper", module=None, **fields):
    where = {"kind": kind, "arm": arm, "module": module, "time_s": time_s}
    return where | {"active": True, "value": None, "limit": None, "unit": ""} | fields


def recorder_in(folder, overrides=None, expected_samples=None, **facts):
    folder.mkdir(exist_ok=True)
    scenario = load_scenario("balanced", TINY | (overrides or {}))
    summary = {"status": "interrupted", "arms": ["upper", "lower"], "origin": 1.0} | facts
    return Recorder(folder, scenario, summary, expected_samples)


def block_of(true_v, first=0, **signals):
    measured = np.zeros((len(true_v), 2))
    defaults = {"v_arm": measured, "i_arm": measured, "gates": np.zeros(true_v.shape, np.int8)}
    return Block(first=first, **(defaults | {"v_cap": true_v} | signals))


def recorded(folder, true_v, *estimators, overrides=None, alarms=(), signals=None, **facts):
    """Each estimator is a dictionary of arrays. By default there is one, and it is exact."""
    recorder = recorder_in(folder, overrides, **facts)
    recorder.add_signals(block_of(true_v, **(signals or {})))
    arrays = {
        f"estimates/{place}/{quantity}": values
        for place, estimates in enumerate(estimators or [{"voltage_v": true_v}])
        for quantity, values in estimates.items()
    }
    recorder.add_estimates(arrays, alarms)
    recorder.close()
    return open_run(folder)
