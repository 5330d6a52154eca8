"""`storage.keep_s`."""

import json
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator import InputError, export_run, open_run
from orchestrator.results import segments
from orchestrator.results.segments import Segments
from orchestrator.results.wording import fault_text
from orchestrator.testing import assert_error_below, assert_same_estimates
from tests.orchestrator.results.by_hand import alarm, block_of, filled, recorder_in
from tests.processes import started, wait_until

NAME = "conventional"
KEEP = {"storage.keep_s": 1.0, "storage.alarm_window_s": 0.2, "duration_s": float("inf")}


def feed(recorder, start, stop, alarms=(), behind=0, step=1000):
    """Sample k is truly at k volts, and its estimate is too high by 1000 / (k + 1)."""
    for first in range(start, stop, step):
        numbers = np.arange(first, first + step)[:, None, None] + filled(step, 0)
        recorder.add_signals(block_of(numbers, first))
        if first >= behind:
            numbers = numbers - behind
            due = [each for each in alarms if round(1000 * each["time_s"]) - 1 in numbers]
            recorder.add_estimates({"estimates/0/voltage_v": numbers + 1000 / (numbers + 1)}, due)
            recorder.add_timing(first - behind, step, first / 1e6, 0.5)
        recorder.flush()


def long_run(folder, samples, overrides=None, expected_samples=None, **options):
    recorder = recorder_in(folder, KEEP | (overrides or {}), expected_samples)
    feed(recorder, 0, samples, **options)
    recorder.close()
    return open_run(folder)


def test_the_last_seconds_and_a_window_around_each_alarm_are_kept(tmp_path):
    alarms = [alarm("imbalance", 3.051), alarm("imbalance", 5.0, active=False)]
    run = long_run(tmp_path, 10_000, alarms=alarms)
    assert (run.samples, run.kept) == (10_000, [range(2800, 3300), range(9000, 10_000)])
    assert run.summary["kept_s"] == [[2.801, 3.3], [9.001, 10.0]]
    assert run.summary["warnings"] == []
    assert run.read(2850, 3251).v_cap[:, 0, 0].tolist() == list(range(2850, 3251))
    assert run.times(run.read(-3)).tolist() == [9.998, 9.999, 10.0]
    assert run.read().first == run.read(-5000).first == 9000
    frame = run.to_pandas()
    assert frame.index.tolist() == frame["v_cap_upper_1"].tolist() == [*run.kept[0], *run.kept[1]]
    for start, stop in [(0, 10), (2799, 2900), (3200, 9100), (5000, None)]:
        with pytest.raises(InputError, match=r"not all kept.*2800 to 3300, 9000 to 10000"):
            run.read(start, stop)


@pytest.mark.parametrize(
    ("overrides", "expected_samples", "first"),
    [({}, 10_000, 5000), ({"scoring.start_s": 1.234}, None, 1234), ({}, None, None)],
)
def test_scores_cover_the_deleted_samples(tmp_path, overrides, expected_samples, first):
    run = long_run(tmp_path, 10_000, overrides, expected_samples, step=2000)
    scored = round(1000 * run.summary["scored_from_s"]) - 1
    assert scored == first or (first is None and 4900 <= scored <= 5000)
    errors_pct, scores = 1000 / np.arange(scored + 1, 10_001), run.summary["estimators"][NAME]
    assert scores["max_error_pct"] == pytest.approx(errors_pct[0])
    assert scores["rms_error_pct"] == pytest.approx(np.sqrt(np.mean(errors_pct**2)))
    assert scores["convergence_s"] == 0.499  # from there on, 1000 / (k + 1) is within 2 V
    run.summary["status"] = "complete"
    with pytest.raises(AssertionError, match="in a sample that was not kept"):
        assert_error_below(run, 0.01)


def test_a_short_run_is_scored_from_exactly_half_way_and_has_bins_of_a_cycle(tmp_path):
    run = long_run(tmp_path, 1500, step=750)
    assert (run.kept, run.summary["scored_from_s"]) == ([range(500, 1500)], 0.751)
    assert run.trend().width == 20


