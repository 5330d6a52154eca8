import json
import os

import numpy as np
import pytest

from orchestrator import InputError, export_run, open_run
from tests.orchestrator.results.by_hand import filled, recorded
from tests.processes import assert_refused, mmc_hil


@pytest.fixture
def folder(in_process):
    return in_process("realistic", {"duration_s": 0.1}).path


def change_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_numpy_alone_reads_the_signals(folder):
    block = open_run(folder).read()
    np.testing.assert_array_equal(
        np.load(folder / "signals" / "gates.npy"), block.gates, strict=True
    )
    voltage_v = np.load(folder / "estimates" / "0" / "voltage_v.npy")
    np.testing.assert_array_equal(voltage_v, block.estimates["edge-aware"].voltage_v)
    assert voltage_v.shape == (1000, 2, 8)


def test_files_cut_in_mid_row_give_their_whole_rows(folder):
    whole = open_run(folder).read()
    change_summary(folder, status="interrupted", closed=False, samples=0)
    os.truncate(folder / "signals" / "v_cap.npy", 128 + 128 * 900 + 5)
    os.truncate(folder / "estimates" / "0" / "voltage_v.npy", 128 + 128 * 800 + 77)
    (folder / "alarms.jsonl").write_text('{"kind": "leak')
    run = open_run(folder)
    assert (run.samples, run.estimated_samples, run.summary["samples"]) == (900, 800, 900)
    voltage_v = run.read().estimates["edge-aware"].voltage_v
    np.testing.assert_array_equal(voltage_v[:800], whole.estimates["edge-aware"].voltage_v[:800])
    assert np.isnan(voltage_v[800:]).all()
    assert "the last 100 samples have no estimates" in run.summary["warnings"]


@pytest.mark.skipif(os.name != "posix", reason="it needs a POSIX limit on file size")
def test_a_disk_that_takes_no_more_leaves_a_folder_that_opens(lab, tmp_path, in_process):
    import resource

    whole, limit_bytes = in_process("realistic", {"duration_s": 2}).read(), 2_000_000
    done = mmc_hil(
        *("run", "--broker", lab["broker"], "--node", "lab", "--out", tmp_path / "run"),
        *("--set", "duration_s=100"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes, limit_bytes)),
    )
    assert_refused(done, 1, f"cannot write to {tmp_path / 'run'}: File too large")
    assert "run folder:" in done.stdout
    run = open_run(tmp_path / "run")
    assert run.summary["status"] == "failed"
    assert run.samples > limit_bytes // 128 - 10_000
    np.testing.assert_array_equal(run.read().v_cap, whole.v_cap[: run.samples])
    export_run(run, tmp_path / "kept.csv")
    assert len((tmp_path / "kept.csv").read_text().splitlines()) == run.samples + 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: change_summary(folder, format_version=99), "upgrade mmc-hil"),
        (lambda folder: change_summary(folder, arms=None), "arms is missing or wrong"),
        (lambda folder: change_summary(folder, arms=["upper"]), "does not fit"),
        (lambda folder: (folder / "summary.json").unlink(), "not a run folder"),
        (lambda folder: (folder / "summary.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "signals/duty.npy").write_bytes(bytes(999)), "duty.npy.*damaged"),
        (lambda folder: os.truncate(folder / "signals/duty.npy", 999), "should hold 1000 samples"),
    ],
)
def test_damage_is_named(folder, damage, message):
    damage(folder)
    with pytest.raises(InputError, match=message):
        open_run(folder)


def test_timing_holds_first_sample_length_latency_and_computing_time(in_process):
    slow = "tests.own_estimators:Troubled"
    overrides = {"duration_s": 0.025, "link.block_samples": 100, "estimator.names": slow}
    run = in_process("realistic", overrides | {f"estimator.options.{slow}.sleep_s": 0.01})
    first, samples, latency_s, compute_s = np.load(run.path / "timing.npy").T
    assert (first.tolist(), samples.tolist()) == ([0, 100, 200], [100, 100, 50])
    assert (compute_s >= 0.02).all()  # two arms
    assert (latency_s > compute_s).all()
    assert latency_s.max() == pytest.approx(run.summary["link"]["latency_s"]["max"], rel=0.05)


@pytest.mark.parametrize("cut", [(-100, None), (-30, -10), (5, -5), (-5000, 3), (990, 5000)])
def test_rows_of_a_block_keep_their_times_and_estimates(cut, tmp_path):
    numbers = np.arange(1200)[:, None, None] + filled(1200, 0)
    run = recorded(tmp_path, numbers)
    rows, expected = run.read(200).rows(*cut), np.arange(200, 1200)[slice(*cut)]
    np.testing.assert_array_equal(run.times(rows), (expected + 1) / 1000)
    np.testing.assert_array_equal(rows.estimates["conventional"].voltage_v[:, 0, 0], expected)
