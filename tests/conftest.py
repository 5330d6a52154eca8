import functools
import gc
import os
import signal
import sys

import hypothesis
import pytest

from tests.processes import started

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Keep out of the user's cache and credentials."""
    for name in ("MMC_HIL_USERNAME", "MMC_HIL_PASSWORD", "MMC_HIL_PASSWORD_FILE"):
        os.environ.pop(name, None)
    if hasattr(signal, "SIGQUIT"):  # a shell ignores it for a background job and all its children
        signal.signal(signal.SIGQUIT, signal.SIG_DFL)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Without bytecode, each of some hundred child processes would parse the project again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.dont_write_bytecode = False
    if hasattr(config, "cache"):
        os.environ["MMC_HIL_CACHE"] = str(config.cache.mkdir("fmus"))


@functools.cache
def _compile_what_all_need():
    from estimator_node.job import Catalogue, warmed_job
    from fmus.export import blank_fmu
    from tests.estimator_node.converters import resized

    warmed_job(resized(48).job_settings(), Catalogue())
    blank_fmu(8, 1, 1, "half")


@pytest.hookimpl(optionalhook=True)
def pytest_testnodeready():
    """While pytest-xdist's workers collect. Otherwise each of them would compile the same."""
    _compile_what_all_need()


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all the libraries and tests again


@pytest.fixture(scope="session")
def lab():
    """A running `mmc-hil broker` and `mmc-hil node`, for tests that harm neither."""
    with started("broker", "--port", 0) as broker:
        url = broker.stdout.readline().split()[-1]
        offered = ("Blind", "Failing", "Misshapen", "Forgetful")
        named = [f"--estimator=tests.own_estimators:{name}" for name in offered]
        with started("node", "--broker", url, "--name", "lab", *named, stderr=None) as node:
            assert "ready" in node.stdout.readline()
            yield {"broker": url, "node": "lab"}


@pytest.fixture
def in_process(tmp_path_factory):
    """Runs a preset with overrides, and no broker."""
    from orchestrator import load_scenario, run

    def run_preset(preset="realistic", overrides=None, **options):
        options = {"out": tmp_path_factory.mktemp("run"), "report": False} | options
        return run(load_scenario(preset, overrides), in_process=True, **options)

    return run_preset
