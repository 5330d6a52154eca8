"""Forks and controllers that hang keep no run, and no helper, from ending."""

import multiprocessing
import os
import signal

import psutil
import pytest

from estimator_node.cores import for_each_arm
from orchestrator import open_run
from tests.needs import needs_signals
from tests.processes import PATIENCE_S, is_gone, started, wait_until

pytestmark = [needs_signals, pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")]
CONTROLLER = """
import ctypes, os, pathlib, time, orchestrator
libc, lock = ctypes.CDLL(None), ctypes.create_string_buffer(99)
class Mine(orchestrator.ConverterController):
    def step(self, measured):
        if measured.time_s > 0.05 and not os.path.exists("mark"):
            {}
        return {{"reference": [0.5, 0.5]}}
"""
MARK = 'pathlib.Path("mark").touch()'


def controlled_run(folder, deed, *options):
    (folder / "mine.py").write_text(CONTROLLER.format(deed))
    keys = ("duration_s=600", "controller.source=mine:Mine", "controller.period_s=0.01")
    words = [word for key in keys for word in ("--set", key)]
    return started(
        "run", "--estimator", "arm-mean", "--realtime", "--out", "out", *words, *options, cwd=folder
    )


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_has_threads_of_its_own_for_the_arms():
    assert for_each_arm(abs, 5, range(-64, 0))[0] == 64
    child = multiprocessing.get_context("fork").Process(target=for_each_arm, args=(abs, 5, [1, 2]))
    child.start()
    child.join(PATIENCE_S)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hang", "is_closed"),
    [
        ("time.sleep(600)", True),
        ("libc.pthread_mutex_lock(lock); libc.pthread_mutex_lock(lock)", False),
    ],
)
def test_one_sigterm_ends_a_run_whose_controller_hangs(tmp_path, hang, is_closed):
    with controlled_run(tmp_path, f"{MARK}; {hang}", "--in-process") as process:
        wait_until((tmp_path / "mark").exists)
        process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE_S) == 130
    assert bool(open_run(tmp_path / "out").summary.get("closed")) == is_closed


@pytest.mark.slow
def test_a_controller_s_fork_keeps_no_helper_alive(tmp_path):
    with controlled_run(
        tmp_path, f"os.fork() or (time.sleep(600), os._exit(0)); {MARK}"
    ) as process:
        wait_until((tmp_path / "mark").exists)
        children = psutil.Process(process.pid).children()
        helpers = [each for each in children if each.cmdline()[-1].startswith("mmc-hil ")]
    try:
        assert len(helpers) == 2
        wait_until(lambda: all(map(is_gone, helpers)))
    finally:
        for each in set(children) - set(helpers):
            each.kill()
