"""The filter on full bridges, and through faults of the link and the grid."""

from dataclasses import replace

import numpy as np
import pytest

from estimator_node.estimators.diagnosis import FULL_BRIDGE_FAULT_TEXTS, SwitchFault
from tests.estimator_node.scoring import score
from tests.estimator_node.watching import watch
from tests.plant_models.running import run
from tests.traces import load_fault_trace

SHORT = {"duration_s": 0.2}
SORTED = {"modulation.kind": "nearest-level", "modulation.digital": True}


def assert_right_and_honest(scenario, block, limit_pct, **options):
    outcome, settled = score(scenario, block, **options), slice(int(0.4 * len(block)), None)
    error_pct = np.abs(outcome.error_pct[settled])
    assert error_pct.max() < limit_pct
    assert (error_pct < 3 * outcome.std_pct[settled]).mean() >= 0.9
    assert not outcome.warnings


def accusations(scenario, block):
    return [each for each in watch(scenario, [block]) if each.kind == "switch-fault"]


@pytest.mark.parametrize("with_reference", [True, False])
@pytest.mark.parametrize(
    ("name", "limit_pct"),
    [("full-bridge", 0.6), ("dip", 0.6), ("dc-fault-half", 1.5), ("dc-fault-full", 1.5)],
)
def test_circuits_that_ngspice_solved(name, limit_pct, with_reference):
    scenario, clean = load_fault_trace(name)
    noise = np.random.default_rng(23).normal(size=clean.v_arm.shape)
    block = replace(
        clean,
        v_arm=clean.v_arm + 1e-3 * scenario.converter.dc_link_v * noise,
        reference=clean.reference if with_reference else None,
    )
    assert_right_and_honest(scenario, block, limit_pct)
    assert not accusations(scenario, block)


@pytest.mark.parametrize("duty", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"modulation.latch": "period"},
        {"modulation.latch": "period", "modulation.carrier_order": "falling"},
        {"modulation.latch": "half-period", "modulation.digital": True},
        {"modulation.kind": "level-shifted", "modulation.digital": True},
        SORTED,
        {"converter.dc_link_v": 4000.0, "modulation.index": 2.0, "load.resistance_ohm": 25.0},
    ],
)
def test_each_modulator_above_an_index_of_one(changes, duty):
    scenario, block = run("full-bridge", SHORT | changes)
    assert block.levels.min() == -1
    assert_right_and_honest(scenario, block, 0.6, duty=duty)


def test_a_lost_level_is_read_from_the_arms_voltage():
    scenario, block = run("full-bridge", SHORT)
    levels, gates = block.levels.copy(), block.gates.copy()
    levels[1000:1300, :, 2], gates[1000:1300, :, 2] = np.nan, -1
    assert_right_and_honest(scenario, replace(block, levels=levels, gates=gates), 0.6)


@pytest.mark.parametrize(
    ("switch", "fault"),
    [
        ("shorted", SwitchFault.SHORTED),
        ("upper-open", SwitchFault.UPPER_OPEN),
        ("right-lower-open", SwitchFault.UPPER_OPEN),
        ("lower-open", SwitchFault.LOWER_OPEN),
        ("right-upper-open", SwitchFault.LOWER_OPEN),
    ],
)
def test_a_failed_switch_is_laid_to_its_module(switch, fault):
    event = {"time_s": 0.1, "arm": "lower", "module": 5, "switch": switch}
    alarms = accusations(*run("full-bridge", {"duration_s": 0.3, "events": [event]}))
    assert [(each.arm, each.module, each.cause) for each in alarms] == [
        ("lower", 5, FULL_BRIDGE_FAULT_TEXTS[fault])
    ]


@pytest.mark.parametrize("switch", ["shorted", "upper-open", "lower-open"])
def test_a_switch_that_works_again_is_cleared_with_no_reversed_level_to_show_it(switch):
    where = {"arm": "lower", "module": 5}
    events = [
        where | {"time_s": 0.1, "switch": switch},
        where | {"time_s": 0.25, "switch": "healthy"},
    ]
    changes = {"duration_s": 0.5, "modulation.index": 0.8, "events": events}
    alarms = accusations(*run("full-bridge", changes))
    assert [(each.module, each.active) for each in alarms] == [(5, True), (5, False)]
    assert alarms[0].time_s < 0.25 < alarms[1].time_s
