"""Each of calibration's refusals, with no fit. data/test_gathering.py has others end to end."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator import InputError, calibrate, load_scenario
from orchestrator.calibration.checks import refusals, wiring
from orchestrator.calibration.data.recording import Recording, WiringFix
from orchestrator.calibration.gates.modulator import Latching
from orchestrator.calibration.working_model import WorkingModel
from orchestrator.plants.simulated.simulation import simulate

SCENARIO = load_scenario("realistic", {"duration_s": 0.1})
STATED = WorkingModel.stated_in(SCENARIO, SCENARIO.converter.arms)


@pytest.fixture(scope="module")
def recording():
    block = replace(simulate(SCENARIO), duty=None, reference=None)
    return Recording("the rig", ("upper", "lower"), block, frozenset())


def changed(recording, **signals):
    return replace(recording, block=replace(recording.block, **signals))


def test_gates_must_belong_to_their_arm(recording):
    refusals.check_gates_belong(recording)
    gates = recording.block.gates
    with pytest.raises(InputError, match="swapped with those of the lower arm"):
        refusals.check_gates_belong(changed(recording, gates=gates[:, ::-1]))
    with pytest.raises(InputError, match="to be active low"):
        refusals.check_gates_belong(changed(recording, gates=1 - gates).only(0))


@pytest.mark.parametrize("factor", [0.45, 2.2])
def test_the_voltage_must_be_near_the_nameplates(recording, factor):
    refusals.check_voltage_scale(STATED, recording)
    scaled = changed(recording, v_arm=recording.block.v_arm * [1, factor])
    with pytest.raises(InputError, match=r"lower arm shows .* V for each inserted module"):
        refusals.check_voltage_scale(STATED, scaled)


def test_gates_that_fit_no_modulator_need_their_duties(recording):
    hopeless = Latching(STATED, 0.4, [])
    refusals.check_modulator(Latching(STATED, 0.0, []), recording)
    refusals.check_modulator(hopeless, changed(recording, duty=recording.block.gates * 1.0))
    with pytest.raises(InputError, match=r"fit no modulator .* gets 40% of them wrong"):
        refusals.check_modulator(hopeless, recording)


def test_gates_that_are_logged_too_seldom_for_their_carriers(recording):
    slow = changed(recording, gates=recording.block.gates[::4].repeat(4, axis=0))
    refusals.check_gate_rate(STATED, recording)
    refusals.check_gate_rate(STATED.changed(modulation={"kind": "held"}), slow)
    with pytest.raises(InputError, match="only once in 4 samples"):
        refusals.check_gate_rate(STATED, slow)


@pytest.mark.parametrize(
    ("found", "cause"),
    [
        ({"failed_switches": ["the upper arm's module 3"]}, "a switch has failed in the upper"),
        ({"capacitance_f": 0.0029}, "ripple as if"),
        ({"capacitance_f": 0.0121}, "ripple as if"),
        ({"misfit_v": 97.0}, "misses by 97 V"),
        ({"stray_share": 0.31}, "31% of the samples stray"),
    ],
)
def test_a_fit_must_explain_the_samples(recording, found, cause):
    passable = {"failed_switches": [], "capacitance_f": 0.006, "misfit_v": 95, "stray_share": 0.29}
    passable["warnings"] = {}
    refusals.check_fit(STATED, STATED, recording, SimpleNamespace(**passable))
    with pytest.raises(InputError, match=cause):
        refusals.check_fit(STATED, STATED, recording, SimpleNamespace(**passable | found))


def test_a_voltage_that_was_worked_out_is_named_if_it_does_not_fit(recording, monkeypatch):
    monkeypatch.setattr(refusals.taps, "is_derived", lambda *_: True)
    with pytest.raises(InputError, match="worked out from the current"):
        refusals.check_fit(STATED, STATED, recording, SimpleNamespace(misfit_v=97.0))


def test_a_reversed_sum_of_several_sensors_is_not_mended(recording):
    grouped = load_scenario(SCENARIO, {"sensors.voltage_groups": 2})
    reversed_sum = replace(recording, fixes=(WiringFix("upper", "it is reversed", "v_arm"),))
    with pytest.raises(InputError, match="sign = -1 for its groups"):
        wiring.mended_channels(grouped, reversed_sum)


def test_a_cycle_of_too_many_samples_is_refused():
    with pytest.raises(InputError, match="an output cycle has 100000 samples"):
        calibrate(SCENARIO, overrides={"modulation.output_hz": 0.1})


@pytest.mark.parametrize(("rows", "cause"), [(0, "never switch"), (500, "switch for only")])
def test_gates_must_switch_for_long_enough(recording, tmp_path, rows, cause):
    block, path = recording.block, tmp_path / "rig.csv"
    table = np.tile(
        np.column_stack([block.v_arm[:, 0], block.i_arm[:, 0], block.gates[:, 0]]), (4, 1)
    )
    table[rows:, 2:] = 0
    names = ["time", "v_arm_upper", "i_arm_upper", *(f"gate_upper_{j}" for j in range(1, 9))]
    table = np.column_stack([np.arange(len(table)) / 1e4, table])
    np.savetxt(path, table, "%g", ",", header=",".join(names), comments="")
    with pytest.raises(InputError, match=cause):
        calibrate(SCENARIO, path)


@pytest.mark.parametrize(
    ("out", "cause"), [("folder.toml", "is not a file"), ("file/new.toml", "cannot write")]
)
def test_a_place_that_cannot_be_written_is_refused_before_the_plant_is_read(tmp_path, out, cause):
    (tmp_path / "folder.toml").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        calibrate(SCENARIO, tmp_path / "missing.csv", out=tmp_path / out)
