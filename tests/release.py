"""A release's packages, out of git's history."""

import io
import shutil
import subprocess
import tarfile

from tests.needs import ROOT

RELEASES = ("154d971", "eedfd33")
FIRST_RELEASE = RELEASES[0]
PACKAGES = ("plant_models", "fmus", "estimator_node", "orchestrator")


def unpack_release(folder, release=FIRST_RELEASE):
    """Put it in `folder`, for `PYTHONPATH`. False if the history does not hold it."""
    if not shutil.which("git"):
        return False
    archive = subprocess.run(
        ["git", "archive", release, *PACKAGES], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as packed:
            packed.extractall(folder, filter="data")
    return archive.returncode == 0
