"""What a release wrote must stay readable. Never change these files: add newer ones beside them."""

import asyncio
import csv
import json
import shutil
import tomllib

import numpy as np
import pytest

from estimator_node.protocol.frames import Kind, decode, encode
from estimator_node.protocol.parts import Joiner
from estimator_node.protocol.topics import topic
from orchestrator import export_run, load_scenario, open_run, sweep
from orchestrator.report.building import write_report
from orchestrator.scenario.loading import scenario_table
from tests.interface import interface
from tests.needs import ROOT
from tests.nodes import outsider
from tests.processes import PATIENCE_S, mmc_hil
from tests.release import RELEASES

STORED = ROOT / "tests" / "stored"
SENSOR_LAG = "sensors.voltage.time_constant_s"


async def test_all_that_a_release_offered_is_still_there(tmp_path):
    today = await interface(tmp_path)
    for release in RELEASES:
        pinned = json.loads((STORED / f"interface-{release}.json").read_text())
        for part, lines in pinned.items():
            gone = [line for line in lines if line not in today[part] and " needs " not in line]
            assert gone == [], (release, part)
            needs = (line for line in today[part] if " needs " in line and line not in lines)
            newly_needed = [line for line in needs if line.partition(" needs ")[0] in lines]
            assert newly_needed == [], (release, part)


@pytest.mark.parametrize("path", sorted(STORED.glob("release-*/scenarios/*")), ids=lambda p: p.stem)
def test_each_key_of_a_stored_scenario_keeps_its_value(path):
    def holds(table, stored):
        return all(
            holds(table[key], value) if isinstance(value, dict) else table[key] == value
            for key, value in stored.items()
        )

    scenario = load_scenario(path)
    assert holds(scenario_table(scenario), tomllib.loads(path.read_text()))
    assert scenario.circuit().converter.rated_module_v in (46, 1200)


def test_a_run_of_release_eedfd33_with_an_outage_and_doubts_opens_whole(tmp_path):
    run = open_run(shutil.copytree(STORED / "release-eedfd33" / "run", tmp_path / "run"))
    table = run.to_pandas()
    assert table.shape == (820, 60)
    assert table.iloc[-1].v_est_upper_2 == 1565.8633905746433
    assert np.isnan(table.iloc[-1].i_arm_lower)
    kinds = ["switch-fault", "untrusted", *["over-voltage"] * 3, "current-sensor"]
    assert [alarm["kind"] for alarm in run.alarms()] == kinds
    assert "its current sensor has failed" in write_report([run])[0].read_text("utf-8")
    (run.path / "summary.json").write_text(json.dumps(run.summary | {"closed": False}))
    assert open_run(run.path).summary["faults"] == run.summary["faults"]


def test_a_sweep_of_release_eedfd33_is_resumed(tmp_path):
    folder = shutil.copytree(STORED / "release-eedfd33" / "sweep", tmp_path / "sweep")
    journal, grid = (folder / "cases.jsonl").read_bytes(), {SENSOR_LAG: [0, 2e-5]}
    options = {"overrides": {"duration_s": 0.05}, "estimators": ["conventional"], "out": folder}
    with pytest.warns(UserWarning, match="resonance"):
        table = sweep("bench", grid, **options)
    assert table["max_error_pct"].tolist() == pytest.approx([8.2663469, 10.6254221])
    assert (folder / "cases.jsonl").read_bytes() == journal


