"""Finding estimators by name, entry point or `module:Class`."""

import sys

import pytest

from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import InputError
from tests.needs import ROOT

EXAMPLE = "examples.own_estimator:SharedError"
SCENARIO = load_scenario("balanced", {"duration_s": 0.2})
SETUP = SCENARIO.job_settings().setup("upper")


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_scenario_runs_the_edge_aware_estimator_unless_told():
    assert list(SCENARIO.job_settings().estimators) == [DEFAULT_ESTIMATOR] == ["edge-aware"]


def test_the_example_loads_by_module_and_class_and_tracks_the_ripple():
    block = simulate(SCENARIO)
    estimator = Registry([EXAMPLE]).create(EXAMPLE, SETUP, {"gain": 0.1})
    assert estimator.gain == 0.1
    error_v = estimator.update(block.arm_samples(0)).voltage_v - block.v_cap[:, 0]
    assert error_v.std() < block.v_cap[:, 0].std() / 4


def test_an_entry_point_adds_a_name_but_replaces_none_of_ours(tmp_path, monkeypatch):
    folder = tmp_path / "mine-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    entries = f"[mmc_hil.estimators]\nmine = {EXAMPLE}\nedge-aware = {EXAMPLE}\n"
    (folder / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(tmp_path)
    assert Registry().load("mine").__name__ == "SharedError"
    assert Registry().load("edge-aware").__name__ == "EdgeAware"


@pytest.mark.parametrize(
    ("named", "name", "options", "words"),
    [
        ([], "edge-awar", {}, "did you mean 'edge-aware'"),
        ([], "zzz", {}, "choose from adaline, .*compensated.* or give yours as module:Class"),
        (["examples/own_estimator.py:Mine"], "", {}, "write own_estimator:Mine"),
        (["examples/own_estimator.py"], "", {}, "write own_estimator:Class"),
        ([], EXAMPLE, {}, "operator must name it"),
        (["no_such_module:Thing"], "no_such_module:Thing", {}, "cannot load"),
        (["pathlib:Path"], "pathlib:Path", {}, "not a subclass"),
        ([EXAMPLE], EXAMPLE, {"gian": 1.0}, "its options: gain"),
        ([], "conventional", {"measurement_noise_v": -1.0}, "measurement_noise_v"),
    ],
)
def test_mistakes_are_explained(monkeypatch, named, name, options, words):
    # Otherwise pathlib stays a user's package, and later tests' errors in it show a traceback.
    monkeypatch.setattr("estimator_node.tracebacks._users_packages", set())
    with pytest.raises(InputError, match=words):
        Registry(named).create(name, SETUP, options)
