import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from orchestrator import open_run
from tests.needs import need_shared, needs_signals
from tests.processes import assert_refused, is_gone, mmc_hil, mmc_hil_here, started, wait_until


def recorded_samples(folder):
    return open_run(folder).estimated_samples if (folder / "summary.json").exists() else 0


def test_the_default_run_prints_errors_and_leaves_a_folder(tmp_path):
    done = mmc_hil("run", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    (folder,) = (tmp_path / "runs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["status"]) == (1, "complete")
    assert (summary["samples"], summary["lost_samples"], summary["warnings"]) == (10_000, 0, [])
    error_pct = summary["estimators"]["edge-aware"]["max_error_pct"]
    assert 0 < error_pct < 0.4
    assert f"{error_pct:.3g}" in done.stdout
    assert str(folder.relative_to(tmp_path) / "report.html") in done.stdout


def test_the_papers_filters_on_a_circuit_trace(tmp_path):
    traces = need_shared("circuit-traces")
    done = mmc_hil_here(
        *("run", traces / "real-imbalanced.toml", "--plant", traces / "real-imbalanced.csv.gz"),
        *("--estimator", "compensated", "--estimator", "conventional", "--out", tmp_path),
        "--in-process",
    )
    assert done.returncode == 0, done.stderr
    compensated, conventional = (
        scores["max_error_pct"] for scores in open_run(tmp_path).summary["estimators"].values()
    )
    assert compensated < 4.5
    assert compensated <= 0.7 * conventional


@pytest.mark.parametrize(
    ("arguments", "fragment"),
    [
        (["--set", "converter.capacitence_f=1"], "did you mean converter.capacitance_f"),
        (["--set", "converter.capacitance_f=-1"], "converter.capacitance_f: should be greater"),
        (["--set", "truth.esr_ohm=[1,2]"], "the list has 2 values"),
        (["--set", "load=none"], "[load] is needed"),
        (["--set", "estimator.options.edge-aware.gain=1"], "gain"),
        (["--plant", "short.csv"], "i_arm_upper is missing"),
        (["--plant", "absent.csv"], "absent.csv"),
        (["--estimator", "compensatd"], "did you mean 'compensated'"),
        (["--estimator", "absent:Mine"], "cannot load estimator"),
        (["--node", "lab"], "give --broker"),
        (["--broker", "http://127.0.0.1:1"], "expected mqtt://"),
        (["--broker", "mqtt://127.0.0.1:1", "--node", "a/#"], "letters, digits"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_bad_input_gets_a_short_message_and_leaves_no_folder(tmp_path, arguments, fragment):
    (tmp_path / "short.csv").write_text("time,v_arm_upper\n0.0001,1\n0.0002,1\n")
    assert_refused(mmc_hil_here("run", *arguments, cwd=tmp_path), 2, fragment)
    assert not (tmp_path / "runs").exists()


def test_an_earlier_run_is_never_overwritten(tmp_path, in_process):
    earlier = in_process("balanced", {"duration_s": 0.01}).path
    before = (earlier / "summary.json").read_bytes()
    assert_refused(mmc_hil_here("run", "--out", earlier), 2, "already exists")
    assert (earlier / "summary.json").read_bytes() == before


def test_runs_in_the_same_second_get_folders_of_their_own(tmp_path, monkeypatch, in_process):
    monkeypatch.chdir(tmp_path)
    overrides = {"duration_s": 0.001, "name": "../up/and $(out)"}
    folders = {in_process("balanced", overrides, out=None).path for _ in range(3)}
    assert len(folders) == 3
    assert {folder.parent.name for folder in folders} == {"runs"}


@pytest.mark.parametrize(("listens", "cause"), [(False, "cannot reach"), (True, "no answer")])
def test_an_unreachable_broker_is_named(tmp_path, listens, cause):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        url = f"mqtt://127.0.0.1:{ours.getsockname()[1]}"
        done = mmc_hil_here(
            "run", "--broker", url, "--set", "link.connect_timeout_s=0.5", cwd=tmp_path
        )
    assert_refused(done, 1, url, cause)


def test_an_absent_node_is_named(lab, tmp_path):
    aim = ("--broker", lab["broker"], "--node", "nobody", "--set", "link.dead_timeout_s=0.5")
    assert_refused(mmc_hil_here("run", *aim, cwd=tmp_path), 1, "node 'nobody'", "is it running")


@pytest.mark.parametrize(("limit_pct", "status"), [(1, 0), (0.0001, 1)])
def test_requirements_set_the_exit_status(lab, tmp_path, limit_pct, status):
    done = mmc_hil_here(
        *("run", "--broker", lab["broker"], "--node", "lab", "--out", tmp_path),
        *("--set", f"requirements.max_error_pct={limit_pct}", "--set", "requirements.alarms=0"),
    )
    assert done.returncode == status
    assert ("requirements.max_error_pct = 0.0001 is missed" in done.stderr) == bool(status)


def test_warnings_reach_the_terminal_and_names_stay_text(lab, tmp_path):
    done = mmc_hil_here(
        *("run", "--broker", lab["broker"], "--node", "lab", "--out", tmp_path / "[bold]x"),
        *("--set", "sample_hz=2000", "--set", "duration_s=0.5"),
    )
    warnings = open_run(tmp_path / "[bold]x").summary["warnings"]
    assert sum("hides" in warning for warning in warnings) == 1
    assert all(f"warning: {warning}" in done.stderr for warning in warnings)
    assert "[bold]x" in done.stdout


@needs_signals
@pytest.mark.parametrize(
    ("ending", "duration_s", "exit_status", "status"),
    [
        ("SIGINT", 3000, 130, "interrupted"),
        pytest.param("SIGTERM", 3000, 130, "interrupted", marks=pytest.mark.slow),
        pytest.param("SIGINT", "inf", 0, "complete", marks=pytest.mark.slow),
        ("SIGKILL", 3000, -9, "interrupted"),
    ],
)
def test_a_stopped_run_keeps_its_samples_and_leaves_nothing_behind(
    tmp_path, ending, duration_s, exit_status, status
):
    out, scratch = tmp_path / "run", tmp_path / "tmp"
    scratch.mkdir()
    arguments = ("run", "--realtime", "--set", f"duration_s={duration_s}", "--out", out)
    with started(*arguments, env={"TMPDIR": str(scratch)}, start_new_session=True) as process:
        seen = wait_until(lambda: recorded_samples(out))
        helpers = psutil.Process(process.pid).children(recursive=True)
        addresses = {
            each.laddr.ip for helper in helpers for each in helper.net_connections() if each.laddr
        }
        os.killpg(process.pid, getattr(signal, ending))  # as a terminal does
        _, errors = process.communicate()
    assert (process.returncode, len(helpers), addresses) == (exit_status, 2, {"127.0.0.1"})
    assert "Traceback" not in errors
    wait_until(lambda: all(map(is_gone, helpers)))
    assert ending == "SIGKILL" or list(scratch.iterdir()) == []
    run = open_run(out)
    assert (run.summary["status"], run.summary["samples"]) == (status, run.samples)
    assert run.summary["estimators"]["edge-aware"]["max_error_pct"] > 0
    assert mmc_hil_here("export", out, tmp_path / "kept.csv").returncode == 0
    assert len((tmp_path / "kept.csv").read_text().splitlines()) == run.samples + 1 > seen


@needs_signals
@pytest.mark.parametrize("role", ["node", pytest.param("broker", marks=pytest.mark.slow)])
def test_a_helper_that_dies_ends_the_run_with_its_name(tmp_path, role):
    with started("run", "--realtime", "--set", "duration_s=3000", "--out", tmp_path) as process:
        wait_until(lambda: recorded_samples(tmp_path))
        helpers = psutil.Process(process.pid).children()
        next(each for each in helpers if each.cmdline()[-1] == f"mmc-hil {role}").kill()
        _, errors = process.communicate()
    done = subprocess.CompletedProcess([], process.returncode, "", errors)
    assert_refused(done, 1, f"{role} died", "at sample")
    assert open_run(tmp_path).summary["status"] == "failed"
    assert all(map(is_gone, helpers))


def test_help_loads_nothing_heavy():
    program = (
        "import sys, orchestrator.cli\n"
        "print(sorted({'numpy', 'pydantic', 'asyncio', 'rich'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
    shown = mmc_hil("--help").stdout
    for command in ("run", "node", "fmu", "export", "emulate", "check", "report", "watch", "sweep"):
        assert f"\n  {command} " in shown
