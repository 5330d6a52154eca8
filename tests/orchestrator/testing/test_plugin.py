import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from orchestrator import load_scenario
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.signals import default_frame
from orchestrator.testing import assert_error_below, assert_latency_below, assert_same_estimates
from tests.needs import ROOT
from tests.orchestrator.plants.rig.rigs import default_frames
from tests.processes import PATIENCE_S

BLIND = "tests.own_estimators:Blind"


def users_pytest(folder, *arguments, example="test_my_rig.py"):
    shutil.copy(ROOT / "examples" / example, folder)
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={folder / 'tmp'}", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE_S)


def test_the_example_passes_in_a_project_of_its_own(tmp_path):
    done = users_pytest(tmp_path)
    assert "3 passed" in done.stdout, done.stdout


def record_bench(folder):
    """`bench.csv`, which has no true voltages."""
    scenario = load_scenario("realistic", {"duration_s": 0.05})
    names = ",".join(default_frame(scenario.converter))
    table = default_frames(simulate(scenario))
    np.savetxt(folder / "bench.csv", table, "%.17g", ",", header=names, comments="")


ON_A_RUNNING_NODE = """
import types, pytest

@pytest.fixture
def mmc_node():
    return types.SimpleNamespace(broker={broker!r}, name={node!r})
"""


@pytest.mark.parametrize(
    ("plant", "outcome"),
    [
        ([], "3 passed"),
        pytest.param(["--mmc-plant=emulator"], "3 passed", marks=pytest.mark.slow),
        (["--mmc-plant=bench.csv"], r"(?s)nothing can be injected into bench.csv.*3 skipped"),
    ],
    ids=["fmu", "emulator", "recording"],
)
def test_the_example_of_faults_runs_on_every_plant(tmp_path, lab, plant, outcome):
    record_bench(tmp_path)
    (tmp_path / "conftest.py").write_text(ON_A_RUNNING_NODE.format(**lab))
    done = users_pytest(tmp_path, "-rs", *plant, example="test_faults.py")
    assert re.search(outcome, done.stdout), done.stdout


OUTCOMES = """
import pytest
from orchestrator.testing import assert_error_below, assert_requirements_met

pytestmark = pytest.mark.asyncio
STRICT = {"duration_s": 0.05, "requirements.max_error_pct": 1e-6, "requirements.alarms": 0}
OPTIONS = {"overrides": STRICT, "in_process": True, "broker": None, "node": None}

@pytest.fixture
def mmc_node():
    return type("NoNode", (), {"broker": None, "name": None})

async def test_unasserted(mmc_run):
    await mmc_run("realistic", plant=None, **OPTIONS)

async def test_asserted(mmc_run):
    assert_requirements_met(await mmc_run("realistic", plant=None, **OPTIONS))

async def test_injects(mmc_simulation):
    async with mmc_simulation("realistic", **OPTIONS) as simulation:
        simulation.inject(arm="upper", module=1, switch="shorted")

async def test_needs_truth(mmc_run):
    assert_error_below(await mmc_run("realistic", **OPTIONS), 1)

async def test_requires_truth(mmc_run):
    assert_requirements_met(await mmc_run("realistic", **OPTIONS))

async def test_chose_its_own_plant(mmc_run):
    assert_error_below(await mmc_run("realistic", plant="bench.csv", **OPTIONS), 1)
"""


def test_tests_skip_for_what_a_recording_lacks_and_their_figures_are_kept(tmp_path):
    record_bench(tmp_path)
    (tmp_path / "test_own.py").write_text(OUTCOMES)
    arguments = ("test_own.py", "-rs", "--plant=bench.csv", "--junitxml=junit.xml")
    said = users_pytest(tmp_path, *arguments).stdout
    assert "2 failed, 1 passed, 3 skipped" in said, said
    assert "nothing can be injected into bench.csv, which is a recording" in said
    assert "requirements.max_error_pct cannot be judged: the plant gave no true voltages" in said
    summary = said.partition("mmc-hil: missed requirements")[2]
    assert "test_unasserted: requirements.max_error_pct = 1e-06 is missed: it is" in summary
    case = ElementTree.parse(tmp_path / "junit.xml").find(".//testcase[@name='test_asserted']")
    figures = {each.get("name"): each.get("value") for each in case.iter("property")}
    assert 0 < float(figures["mmc.max_error_pct"]) < 5
    assert Path(figures["mmc.report"]).is_file()
    assert f"report: {figures['mmc.report']}" in said
    assert "requirements.max_error_pct" in case.find("failure").get("message")


OWN_OPTIONS = """
def pytest_addoption(parser):
    parser.addoption("--plant")
    parser.addoption("--allow-commands", action="store_true")
"""
OWN_TEST = """
import orchestrator

def test_both_are_the_projects(pytestconfig):
    assert orchestrator.OWNER == "the project"
    assert pytestconfig.getoption("--plant") == {plant!r}
    assert pytestconfig.getoption("mmc_plant") == "ours.csv"
    assert not pytestconfig.getoption("mmc_allow_commands")
"""


@pytest.mark.parametrize(
    ("folder", "arguments", "plant"),
    [(".", ["--plant=fern", "--allow-commands"], "fern"), ("found/late", [], None)],
)
def test_a_project_keeps_its_own_orchestrator_and_options(tmp_path, folder, arguments, plant):
    (tmp_path / "orchestrator").mkdir()
    (tmp_path / "orchestrator" / "__init__.py").write_text("OWNER = 'the project'")
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    (tmp_path / folder / "conftest.py").write_text(OWN_OPTIONS)
    (tmp_path / folder / "test_own.py").write_text(OWN_TEST.format(plant=plant))
    done = users_pytest(tmp_path, "--ignore=test_my_rig.py", "--mmc-plant=ours.csv", *arguments)
    assert "1 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.mmc_node(estimators=[BLIND])
async def test_assertions_fail_with_the_place_and_the_figures(mmc_run):
    short = load_scenario("realistic", {"duration_s": 0.1})
    run = await mmc_run(short, estimators=["conventional", BLIND])
    assert_error_below(run, 50, BLIND)
    assert_latency_below(run, 1000)
    with pytest.raises(AssertionError, match=r"at [\d.]+ s, \w+ module \d is .* as 1200 V"):
        assert_error_below(run, 0.1, BLIND)
    with pytest.raises(AssertionError, match="has no 'rls', only conventional"):
        assert_error_below(run, 50, "rls")
    with pytest.raises(AssertionError, match=r"p99 latency is not under 1e-06 ms: p50 .* resent"):
        assert_latency_below(run, 1e-9)

    changed = load_scenario(short, {"events": [{"time_s": 0.05, "dc_link_v": 9000.0}]})
    other = await mmc_run(changed, estimators=["conventional", BLIND])
    with pytest.raises(
        AssertionError, match=r"conventional's voltage_v first differs at sample 500"
    ):
        assert_same_estimates(other, run)
    with pytest.raises(AssertionError, match="against"):
        assert_same_estimates(await mmc_run(short), run)
