import pytest

from orchestrator import InputError, export_run, run
from orchestrator.cli.options import refuse_plant_as_scenario
from tests.processes import assert_refused, mmc_hil_here

HERE = {"in_process": True, "report": False}


def test_a_run_folder_brings_its_own_scenario(in_process, tmp_path):
    first = in_process("prototype", {"duration_s": 0.1})
    again = run(plant=first.path, out=tmp_path, **HERE)
    assert again.scenario == first.scenario
    scores, replayed = (each.summary["estimators"]["edge-aware"] for each in (first, again))
    assert min(scores.pop("compute_us"), replayed.pop("compute_us")) >= 0  # a clock's readings
    assert replayed == scores


def test_any_other_plant_is_warned_of_and_borrows_no_truth(in_process, tmp_path):
    export_run(in_process("balanced", {"duration_s": 0.05}), tmp_path / "rec.csv")
    notices = []
    result = run(plant=tmp_path / "rec.csv", out=tmp_path / "run", on_notice=notices.append, **HERE)
    assert result.summary["estimators"]["edge-aware"]["capacitance_error_pct"] is None
    assert "no scenario is given" in result.summary["warnings"][0]
    assert notices[0] == f"warning: {result.summary['warnings'][0]}"


@pytest.mark.parametrize(("other", "kind"), [("m.FMU", "an FMU"), ("udp://127.0.0.1:9", "a rig")])
def test_only_recordings_can_be_joined(other, kind):
    with pytest.raises(InputError, match=f"only recordings can be joined, and {other} is {kind}"):
        run("realistic", plant=["a.csv", other])


@pytest.mark.parametrize("name", ["rec.csv", "REC.tdms", "m.fmu", "udp://127.0.0.1:9"])
def test_a_plant_in_the_scenarios_place_is_pointed_to_its_flag(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rec.csv").write_text("time,v_arm_upper\n0,1\n")
    (tmp_path / "REC.tdms").write_bytes(b"TDSm\0\0\xff")
    (tmp_path / "scenario.txt").write_text("duration_s = 1")
    refuse_plant_as_scenario("scenario.txt")
    with pytest.raises(InputError, match=f"give it as --plant {name}"):
        refuse_plant_as_scenario(name)


@pytest.mark.parametrize("words", [("rec.csv",), ("realistic", "rec.csv")])
def test_the_command_suggests_the_flag(tmp_path, words):
    (tmp_path / "rec.csv").write_text("time,v_arm_upper\n" + "0,1\n" * 300_000)
    assert_refused(mmc_hil_here("run", *words, cwd=tmp_path), 2, "give it as --plant rec.csv")