def test_a_sweep_of_format_1_is_resumed_by_the_command_that_began_it(tmp_path):
    (folder,) = shutil.copytree(STORED / "sweep-v1", tmp_path / "sweeps").iterdir()

    def table():
        with (folder / "results.csv").open(newline="") as file:
            return list(csv.reader(file))

    whole, journal = table(), folder / "cases.jsonl"
    journal.write_bytes(journal.read_bytes().partition(b'\n{"case": "case-0003"')[0])
    done = mmc_hil(
        *("sweep", "realistic", "--set", "duration_s=0.05", "--estimator", "conventional"),
        *("--grid", "modulation.index=0.6,0.9", "--cases", 2, "--seed", 5, "--workers", 1),
        *("--draw", "truth.capacitance_f=uniform:0.005:0.007"),
        cwd=tmp_path,
    )
    assert "resuming: 2 of 4 cases are done" in done.stdout, done.stdout + done.stderr
    assert table()[:3] == whole[:3]
    for row, expected in zip(table()[3:], whole[3:], strict=True):
        assert row[:5] == expected[:5]
        assert float(row[5]) == pytest.approx(float(expected[5]), rel=1e-3)


def test_a_run_folder_of_format_1_opens_exports_reports_and_replays(tmp_path, in_process):
    run = open_run(shutil.copytree(STORED / "run-v1", tmp_path / "run"))
    block = run.read()
    assert (run.samples, run.arms, run.times(block)[-1]) == (200, ("upper", "lower"), 0.02)
    assert (run.scenario.events[0].index, run.scenario.balancer.period_s) == (0.8, 0.001)
    assert len(block.arrays()) == 10
    assert block.gates.sum() == 418
    assert block.v_arm[0].tolist() == [59.60735996308345, 45.30102224503449]
    assert block.v_cap[-1, 1, 1] == 35.346136959623294
    assert block.estimates["edge-aware"].voltage_v[-1, 1, 1] == 35.33255730769595
    assert block.estimates["conventional"].voltage_v[0, 0, 0] == 51.21099679725709
    assert run.summary["estimators"]["edge-aware"]["max_error_pct"] == 0.7629897038526214
    assert [alarm["time_s"] for alarm in run.alarms()] == [0.001, 0.001, 0.0024, 0.0091]
    export_run(run, tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 201
    assert "stored example" in write_report([run])[0].read_text("utf-8")
    replayed = in_process(run.path, plant=run.path).read().estimates["conventional"]
    np.testing.assert_allclose(replayed.voltage_v, block.estimates["conventional"].voltage_v)


def test_a_run_folder_with_groups_inputs_and_a_failed_switch_opens_whole(tmp_path):
    run = open_run(shutil.copytree(STORED / "run-v1-groups", tmp_path / "run"))
    last = run.to_pandas(-1).iloc[0]
    assert (last.v_group_lower_2, last.reference_upper) == (75.49401083390558, 0.4929317072096809)
    assert last.c_std_upper_1 == pytest.approx(1.9345336e-05)
    assert run.scenario.sensors.voltage.time_constant_s == 1.74e-05
    assert "Failed switch in lower module 2" in write_report([run])[0].read_text("utf-8")
    (run.path / "summary.json").write_text(json.dumps(run.summary | {"closed": False}))
    again = open_run(run.path).summary  # worked out from the signals, inputs and alarms
    assert again["faults"] == run.summary["faults"]
    scores = again["estimators"]["edge-aware"]
    assert scores["capacitance_error_pct"] == pytest.approx(35.60898)


def test_a_sweep_over_a_recording_and_with_a_spread_is_resumed(tmp_path):
    folder = shutil.copytree(STORED / "sweep-v1-recording", tmp_path / "sweep")
    journal, source = (folder / "cases.jsonl").read_bytes(), STORED / "run-v1-groups"
    options = {"overrides": {"truth.spread.capacitance_share": [0.9, 1.1]}, "out": folder}
    grid = {"estimator.options.rls.forgetting": [0.99, 0.999]}
    with pytest.warns(UserWarning, match="resonance"):
        table = sweep(source, grid, plant=source, estimators=["rls"], **options)
    assert table["innovation_rms_v"].tolist() == pytest.approx([22.277777, 24.586062])
    assert (folder / "cases.jsonl").read_bytes() == journal


def test_a_run_folder_of_format_2_opens_scores_exports_and_reports(tmp_path):
    run = open_run(shutil.copytree(STORED / "run-v2", tmp_path / "run"))
    assert (run.samples, run.kept) == (2500, [range(500, 750), range(2000, 2500)])
    assert run.read(600, 601).v_cap[0, 0, 1] == 1193.9173999983602
    assert run.read(-1).estimates["edge-aware"].voltage_v[0, 1, 0] == 1208.102948412983
    assert run.trend().high["v_cap"][0, 0, 0] == 1200.0
    export_run(run, tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 751
    assert "stored example" in write_report([run])[0].read_text("utf-8")
    (run.path / "summary.json").write_text(json.dumps(run.summary | {"closed": False}))
    scores = open_run(run.path).summary["estimators"]["edge-aware"]
    assert scores["max_error_pct"] == 0.03789887771121888
    assert scores["max_error_at"]["time_s"] == 0.586  # among the deleted samples


def test_a_run_folder_of_format_3_with_full_bridges_opens_exports_and_reports(tmp_path):
    run = open_run(shutil.copytree(STORED / "run-v3", tmp_path / "run"))
    table = run.to_pandas()
    assert table.shape == (120, 69)
    assert table.v_est_upper_2.notna().tolist() == [False, False, False, True] * 30
    last = table.iloc[-1]
    assert (last.v_est_upper_2, last.v_dc) == (1205.8213565336723, 1204.0797375516888)
    assert table.filter(like="level_").min().min() == -1
    export_run(run, tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 121
    assert "stored example" in write_report([run])[0].read_text("utf-8")


async def test_a_node_answers_the_frames_of_version_1(lab):
    stored = json.loads((STORED / "exchange-v1.json").read_text())
    opening, *requests, closing = map(bytes.fromhex, stored["requests"])
    replies = list(map(bytes.fromhex, stored["replies"]))
    assert [encode(decode(frame)) for frame in replies] == replies
    run = decode(opening).run
    async with outsider(lab["broker"]) as client, asyncio.timeout(PATIENCE_S):
        await client.subscribe(f"mmc-hil/v1/replies/lab/{run}")
        await client.publish(f"mmc-hil/v1/requests/lab/{run}", opening)
        for request, expected in zip(requests, map(decode, replies), strict=True):
            await client.publish(topic("requests", "lab", run), request)
            reply = decode((await anext(client.messages)).payload)
            assert (reply.kind, reply.sequence) == (expected.kind, expected.sequence)
            assert reply.fields.keys() >= expected.fields.keys()
            for name, array in expected.arrays.items():
                assert reply.arrays[name] == pytest.approx(array)
        assert (reply.kind, reply.fields["done"]) == (Kind.STATE, 2)
        await client.publish(topic("requests", "lab", run), closing)


async def test_a_node_answers_stored_parts_with_groups_and_a_reference(lab):
    stored = json.loads((STORED / "exchange-v1-parts.json").read_text())
    *requests, closing = map(bytes.fromhex, stored["requests"])
    joiner = Joiner()
    joined = (joiner.take(decode(bytes.fromhex(frame))) for frame in stored["replies"])
    awaited = {reply.sequence: reply for reply in joined if reply}
    assert [reply.kind for reply in awaited.values()] == [Kind.HEALTH, Kind.ESTIMATES, Kind.HEALTH]
    run = decode(closing).run
    async with outsider(lab["broker"]) as client, asyncio.timeout(PATIENCE_S):
        await client.subscribe(topic("replies", "lab", run))
        for request in requests:
            await client.publish(topic("requests", "lab", run), request)
        while awaited:
            if reply := joiner.take(decode((await anext(client.messages)).payload)):
                expected = awaited.pop(reply.sequence)
                assert reply.kind == expected.kind
                assert reply.fields.keys() >= expected.fields.keys()
                for name, array in expected.arrays.items():
                    assert reply.arrays[name] == pytest.approx(array)
        await client.publish(topic("requests", "lab", run), closing)
