"""Each limit, delay and hysteresis of docs/protection.md, on estimates that are made by hand."""

import numpy as np
import pytest

from estimator_node import ArmEstimates, ArmSamples
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import ProtectionSettings
from orchestrator.scenario.loading import load_scenario

SETUP = load_scenario("realistic").job_settings().setup("upper")
HEALTHY = {
    "voltage_v": 1200.0,
    "std_v": 2.0,
    "capacitance_f": 0.006,
    "capacitance_std_f": 0.00002,
    "leakage_a": 0.0,
    "leakage_std_a": 0.1,
}
STAGE = 2000
"""Samples."""


def alarms_of(quantity, *stages, modules=2):
    """Module 3, or each of `modules`, has each stage's value for 0.2 s."""
    rows = STAGE * len(stages)
    arrays = {name: np.full((rows, 8), value) for name, value in HEALTHY.items()}
    arrays[quantity].T[modules] = np.repeat(stages, STAGE)
    gates = np.ones((rows, 8), np.int8)
    samples = ArmSamples(v_arm=np.full(rows, 9600.0), i_arm=np.arange(rows) % 2.0, gates=gates)
    protection = ArmProtection(SETUP, ProtectionSettings())
    return protection.update(samples, ArmEstimates(**arrays), 1.0)


@pytest.mark.parametrize(
    ("kind", "quantity", "nearly", "past", "not_yet_back", "back", "delay_s"),
    [
        # Each limit is passed by 3σ. The imbalance is of 7/8 of the module's own step.
        ("over-voltage", "voltage_v", 1445, 1447, 1417, 1415, 0.001),
        ("under-voltage", "voltage_v", 955, 953, 983, 985, 0.001),
        ("imbalance", "voltage_v", 1343, 1345, 1311, 1309, 0.02),
        ("imbalance", "voltage_v", 1057, 1055, 1089, 1091, 0.02),
        ("capacitance-loss", "capacitance_f", 0.00529, 0.00528, 0.00556, 0.00557, 0.1),
        ("leakage", "leakage_a", 3.89, 3.91, 2.59, 2.57, 0.06),
    ],
)
def test_it_is_raised_and_cleared_just_there(
    kind, quantity, nearly, past, not_yet_back, back, delay_s
):
    stages = (HEALTHY[quantity], nearly, past, not_yet_back, back)
    raised, cleared = [alarm for alarm in alarms_of(quantity, *stages) if alarm.kind == kind]
    assert (raised.module, raised.active, raised.value is None) == (3, True, False)
    assert raised.time_s == pytest.approx(0.4 + delay_s, abs=2e-4)
    assert (cleared.module, cleared.active) == (3, False)
    assert cleared.time_s == pytest.approx(0.8 + 0.1, abs=2e-4)


@pytest.mark.parametrize(("farad", "count"), [(0.00415, 0), (0.00413, 1)])
def test_a_capacitance_is_also_held_to_the_nameplate(farad, count):
    assert len(alarms_of("capacitance_f", farad)) == count


@pytest.mark.parametrize(
    ("stages", "count"), [((0, 900, 1100, 900), 0), ((0, 1150, 900), 8), ((900,), 8)]
)
def test_under_voltage_is_armed_once_the_modules_are_charged(stages, count):
    alarms = alarms_of("voltage_v", *stages, modules=slice(None))
    assert [alarm.kind for alarm in alarms] == ["under-voltage"] * count
