"""A user's jobs from end to end, for a machine that the test suite does not run on.

    python tests/windows_jobs.py [JOB...]

It needs nothing but mmc-hil. `.ci/wine` runs it under Wine.
"""

import contextlib
import csv
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
COMMAND = [sys.executable, "-m", "orchestrator"]
PATIENCE_S = 3600  # the first job compiles a C library too
ACCURACY_PCT = 1.0
QUICK = ("--estimator", "compensated")
JOBS = {}


def job(function):
    JOBS[function.__name__.replace("_", "-")] = function
    return function


@contextlib.contextmanager
def started(*command):
    """The process, and a function that gives what it has printed."""
    with tempfile.NamedTemporaryFile(dir=".", suffix=".log", delete=False) as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield process, lambda: Path(log.name).read_text(errors="replace")
    finally:
        process.kill()
        process.wait()


def mmc_hil(*arguments, status=0):
    with started(*COMMAND, *arguments) as (process, printed):
        assert process.wait(PATIENCE_S) == status, printed()
        assert "Traceback" not in printed(), printed()
        return printed()


def run(*arguments, out="Läufe 1"):
    mmc_hil("run", *arguments, "--out", out)
    summary = json.loads(Path(out, "summary.json").read_text("utf-8"))
    assert summary["status"] == "complete", summary
    return summary


def errors_pct(summary):
    return [scores["max_error_pct"] for scores in summary["estimators"].values()]


def keys(*assignments):
    return [word for each in assignments for word in ("--set", each)]


def wait_until(condition, process, printed):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert process.poll() is None, printed()
        assert time.monotonic() < deadline_s, printed()
        time.sleep(0.2)


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def with_fmu(example, name):
    """It has only sources, so it is compiled."""
    shutil.copy(EXAMPLES / example / "scenario.toml", ".")
    Path(shutil.make_archive("packed", "zip", EXAMPLES / example)).rename(name)
    summary = run("scenario.toml", "--in-process", *keys("duration_s=0.05"))
    assert errors_pct(summary)[0] < ACCURACY_PCT
    return f"error {errors_pct(summary)[0]:.6f} %"


@job
def main_job():
    (error_pct,) = errors_pct(run())
    assert error_pct < ACCURACY_PCT
    assert Path("Läufe 1/report.html").stat().st_size > 10**6
    return f"error {error_pct:.6f} %"


@job
def export_and_replay():
    first = run("balanced", *QUICK, "--in-process", *keys("duration_s=0.1"))
    mmc_hil("export", "Läufe 1", "Messung µ.csv")
    again = run("balanced", *QUICK, "--in-process", "--plant", "Messung µ.csv", out="again")
    assert errors_pct(again) == errors_pct(first)
    return "the same error"


def against_emulator(scenario, extra, *options):
    url = f"udp://127.0.0.1:{free_port()}?format=opal-asyncip&extra={extra}"
    patient = keys("duration_s=1", "rig.connect_timeout_s=600", "rig.silence_timeout_s=60")
    command = (*COMMAND, "run", scenario, "--plant", url, *patient, *options, "--out", "rig")
    with started(*command) as (process, printed):
        wait_until(Path("rig").exists, process, printed)  # its node is ready
        mmc_hil("emulate", scenario, url, *patient, "--samples-per-frame", "10")
        assert process.wait(PATIENCE_S) == 0, printed()
    return json.loads(Path("rig/summary.json").read_text("utf-8"))


@job
def rig():
    summary = against_emulator("realistic", "v_cap_*")
    assert errors_pct(summary)[0] < ACCURACY_PCT
    return f"error {errors_pct(summary)[0]:.3f} %, {summary['lost_samples']} samples lost"


@job
def commanded_rig():
    options = ("--allow-commands", *keys("balancer.stale_after_s=30"))  # it judges no speed
    counters = against_emulator("closed-loop", "command", *options)["plant_counters"]
    assert counters["commands_sent"] > 0, counters
    return {name: count for name, count in counters.items() if count}


@job
def closed_loop():
    short = keys("duration_s=0.2")
    served, here = run("closed-loop", *short), run("closed-loop", *short, "--in-process", out="b")
    assert served["balance"] == here["balance"]
    assert errors_pct(served)[0] < ACCURACY_PCT
    return f"error {errors_pct(served)[0]:.6f} %, {served['link']['exchanges']} exchanges"


@job
def sweep():
    grid = ("--grid", "modulation.index=0.6,0.9", *keys("duration_s=0.2"))
    mmc_hil("sweep", "realistic", *grid, "--workers", "2", "--out", "Studie ä")
    with Path("Studie ä/results.csv").open(encoding="utf-8-sig") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["complete"] * 2
    return "2 cases"


@job
def outside_estimator():
    shutil.copy(EXAMPLES / "own_estimator.c", "observer.c")
    summary = run("balanced", "--estimator", "observer.c", *keys("duration_s=0.2"))
    assert errors_pct(summary)[0] < 10
    return f"error {errors_pct(summary)[0]:.6f} %"


@job
def embedded_estimator():
    mmc_hil("embed", "realistic", "estimator.fmu")
    both = ("--estimator", "estimator.fmu", "--estimator", "edge-aware")
    theirs, ours = errors_pct(run("realistic", *both, *keys("duration_s=0.2")))
    assert abs(theirs - ours) < 1e-6
    return f"error {theirs:.6f} %"


@job
def controller():
    return with_fmu("controller_fmu", "controller.fmu")


@job
def coupled_fmu():
    return with_fmu("coupled_fmu", "winding.fmu")


@job
def lock_step():
    port, example = free_port(), EXAMPLES / "outside_controller"
    with started(sys.executable, example / "controller.py", str(port)) as (process, printed):
        wait_until(lambda: "ready" in printed(), process, printed)
        where = (example / "scenario.toml", f"udp://127.0.0.1:{port}")
        said = mmc_hil("emulate", *where, "--lock-step", *keys("duration_s=0.05"))
    assert "samples: 500 " in said, said
    return " ".join(said.split())


@job
def live_folder_and_kill():
    """Windows replaces no file that a reader has open, and tells no child of its parent's end."""
    import orchestrator

    endless = keys("duration_s=inf", "sample_hz=2000", "storage.keep_s=0.5")
    command = (*COMMAND, "run", *QUICK, "--realtime", "--out", "live", *endless)
    with started(*command) as (process, printed):
        wait_until(Path("live/digest.npz").exists, process, printed)
        first = orchestrator.open_run("live").samples
        wait_until(lambda: orchestrator.open_run("live").samples > first + 6000, process, printed)
    assert orchestrator.open_run("live").summary["status"] == "interrupted"
    deadline_s = time.monotonic() + 60
    for log in Path().glob("*.log"):  # its broker and node hold this open for as long as they live
        while log.exists():
            with contextlib.suppress(PermissionError):
                log.unlink()
            assert time.monotonic() < deadline_s, "a helper has outlived the run"
            time.sleep(0.2)
    return "read while it ran; no helper is left"


def main(names):
    sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    failed = 0
    for name in names:
        with (
            tempfile.TemporaryDirectory(" Prüfung 試験", ignore_cleanup_errors=True) as folder,
            contextlib.chdir(folder),
        ):
            try:
                print(f"{name}: {JOBS[name]()}")
            except Exception:
                failed += 1
                print(f"{name} FAILED\n{traceback.format_exc()}")
    print(f"{len(names) - failed} passed, {failed} failed")
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(JOBS)))
