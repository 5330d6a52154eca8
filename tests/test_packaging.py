import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from orchestrator import open_run
from tests.needs import ROOT
from tests.processes import PATIENCE_S

PACKAGES = ("plant_models", "fmus", "estimator_node", "orchestrator")


@pytest.mark.skipif(os.name != "posix", reason="it uses a POSIX environment's layout")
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

    assert files(site) == files(ROOT)
    call(
        python,
        "-c",
        "import sys, orchestrator; assert orchestrator.__file__.startswith(sys.prefix)",
    )
    call(prefix / "bin" / "mmc-hil", "run", "--estimator", "conventional", "--out", "run")
    assert open_run(tmp_path / "run").summary["status"] == "complete"
    assert (tmp_path / "run" / "report.html").stat().st_size > 10**6
