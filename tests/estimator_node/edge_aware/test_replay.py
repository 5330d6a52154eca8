"""One stored trace, and what the filter made of it. Any change to the numbers shows here.

After a change that is meant, `python -m tests.estimator_node.edge_aware.test_replay` writes the
estimates anew. Read their diff before you commit it.
"""

from pathlib import Path

import numpy as np

from estimator_node import ArmSamples
from estimator_node.estimators.edge_aware.estimator import EdgeAware
from orchestrator.scenario.loading import load_scenario

FOLDER = Path(__file__).with_name("replay")
HEADER = "sample,doubt,voltage_1_v,voltage_4_v,std_1_v,std_4_v,capacitance_1_f,capacitance_4_f"


def replayed():
    """Four clamped modules. The current is lost at 0.1 s for 5 ms, and a switch opens at 0.2 s."""
    signals = np.loadtxt(FOLDER / "samples.csv", delimiter=",", skiprows=1)
    setup = load_scenario(FOLDER / "scenario.toml").job_settings().setup("upper")
    v_arm, i_arm, gates = signals[:, 0], signals[:, 1], signals[:, 2:].astype(np.int8)
    found = EdgeAware(setup).update(ArmSamples(v_arm=v_arm, i_arm=i_arm, gates=gates))
    ends = (each[:, [0, 3]] for each in (found.voltage_v, found.std_v, found.capacitance_f))
    return np.column_stack([np.arange(len(gates)), found.doubt, *ends])[::20]


def test_the_stored_trace_gives_the_stored_estimates():
    stored = np.loadtxt(FOLDER / "estimates.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(replayed(), stored, rtol=1e-5)


if __name__ == "__main__":
    np.savetxt(FOLDER / "estimates.csv", replayed(), "%.7g", ",", header=HEADER, comments="")