def test_the_trend_spans_the_whole_run(tmp_path):
    trend = long_run(tmp_path, 10_000, {"modulation.output_hz": 250.0}).trend()
    starts = np.arange(0, 10_000, 16)
    assert (trend.samples, trend.width) == (10_000, 16)  # four cycles
    np.testing.assert_array_equal(trend.low["v_cap"][:, 1, 1], starts)
    np.testing.assert_array_equal(trend.high["v_cap"][:, 1, 1], starts + 15)
    np.testing.assert_array_equal(trend.mean["v_cap"][:, 1, 1], starts + 7.5)
    np.testing.assert_allclose(trend.high[f"error_v/{NAME}"], 1000 / (starts + 1), rtol=1e-6)
    assert trend.high["timing_s"][5000 // 16].tolist() == pytest.approx([0.005, 0.5])


def test_samples_wait_for_a_node_that_is_behind(tmp_path):
    run = long_run(tmp_path, 10_000, alarms=[alarm("imbalance", 2.0)], behind=4000)
    assert run.kept == [range(1700, 2200), range(5700, 10_000)]
    assert run.summary["unestimated_samples"] == 4000
    assert run.trend().samples == 10_000


def test_a_kill_during_a_deletion_would_leave_the_newest_samples_and_every_score(
    tmp_path, monkeypatch
):
    delete, copies = Segments.delete, []

    def delete_and_copy(segments, number):
        delete(segments, number)
        copies.append(shutil.copytree(tmp_path / "run", tmp_path / str(len(copies))))

    monkeypatch.setattr(Segments, "delete", delete_and_copy)
    long_run(tmp_path / "run", 2000, {"scoring.start_s": 0.0})
    assert len(copies) == 10
    for deleted in (1, 5):
        run = open_run(copies[deleted - 1])
        assert run.kept == [range(100 * deleted, 2000)]
        assert run.summary["estimators"][NAME]["max_error_pct"] == pytest.approx(1000)


def test_the_disk_stays_flat_under_alarms_that_never_end(tmp_path):
    alarms, sizes = [alarm("imbalance", k / 4) for k in range(1, 81)], []
    for samples in (10_000, 20_000):
        overrides = {"storage.alarm_windows": 4}
        run = long_run(tmp_path / str(samples), samples, overrides, alarms=alarms, step=2000)
        sizes.append(sum(path.stat().st_size for path in run.path.rglob("*.np[yz]")))
    assert sizes[1] < 1.1 * sizes[0]
    assert (run.kept[0].start, len(run.kept), run.summary["alarms_raised"]) == (0, 2, 80)
    assert any("alarms were deleted" in warning for warning in run.summary["warnings"])


@pytest.mark.parametrize(
    ("times_s", "kept"),
    [
        ((1.051, 1.351), [range(800, 1600)]),  # they share one window
        ((1.051, 2.051, 3.051), [range(800, 1300), range(2800, 3300)]),  # the first and the last
        ((0.551, 1.551, 2.551, 3.551), [range(300, 800), range(1300, 1800), range(3300, 3800)]),
    ],
)
def test_close_alarms_share_a_window_and_the_middle_ones_lose_theirs(tmp_path, times_s, kept):
    alarms, overrides = (
        [alarm("imbalance", t) for t in times_s],
        {"storage.alarm_windows": len(kept)},
    )
    assert long_run(tmp_path, 6000, overrides, alarms=alarms).kept[:-1] == kept


def test_a_crossing_among_deleted_samples_has_no_delay(tmp_path):
    alarms = [
        alarm("over-voltage", 3.0, module=1, limit=2900.5),
        alarm("over-voltage", 6.0, module=2, limit=5000.0),
    ]
    timed, untimed = long_run(tmp_path, 10_000, alarms=alarms).summary["faults"]
    assert (timed["detection_delay_s"], untimed["detection_delay_s"]) == (0.098, None)
    assert fault_text(untimed).endswith("from before 5.701 s, in deleted samples")


def test_without_windows_only_an_alarm_in_the_last_seconds_has_a_delay(tmp_path):
    alarms = [
        alarm("over-voltage", 1.0, module=1, limit=900.0),
        alarm("over-voltage", 3.0, module=2, limit=2990.0),
    ]
    run = long_run(tmp_path, 3000, {"storage.alarm_windows": 0}, alarms=alarms)
    found = [(each["time_s"], each["detection_delay_s"]) for each in run.summary["faults"]]
    assert found == [(1.0, None), (2.992, 0.008)]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "digest.npz").unlink(), "digest.npz or a segment is missing"),
        (lambda folder: os.truncate(folder / "digest.npz", 99), "digest.npz: it is damaged"),
        (lambda folder: os.truncate(folder / "segments/25/signals/v_cap.npy", 999), "hold 100"),
        (lambda folder: (folder / "segments/25/signals/v_cap.npy").unlink(), "is gone"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    long_run(tmp_path, 3000)
    damage(tmp_path)
    with pytest.raises(InputError, match=message):
        open_run(tmp_path).read()


@pytest.mark.parametrize(
    ("overrides", "warned"),
    [
        ({"duration_s": float("inf")}, True),
        ({"duration_s": 20_000.0}, True),
        ({"duration_s": 10_000.0}, False),
        (KEEP, False),
        (KEEP | {"storage.keep_s": 20_000.0}, True),
    ],
)
def test_a_run_that_will_fill_the_disk_says_when(tmp_path, monkeypatch, overrides, warned):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.08e9))
    recorder = recorder_in(tmp_path, overrides)
    feed(recorder, 0, 2000)  # a sample takes 100 bytes
    recorder.close()
    expected = (
        "full after about 3 hours of samples, and that ends the run: it writes 0.1 MB a second"
        ", and 1.08 GB are free"
    )
    assert [expected in each and "storage.keep_s" in each for each in recorder.warnings] == (
        [True] * warned
    )


