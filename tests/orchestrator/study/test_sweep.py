import contextlib
import csv
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

from orchestrator import InputError, load_scenario, open_run, run
from orchestrator.study.plan import make_plan
from plant_models.toolchain import cache_folder
from tests.browser import each_width, opened_report
from tests.needs import ROOT, needs_signals
from tests.processes import (
    assert_refused,
    free_port,
    is_gone,
    mmc_hil,
    mmc_hil_here,
    started,
    wait_until,
)

pytestmark = pytest.mark.slow

OWN = "own_estimators:Troubled"
SWEEP = (
    *("sweep", "realistic", "--set", "duration_s=0.3", "--grid", "modulation.index=0.6,0.9"),
    *("--draw", "truth.capacitance_f=uniform:0.005:0.007", "--cases", 12, "--seed", 5),
    *("--estimator", "edge-aware", "--estimator", "compensated"),
)


def table(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def finished(folder):
    journal = folder / "cases.jsonl"
    return journal.read_text().count("\n") if journal.exists() else 0


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    done = mmc_hil(*SWEEP, "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


async def test_a_case_gives_what_a_run_over_mqtt_gives_and_is_plotted(local, lab, tmp_path):
    rows = table(local)
    assert len(rows) == 2 * 12 * 2
    row = rows[-1]
    keys = {key: json.loads(row[key]) for key in ("modulation.index", "truth.capacitance_f")}
    scenario = load_scenario("realistic", keys | {"duration_s": 0.3})
    result = run(scenario, estimators=[row["estimator"]], out=tmp_path, report=False, **lab)
    scores = result.summary["estimators"][row["estimator"]]
    assert [float(row[key]) for key in ("max_error_pct", "rms_error_pct")] == [
        *(scores["max_error_pct"], scores["rms_error_pct"])
    ]
    async with opened_report(local / "report.html") as page:
        assert await page.locator("#key-1 .point").count() == len(rows)
        worst = max(rows, key=lambda each: float(each["max_error_pct"]))
        cases = page.locator(".sortable tbody tr")
        async for _ in each_width(page):
            for heading in ("case", "max error (%)", "max error (%)"):
                await page.click(f".sortable th button:text-is('{heading}')")
            assert await cases.count() == len(rows)
            cells = await cases.first.locator("td").all_text_contents()
            assert cells[:2] == [worst["case"], worst["modulation.index"]]
    again = tmp_path / "again"
    assert mmc_hil(*shlex.split(cells[-1])[1:], "--in-process", "--out", again).returncode == 0
    scores = open_run(again).summary["estimators"][worst["estimator"]]
    assert scores["max_error_pct"] == float(worst["max_error_pct"])


@needs_signals
def test_an_interrupted_sweep_resumes(local, tmp_path):
    with started(*SWEEP, "--out", tmp_path, "--workers", 1) as process:
        wait_until(lambda: finished(tmp_path) >= 2)
        workers = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode == 130
    assert workers
    assert all(map(is_gone, workers))
    done_before = len(table(tmp_path)) // 2
    assert 2 <= done_before < 24
    with (tmp_path / "cases.jsonl").open("a") as journal:
        journal.write('\n{"case": "case-00')
    assert f"resuming: {done_before} of 24" in mmc_hil(*SWEEP, "--out", tmp_path).stdout
    assert finished(tmp_path) == 24 + 1
    assert table(tmp_path) == table(local)
    assert_refused(mmc_hil_here(*SWEEP, "--seed", 6, "--out", tmp_path), 2, "holds another sweep")


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_table(local, tmp_path):
    port = free_port()
    url, quiet = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    quiet += ("--dashboard-address", "127.0.0.1:0")
    with contextlib.ExitStack() as stack:

        def dask(name, program, *arguments):
            # Each has a folder and a cache of its own, which lacks the FMU.
            shutil.copytree(cache_folder() / "kernels", tmp_path / name / "cache" / "kernels")
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *quiet],
                cwd=tmp_path / name,
                env=os.environ | {"MMC_HIL_CACHE": "cache", "TMPDIR": str(tmp_path / name)},
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = dask("scheduler", "dask_scheduler", "--port", str(port))
        workers = [dask(n, "dask_worker", url, "--nthreads", "1", "--no-nanny") for n in "ab"]
        wait_until(lambda: any(each.laddr.port == port for each in scheduler.net_connections()))
        wait_until(lambda: all(any(c.raddr for c in each.net_connections()) for each in workers))
        with started(*SWEEP, "--scheduler", url, "--out", tmp_path / "out") as sweep:
            children = wait_until(lambda: finished(tmp_path / "out") and workers[0].children())
            workers[0].kill()
            assert finished(tmp_path / "out") < 24
            _, errors = sweep.communicate()
        assert sweep.returncode == 0, errors
        wait_until(lambda: all(map(is_gone, children)))
    assert table(tmp_path / "out") == table(local)


def test_an_absent_scheduler_is_named(tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert_refused(mmc_hil(*SWEEP, "--scheduler", url, cwd=tmp_path), 1, url, "cannot reach")


def test_a_scheduler_without_workers_is_not_waited_for_in_silence(tmp_path):
    import distributed

    quiet = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**quiet) as cluster,
        started(*SWEEP, "--scheduler", cluster.scheduler_address, cwd=tmp_path) as process,
    ):
        assert f"{cluster.scheduler_address} has no workers; waiting" in process.stderr.readline()


