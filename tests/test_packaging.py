import importlib.metadata
import os
import runpy
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from orchestrator import load_scenario, open_run, run
from orchestrator.testing import assert_same_estimates
from tests.estimator_node.converters import resized
from tests.needs import ROOT
from tests.processes import PATIENCE_S, assert_refused

PACKAGES = ("plant_models", "fmus", "estimator_node", "orchestrator")


@pytest.mark.skipif(os.name != "posix", reason="it uses a POSIX environment's layout")
@pytest.mark.slow
def test_a_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    """It borrows the dependencies from this environment, and so needs no network."""

    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True, timeout=PATIENCE_S)

    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,), prefix = tmp_path.glob("*.whl"), tmp_path / "ünï 100% env"
    venv.create(prefix)
    python = prefix / "bin" / "python"
    call(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    site = Path(sysconfig.get_path("purelib", vars={"base": prefix}))
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def files(root):
        found = (path for package in PACKAGES for path in (root / package).rglob("*"))
        return {p.relative_to(root) for p in found if p.is_file() and "__pycache__" not in p.parts}

    prebuilt = {path for path in files(site) if "prebuilt" in path.parts}
    assert prebuilt
    assert files(site) - prebuilt == files(ROOT)
    assert (site / "mmc_hil_pytest.py").is_file()
    call(
        python,
        "-c",
        "import sys, orchestrator; assert orchestrator.__file__.startswith(sys.prefix)",
    )
    call(prefix / "bin" / "mmc-hil", "run", "--estimator", "conventional", "--out", "run")
    assert open_run(tmp_path / "run").summary["status"] == "complete"
    assert (tmp_path / "run" / "report.html").stat().st_size > 10**6


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def with_dependencies(requirements):
    for each in map(Requirement, requirements):
        if each.marker is None or each.marker.evaluate({"extra": ""}):
            distribution = importlib.metadata.distribution(each.name)
            yield distribution
            yield from with_dependencies(distribution.requires or ())


def test_the_node_alone_has_the_version_and_the_bounds_of_the_whole():
    node, whole = project(ROOT / "node"), project(ROOT)
    assert node["version"] == whole["version"] + "+node"
    assert set(node["dependencies"]) < set(whole["dependencies"])
    assert (ROOT / "node" / "LICENSE").read_text() == (ROOT / "LICENSE").read_text()


def test_the_wheels_build_with_the_bounds_that_they_run_with():
    hook = runpy.run_path(str(ROOT / "hatch_build.py"))
    assert {*hook["_IMPORTED"], hook["_ZIG"]} < set(project(ROOT)["dependencies"])


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it uses a POSIX environment's layout")
def test_a_node_serves_with_only_its_own_dependencies_and_no_compiler(tmp_path, lab, in_process):
    """They are linked in from this environment, so it needs no network."""
    venv.create(tmp_path / "env")
    python, site = tmp_path / "env/bin/python", Path(sysconfig.get_path("purelib"))
    own_site = Path(sysconfig.get_path("purelib", vars={"base": tmp_path / "env"}))
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-deps", "--no-index"]
    building = ["build", "--no-isolation", "--outdir", tmp_path, ROOT / "node"]
    subprocess.run([sys.executable, "-m", *building], check=True)  # the wheel, from the sdist
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert any(name.endswith("+node/LICENSE") for name in sdist.getnames())
    installing = ["--python", python, "install", *offline, "--no-compile", *tmp_path.glob("*.whl")]
    subprocess.run([*pip, *installing], check=True)
    assert list(own_site.glob("mmc_hil-*/licenses/LICENSE"))
    distributions = with_dependencies(project(ROOT / "node")["dependencies"])
    files = {file for each in distributions for file in each.files if file.suffix != ".pyc"}
    assert sum(file.locate().stat().st_size for file in files) < 140e6
    for name in {file.parts[0] for file in files} - {".."}:
        (own_site / name).symlink_to(site / name)

    bare = {"PYTHONPATH": "", "PATH": "", "CC": "", "MMC_HIL_CACHE": os.devnull}
    options = {"cwd": tmp_path, "env": os.environ | bare, "text": True}
    program = python.with_name("mmc-hil")
    assert_refused(subprocess.run([program, "run"], capture_output=True, **options), 2, "install")
    serving = [program, "node", "--broker", lab["broker"], "--name", "alone"]
    with subprocess.Popen(serving, stdout=subprocess.PIPE, **options) as node:
        try:
            assert "ready" in node.stdout.readline()
            changes = {"duration_s": 0.1, "estimator.names": ["edge-aware", "compensated"]}
            scenario = load_scenario("closed-loop", changes)
            where = {"broker": lab["broker"], "node": "alone", "report": False}
            served = run(scenario, out=tmp_path / "run", **where)
            run(resized(48), overrides={"duration_s": 0.01}, out=tmp_path / "long", **where)
        finally:
            node.kill()
    assert_same_estimates(served, in_process(scenario))