def test_a_real_run_has_the_scores_and_the_samples_of_one_that_keeps_all(in_process, tmp_path):
    lossy = {"duration_s": 2.0, "network.loss_share": 0.01}
    whole = in_process("realistic", lossy)
    run = in_process("realistic", lossy | {"storage.keep_s": 0.25}, report=True)
    assert run.kept == [range(17_000, 20_000)]
    assert_same_estimates(run, whole)
    for key in ("samples", "lost_samples", "scored_from_s", "balance"):
        assert run.summary[key] == pytest.approx(whole.summary[key])
    del whole.summary["estimators"]["edge-aware"]["compute_us"]  # a clock's reading
    for key, value in whole.summary["estimators"]["edge-aware"].items():
        same = pytest.approx(value) if isinstance(value, float) else value
        assert run.summary["estimators"]["edge-aware"][key] == same
    export_run(run, tmp_path / "kept.csv")
    times_s = np.loadtxt(tmp_path / "kept.csv", delimiter=",", skiprows=1, usecols=0)
    np.testing.assert_array_equal(times_s, whole.times(whole.read(17_000)))

    path = run.path / "summary.json"  # as a run that is killed leaves it
    cut_off = {"status": "interrupted", "closed": False, "samples": 0, "lost_samples": 0}
    path.write_text(json.dumps(run.summary | cut_off))
    assert open_run(run.path).summary["lost_samples"] == whole.summary["lost_samples"] > 0


def test_an_endless_run_opens_after_it_is_killed(lab, tmp_path, in_process):
    keys = ("--set", "duration_s=inf", "--set", "storage.keep_s=0.2")
    with started("run", *keys, "--broker", lab["broker"], "--node", "lab", "--out", tmp_path):
        wait_until(lambda: any(int(p.name) > 15 for p in tmp_path.glob("segments/[0-9]*")))
    run = open_run(tmp_path)
    assert (run.summary["status"], run.summary["closed"]) == ("interrupted", False)
    assert run.trend().samples == run.summary["samples"] == run.kept[-1].stop
    scored_s = run.summary["scored_from_s"] - 1e-4
    keys = {"duration_s": run.estimated_samples / 1e4, "scoring.start_s": scored_s}
    whole = in_process("realistic", keys)
    errors = (each.summary["estimators"]["edge-aware"]["rms_error_pct"] for each in (run, whole))
    assert next(errors) == pytest.approx(next(errors))


def test_segments_that_go_while_a_run_is_opened_leave_no_hole(in_process, monkeypatch):
    run = in_process("balanced", {"duration_s": 1.0, "storage.keep_s": 0.5}, estimators="arm-mean")
    doomed, open_array = run.segments.numbers[:2], segments.Segments.open

    def after_a_deletion(self, *key):
        while doomed:
            self.delete(doomed.pop())
        return open_array(self, *key)

    monkeypatch.setattr(segments.Segments, "open", after_a_deletion)
    reopened = open_run(run.path)
    assert reopened.samples == 10_000
    assert reopened.read(-10).v_cap is not None
