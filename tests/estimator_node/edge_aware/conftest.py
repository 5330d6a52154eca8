from types import SimpleNamespace

import pytest

from estimator_node.estimators.edge_aware.memory import new_memory
from estimator_node.estimators.edge_aware.setup.tuning import FilterVariant
from estimator_node.kernels import as_plain_python
from orchestrator.scenario.loading import load_scenario

SMALL = {
    "sample_hz": 2000.0,
    "converter": {
        "modules": 4,
        "dc_link_v": 400.0,
        "capacitance_f": 0.005,
        "arm_inductance_h": 0.005,
        "esr_ohm": 0.01,
        "switch_resistance_ohm": 0.01,
        "junction_drop_v": 0.8,
        "clamps": False,
    },
    "modulation": {"carrier_hz": 430.0, "output_hz": 50.0, "index": 0.9},
    "sensors": {"voltage_noise_v": 0.4, "current_noise_a": 0.01},
}


@pytest.fixture
def new_parts():
    """Makes the memory of a new filter, whose kernels then run as plain Python.

    Its four modules are rated at 100 V, so a volt is a per cent, and a cycle has 40 samples.
    """

    def make(overrides=None):
        setup = load_scenario(SMALL, overrides or {}).job_settings().setup("upper")
        constants, state, *_, scratch = new_memory(setup, FilterVariant())
        # Of the arrays of records, only the modules' and the rings hold more than one.
        parts = {
            name: part[0] if getattr(part, "shape", None) == (1,) else part
            for name, part in (constants._asdict() | state._asdict() | scratch._asdict()).items()
        }
        return SimpleNamespace(**parts, state=state)

    with as_plain_python():
        yield make


@pytest.fixture
def parts(new_parts):
    return new_parts()
