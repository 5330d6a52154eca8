"""Full bridges and DC faults in whole runs: recordings, the emulator, sorting and controllers."""

import numpy as np
import pytest

from orchestrator import ConverterController, InputError, load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.report.document import Chart
from orchestrator.report.run_document import run_document
from orchestrator.report.window import Window
from orchestrator.scenario.rig_keys import OWN_EMULATOR
from orchestrator.testing import assert_error_below
from tests.processes import mmc_hil

SHORT = {"duration_s": 0.15}


def test_an_export_replays_to_the_same_estimates(in_process, tmp_path):
    run = in_process("full-bridge", SHORT)
    assert_error_below(run, 0.6)
    assert not run.summary["warnings"]
    mmc_hil("export", run.path, tmp_path / "run.csv")
    replayed = in_process("full-bridge", SHORT, plant=tmp_path / "run.csv").read()
    assert replayed.levels.min() == -1
    ours, theirs = (each.estimates["edge-aware"].voltage_v for each in (run.read(), replayed))
    np.testing.assert_allclose(theirs, ours, atol=0.01)
    with pytest.raises(InputError, match=r'need converter.bridge = "full"'):
        in_process("full-bridge", {"converter.bridge": "half"}, plant=tmp_path / "run.csv")


def test_the_emulator_sends_levels(in_process):
    block = in_process("full-bridge", SHORT, plant=OWN_EMULATOR).read()
    true = simulate(load_scenario("full-bridge", SHORT))
    assert block.levels.min() == -1
    error_v = block.estimates["edge-aware"].voltage_v[1000:] - true.v_cap[1000:]
    assert np.abs(error_v).max() < 0.006 * 1200


def test_an_estimator_of_half_bridges_is_refused_by_name(in_process):
    with pytest.raises(InputError, match="'compensated' knows only half bridges"):
        in_process("full-bridge", {"estimator.names": ["compensated"]})


def test_modules_are_sorted_from_the_estimates_in_either_direction(in_process):
    changes = {
        "duration_s": 0.3,
        "converter.dc_link_v": 4000.0,
        "modulation": {"kind": "nearest-level", "output_hz": 50.0, "index": 1.8, "digital": True},
        "load.resistance_ohm": 20.0,
        "control": None,
        "balancer": {"controller": "sorting", "period_s": 0.001},
    }
    run = in_process("full-bridge", changes)
    block = run.read(1500)
    assert block.levels.sum(axis=2).min() < 0
    assert np.ptp(block.v_cap, axis=2).max() < 0.05 * 1200
    assert not list(run.alarms())


def test_the_report_shows_the_link_the_grid_the_power_and_the_blocking(in_process):
    events = [{"time_s": 0.2, "dc_fault_ohm": 0.1}]
    run = in_process("dc-fault", {"duration_s": 0.26, "events": events, "grid.reactive_a": -100.0})
    assert not [alarm for alarm in run.alarms() if alarm["kind"] != "under-voltage"]
    sections = run_document(Window(run)).sections
    views = {each.key: each.views for each in sections if isinstance(each, Chart)}
    assert list(views["dc-link"]) == ["voltage (V)", "current (A)"]
    assert [np.nanmax(each.y).round() for each in views["grid"][""]] == [1900] * 3
    link_kw, active_kw, reactive_kvar = (each.y for each in views["power"][""])
    assert [active_kw[9], reactive_kvar[9]] == pytest.approx([855, 285], rel=0.02)
    assert active_kw[9] < link_kw[9] < 1.05 * active_kw[9]
    assert abs(active_kw[12]) < 1
    (blocked,) = views["blocked"][""]
    assert blocked.x[blocked.y == 1][0] == pytest.approx(0.201, abs=0.001)


class SortsItsOwnLevels(ConverterController):
    """Nearest level, from the measured link and a sensor on each module."""

    def step(self, measured):
        swing = 1.2 * np.sin(2 * np.pi * 50 * measured.time_s) * np.array([-1, 1])
        counts = np.rint(measured.v_dc * (1 + swing) / 2 / 1200)[:, None]
        charging = np.sign(counts) * measured.i_arm[:, None]
        ranks = (charging * measured.v_module).argsort().argsort()
        return {"levels": np.sign(counts) * (ranks < np.abs(counts))}


def test_a_controller_sets_levels_from_the_link_and_its_module_sensors(in_process):
    controller = {"source": SortsItsOwnLevels, "sets": "gates", "module_sensors": True}
    changes = SHORT | {"controller": controller, "dc_link": None, "converter.dc_link_v": 6400.0}
    run = in_process("full-bridge", changes)
    block = run.read(750)
    assert block.levels.min() == -1
    assert np.ptp(block.v_cap, axis=2).max() < 0.02 * 1200
    assert_error_below(run, 0.6)