def test_a_case_that_crashes_hangs_or_is_wrong_fails_alone(tmp_path):
    options = ("", "crash=true", "sleep_s=1000", "gain=1", "sleep_s=[]", "sleep_s=0")
    done = mmc_hil(
        *("sweep", "--set", "duration_s=0.01", "--estimator", OWN, "--timeout", 25),
        *("--grid", f"estimator.options.{OWN}=" + ",".join(f"{{{each}}}" for each in options)),
        *("--out", tmp_path),
        cwd=ROOT / "tests",
    )
    assert_refused(done, 1, "case-0002 failed: its worker died", "4 of 6 cases")
    rows = table(tmp_path)
    assert [row["status"] for row in rows] == ["complete", *["failed"] * 4, "complete"]
    for row, cause in zip(rows[2:5], ("--timeout", "gain", "sleep_s"), strict=True):
        assert cause in row["message"]


def test_names_stay_text_in_the_table(tmp_path):
    grid = ("--grid", 'name="=1+1","@x,y"', "--grid", "truth.current_offset_a=-1")
    assert mmc_hil("sweep", "--set", "duration_s=0.01", *grid, "--out", tmp_path).returncode == 0
    rows = table(tmp_path)
    assert [(row["name"], row["truth.current_offset_a"]) for row in rows] == [
        *(("'=1+1", "-1"), ("'@x,y", "-1"))
    ]


def drawn(draws, repeats=2000, seed=0, grids=()):
    plan = make_plan(load_scenario("balanced", {"truth": None}), grids, draws, repeats, seed)
    return [case.values for case in plan.cases()]


def test_a_spread_is_drawn_for_each_module():
    (case,) = drawn(["truth.spread.capacitance_share=uniform:0.8:1.2"], repeats=1)
    assert len(set(case["truth.spread.capacitance_share"])) == 8


def test_draws_follow_their_distributions_and_their_seed():
    draws = [
        "modulation.index=normal:0.7:0.05",
        "load.resistance_ohm=log-uniform:1:100",
        "truth.esr_ohm=uniform:0.001:0.003",
        "converter.modules=integer:2:4",
    ]
    cases = drawn(draws)
    index = [case["modulation.index"] for case in cases]
    assert (np.mean(index), np.std(index)) == pytest.approx((0.7, 0.05), abs=0.01)
    assert np.median([case["load.resistance_ohm"] for case in cases]) == pytest.approx(10, rel=0.2)
    assert {case["converter.modules"] for case in cases} == {2, 3, 4}
    assert all(len(set(case["truth.esr_ohm"])) == case["converter.modules"] for case in cases)
    assert drawn(draws, 10) == cases[:10] != drawn(draws, 10, seed=1)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("modulation.index=0.5, 0.9,", [0.5, 0.9]),
        ("modulation.index=[0.5, 0.9]", [0.5, 0.9]),
        ("estimator.names=edge-aware,rls", ["edge-aware", "rls"]),
        ('estimator.names=["rls"],["rls","adaline"]', [["rls"], ["rls", "adaline"]]),
        ("balancer=none,{}", [None, {}]),
    ],
)
def test_a_grids_values(text, values):
    assert [next(iter(case.values())) for case in drawn([], None, grids=[text])] == values


@pytest.mark.parametrize(
    ("grids", "draws", "repeats", "message"),
    [
        ([], [], None, "needs a --grid or a --draw"),
        (["modulation.indx=1,2"], [], None, "did you mean modulation.index"),
        (["a=1", "a=2"], [], None, "swept twice"),
        (["a"], [], None, "expected section.key"),
        (["duration_s=inf"], [], None, "finite values"),
        (["duration_s=1"], [], 5, "needs a --draw"),
        (["estimator.options.rls.gain=1,2"], [], None, "does not run 'rls', only edge-aware"),
        ([], ["duration_s=uniform:2:1"], None, "fitting numbers"),
        ([], ["duration_s=gauss(1,2)"], None, "expected uniform:LOW:HIGH"),
        ([], ["duration_s=uniform:1:2"], 10**9, "past the limit of 100000"),
    ],
)
def test_a_wrong_plan_is_refused(grids, draws, repeats, message):
    with pytest.raises(InputError, match=re.escape(message)):
        drawn(draws, repeats, grids=grids)
