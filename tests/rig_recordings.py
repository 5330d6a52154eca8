"""The cases of `rig_trace.py`, a simulator that shares no code with the product, as blocks."""

import numpy as np

from orchestrator.plants.channels import ChannelMap
from orchestrator.scenario.loading import load_scenario
from tests import rig_trace
from tests.needs import ROOT

CASES = ROOT / "tests" / "rig_cases"


def case_names():
    return sorted(path.stem for path in CASES.glob("*.toml"))


def read_case(name):
    """The effects, the scenario that the rig follows, and the one that its user states."""
    return rig_trace.read_case(CASES / f"{name}.toml")


def simulate_case(name, *, seed=1, load_share=1.0, changes=None, effects=None):
    """The scenario that the rig's user states, and the recording's columns by name.

    `load_share` scales the load's current. `changes` are to the rig, and its user knows of them.
    """
    case, rig, stated = read_case(name)
    case = rig_trace.merged(case, effects or {})
    changes = rig_trace.merged({"truth": {"seed": seed}}, changes or {})
    if case["grid"]["peak_v"]:
        for key in ("active_a", "reactive_a"):
            case["grid"][key] = [[time_s, load_share * a] for time_s, a in case["grid"][key]]
    else:
        changes["load"] = {"resistance_ohm": rig["load"]["resistance_ohm"] / load_share}
    columns = rig_trace.simulate(case, rig_trace.merged(rig, changes))
    return load_scenario(rig_trace.merged(stated, changes)), columns


def as_block(scenario, columns):
    channels = ChannelMap(scenario, list(columns), "the rig")
    return channels.block(0, np.column_stack(list(columns.values()))[:, channels.positions])


def record_case(name, **options):
    """The stated scenario and its block."""
    scenario, columns = simulate_case(name, **options)
    return scenario, as_block(scenario, columns)
